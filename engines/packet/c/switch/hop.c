/* One hop. The shortcuts in fast/ take these same steps, at other times. */
#include "switch/switches.h"

HOT void reach_switch(struct switches *switches, struct event hop) {
    if (is_lost_at_switch(&switches->programs, hop))
        carry_out(switches, hop, LOST_ON_THE_WAY);
    else
        enter_switch(switches, hop);
}

/* A port has no other use for it, and it is seldom in the cache. */
INLINE u32 input_to_pause(const struct switches *switches, struct event hop) {
    return switches->ports->buffer_policy.pauses ? input_of(&switches->programs, hop) : NONE;
}

INLINE void follow_program(struct switches *switches, struct event hop, struct decision decision,
                           struct packet *copies, const struct cell *model) {
    if (unlikely(switches->orders_array >= 0)) {
        follow_orders(switches, hop, decision, copies, model, 0);
        return;
    }
    carry_out(switches, hop, decision);
    if (unlikely(copies)) park_copies(switches, node_of(hop), copies, model, &hop);
}

__attribute__((noinline)) static void run_whole_program(struct switches *switches,
                                                        struct event hop) {
    const struct programs *programs = &switches->programs;
    struct cell *cell = cell_of(switches->core, hop), model;
    u8 scratch[SCRATCH_BYTES];
    struct packet packet;
    unpack_cell(programs, cell, hop, scratch, &packet);
    const int is_sent = programs->process(programs->pipelines[node_of(hop)], &packet);
    if (packet.more) model = *cell;
    if (unlikely(!is_sent && !packet.more && tracer_of(switches->core) && cell->end != NONE))
        trace_loss(switches->core, TRACE_DROPPED_BY_PROGRAM, input_of(programs, hop), cell);
    const struct decision decision = decision_on(programs, cell, node_of(hop), &packet, is_sent);
    follow_program(switches, hop, decision, packet.more, &model);
}

HOT void decide_quickly(struct switches *switches, struct event hop, struct ruling *ruling) {
    const struct programs *programs = &switches->programs;
    struct cell *cell = cell_of(switches->core, hop);
    struct packet packet = new_packet(switches);
    load_packet(&packet, cell, hop);
    const int is_sent = run_quick_build(programs->pipelines[node_of(hop)], &packet);
    if (unlikely(!(ruling->is_given = is_sent != UNFORESEEN))) return;
    ruling->decision = decision_in_place(programs, cell, node_of(hop), &packet, is_sent);
    ruling->copies = packet.more;
    ruling->group = packet.group;
    ruling->parked = packet.stage == PARKED ? parked_in_a_word(node_of(hop), &packet) : 0;
}

HOT void follow_ruling(struct switches *switches, struct event hop, const struct ruling *ruling) {
    struct cell *cell = cell_of(switches->core, hop), model;
    const struct decision decision = ruling->decision;
    if (!ruling->parked || unlikely(decision.link < 0)) {
        if (unlikely(ruling->copies || ruling->group)) model = *cell;
        follow_program(switches, hop, decision, ruling->copies, &model);
        if (unlikely(ruling->group)) park_replicas(switches, hop, ruling, &model);
    } else if (unlikely(switches->orders_array >= 0)) {
        follow_orders(switches, hop, decision, 0, 0, ruling->parked);
    } else {
        heed(switches, hop, decision);
        const u32 input = input_to_pause(switches, hop);
        join_line(switches->ports, decision.link, cell,
                  new_place(switches->ports, cell, ruling->parked, input), 0);
    }
}

HOT void enter_switch(struct switches *switches, struct event hop) {
    struct ruling ruling;
    decide_quickly(switches, hop, &ruling);
    if (likely(ruling.is_given))
        follow_ruling(switches, hop, &ruling);
    else
        run_whole_program(switches, hop);
}

HOT void heed(struct switches *switches, struct event hop, struct decision decision) {
    if (likely(!decision.side_effects)) return;
    if (decision.side_effects & WAS_LOST) {
        const u32 link = input_of(&switches->programs, hop);
        count_loss(switches->ports, hop, link);
        if (tracer_of(switches->core))
            trace_wire_loss(switches->ports, hop, link, cell_of(switches->core, hop));
    }
    if (decision.side_effects & HAS_NEWS) note_digest(switches, node_of(hop));
    if (decision.side_effects & OVERFLOWS) note_overflow(switches);
}

HOT void carry_out(struct switches *switches, struct event hop, struct decision decision) {
    heed(switches, hop, decision);
    struct cell *cell = cell_of(switches->core, hop);
    const u32 input = input_to_pause(switches, hop);
    if (unlikely(decision.link < 0))
        free_cell(&switches->core->cells, cell);
    else
        enqueue(switches->ports, decision.link, cell, decision.wire_length, decision.is_datagram,
                input);
}
