/* Between a cell and a switch's program. */
#include "switch/switches.h"

#define MOST_PORTS 128

HOT int is_lost_at_switch(const struct programs *programs, struct event hop) {
    return unlikely(programs->faults->has_had_any) &&
           is_lost(programs->faults, hop, input_of(programs, hop));
}

HOT int link_at(const struct programs *programs, u32 node, u32 port) {
    return unlikely(port > MOST_PORTS) ? -1 : programs->link_of[node * PORT_ROW + port];
}

HOT void fetch_pipeline(const struct programs *programs, struct event hop) {
    fetch_lines(&programs->pipelines[node_of(hop)]->tables, 2);
    __builtin_prefetch(programs->link_of + detail_of(hop));
}

INLINE void fetch_stage(const struct programs *programs, struct event hop, struct cell *cell,
                        int stage) {
    struct pipeline *pipeline = programs->pipelines[node_of(hop)];
    const u32 port = detail_of(hop) % PORT_ROW;
    if (pipeline->gates[port % GATED_PORTS] & pipeline->fetching_gates[stage])
        pipeline->fetch[stage](pipeline, cell->headers, cell->length, cell->wire_length, port);
}

HOT void fetch_tables(const struct programs *programs, struct event hop, struct cell *cell) {
    fetch_stage(programs, hop, cell, 0);
}

HOT void fetch_behind_registers(const struct programs *programs, struct event hop,
                                struct cell *cell) {
    fetch_stage(programs, hop, cell, 1);
}

INLINE void copy_headers(u8 *to, const u8 *from, u32 length) {
    memcpy(to, from, USUAL_HEADERS);
    if (unlikely(length > USUAL_HEADERS)) memcpy(to, from, HEADER_ROOM);
}

HOT struct packet new_packet(struct switches *switches) {
    return (struct packet){.stage = switches->programs.stage,
                           .room = HEADER_ROOM,
                           .takes_groups = switches->orders_array < 0,
                           .tallies = &switches->tallies};
}

HOT void load_packet(struct packet *packet, struct cell *cell, struct event hop) {
    packet->data = cell->headers;
    packet->length = cell->length;
    packet->wire_length = cell->wire_length;
    packet->port = detail_of(hop) % PORT_ROW;
    packet->time = hop.time / MICROSECOND;
}

HOT int run_quick_build(struct pipeline *pipeline, struct packet *packet) {
    return likely(pipeline->quick) ? pipeline->quick(pipeline, packet) : UNFORESEEN;
}

HOT void unpack_cell(const struct programs *programs, struct cell *cell, struct event hop,
                     u8 *scratch, struct packet *packet) {
    *packet = (struct packet){.stage = programs->stage, .room = HEADER_ROOM};
    load_packet(packet, cell, hop);
    copy_headers(packet->data = scratch + HEADROOM, cell->headers, cell->length);
}

HOT struct decision decision_in_place(const struct programs *programs, struct cell *cell, u32 node,
                                      const struct packet *packet, int is_sent) {
    struct pipeline *pipeline = programs->pipelines[node];
    struct decision decision = {-1, .is_datagram = cell->handling & IS_DATAGRAM};
    if (unlikely(pipeline->has_news)) decision.side_effects = HAS_NEWS, pipeline->has_news = 0;
    if (unlikely(!is_sent)) return decision;
    cell->length = packet->length;
    cell->wire_length = packet->wire_length;
    decision.link = link_at(programs, node, packet->port);
    decision.wire_length = later(packet->wire_length, programs->least_frame);
    return decision;
}

HOT struct decision decision_on(const struct programs *programs, struct cell *cell, u32 node,
                                const struct packet *packet, int is_sent) {
    const int overflows = is_sent && packet->length > HEADER_ROOM;
    struct decision decision =
        decision_in_place(programs, cell, node, packet, is_sent && !overflows);
    if (unlikely(overflows))
        decision.side_effects |= OVERFLOWS;
    else if (is_sent)
        copy_headers(cell->headers, packet->data, packet->length);
    return decision;
}

__attribute__((noinline)) struct decision decide_by(const struct programs *programs,
                                                    process_function process, struct cell *cell,
                                                    struct event hop, struct fate *fate) {
    u8 scratch[SCRATCH_BYTES];
    struct packet packet;
    unpack_cell(programs, cell, hop, scratch, &packet);
    packet.fate = fate;
    const int is_sent = process(programs->pipelines[node_of(hop)], &packet);
    return decision_on(programs, cell, node_of(hop), &packet, is_sent);
}
