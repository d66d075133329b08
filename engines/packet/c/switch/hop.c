/* One hop. The shortcuts in fast/ take these same steps, at other times. */
#include "switch/switches.h"

HOT void reach_switch(struct switches *switches, struct event hop) {
    if (is_lost_at_switch(&switches->programs, hop))
        carry_out(switches, hop, LOST_ON_THE_WAY);
    else
        enter_switch(switches, hop);
}

INLINE void follow_program(struct switches *switches, struct event hop, const struct packet *packet,
                           int is_sent) {
    const struct programs *programs = &switches->programs;
    struct cell *cell = cell_of(switches->core, hop), model;
    if (unlikely(packet->more)) model = *cell;
    if (unlikely(!is_sent && !packet->more && tracer_of(switches->core) && cell->end != NONE))
        trace_loss(switches->core, TRACE_DROPPED_BY_PROGRAM, input_of(programs, hop), cell);
    const struct decision decision = decision_on(programs, cell, node_of(hop), packet, is_sent);
    if (unlikely(switches->orders_array >= 0)) {
        follow_orders(switches, hop, decision, packet->more, &model);
        return;
    }
    carry_out(switches, hop, decision);
    if (unlikely(packet->more)) park_copies(switches, node_of(hop), packet->more, &model, &hop);
}

__attribute__((noinline)) static void run_whole_program(struct switches *switches,
                                                        struct event hop) {
    const struct programs *programs = &switches->programs;
    u8 scratch[SCRATCH_BYTES];
    struct packet packet;
    unpack_cell(programs, cell_of(switches->core, hop), hop, scratch, &packet);
    const int is_sent = programs->process(programs->pipelines[node_of(hop)], &packet);
    follow_program(switches, hop, &packet, is_sent);
}

HOT void enter_switch(struct switches *switches, struct event hop) {
    struct packet packet = packet_in(&switches->programs, cell_of(switches->core, hop), hop);
    const int is_sent = run_quick_build(switches, node_of(hop), &packet);
    if (unlikely(is_sent == UNFORESEEN))
        run_whole_program(switches, hop);
    else
        follow_program(switches, hop, &packet, is_sent);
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
    const u32 input = input_of(&switches->programs, hop);
    if (unlikely(decision.link < 0))
        free_cell(&switches->core->cells, cell);
    else if (decision.parked)
        join_line(switches->ports, decision.link, cell,
                  new_place(switches->ports, cell, decision.parked, input), 0);
    else
        enqueue(switches->ports, decision.link, cell, decision.wire_length, decision.is_datagram,
                input);
}
