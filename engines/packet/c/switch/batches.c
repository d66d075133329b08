/* Hops that are decided before their turn, so that the links they choose can be fetched from
 * memory.
 *
 * A decision hangs only on the packet and on its switch's earlier ones, so no result differs. */
#include "switch/switches.h"

#define AHEAD 8 /* hops, between the stages of fetching */
#define SOON 3  /* hops, before which the last stage comes */

/* `packet` is the last hop's, most of which stays as it is. */
INLINE struct decision decide(struct switches *switches, const struct programs *programs,
                              struct cell *cell, struct event hop, struct packet *packet) {
    if (is_lost_at_switch(programs, hop)) return LOST_ON_THE_WAY;
    struct pipeline *pipeline = programs->pipelines[node_of(hop)];
    load_packet(packet, cell, hop);
    const int is_sent = run_quick_build(pipeline, packet);
    if (unlikely(is_sent == UNFORESEEN))
        return decide_by(&switches->programs, programs->process, cell, hop, 0);
    return decision_in_place(programs, cell, node_of(hop), packet, is_sent);
}

void decide_ahead(struct switches *switches, const struct event *hops, u32 count) {
    const struct programs unchanging = switches->programs, *programs = &unchanging;
    if (count + 2 * AHEAD > switches->decision_room) {
        switches->decision_room = 2 * (count + AHEAD);
        free(switches->decisions);
        switches->decisions = zeroed(switches->decision_room, sizeof *switches->decisions);
    }
    struct decision *const decisions = switches->decisions;
    struct cell *const cells = switches->core->cells.all;
    struct packet packet = new_packet(switches);
    for (u32 n = 0; n < 2 * AHEAD && n < count; n++)
        __builtin_prefetch(cells + subject_of(hops[n]), 1);
    for (u32 n = 0; n < count; n++) {
        if (likely(n + 2 * AHEAD < count)) {
            __builtin_prefetch(cells + subject_of(hops[n + 2 * AHEAD]), 1);
            fetch_pipeline(programs, hops[n + 2 * AHEAD]);
        }
        if (likely(n + AHEAD < count)) {
            fetch_tables(programs, hops[n + AHEAD], cells + subject_of(hops[n + AHEAD]));
            fetch_behind_registers(programs, hops[n + SOON], cells + subject_of(hops[n + SOON]));
        }
        decisions[n] = decide(switches, programs, cells + subject_of(hops[n]), hops[n], &packet);
    }
}

/* Past the batch's end lie older decisions, whose links are fetched in vain. */
INLINE u32 link_ahead(const struct decision *decision) {
    return decision->link < 0 ? 0 : decision->link;
}

static __attribute__((noinline)) void carry_out_slowly(struct switches *switches, struct event hop,
                                                       const struct decision *decision) {
    switches->core->now = hop.time;
    carry_out(switches, hop, *decision);
}

void carry_out_all(struct switches *switches, const struct event *hops, u32 count) {
    struct ports *ports = switches->ports;
    const struct decision *decision = switches->decisions;
    for (u32 n = 0; n < 2 * AHEAD; n++)
        __builtin_prefetch(ports->links + link_ahead(decision + n), 1);
    for (const struct event *hop = hops; hop < hops + count; hop++, decision++) {
        __builtin_prefetch(ports->links + link_ahead(decision + 2 * AHEAD), 1);
        fetch_departures(ports, link_ahead(decision + AHEAD));
        if (likely(decision->link >= 0 && !(decision->side_effects | decision->is_datagram) &&
                   pass_fifo(ports, decision->link, *hop, decision->wire_length)))
            continue;
        carry_out_slowly(switches, *hop, decision);
    }
}
