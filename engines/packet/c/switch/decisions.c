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
}

HOT void fetch_tables(const struct programs *programs, struct event hop, struct cell *cell) {
    struct pipeline *pipeline = programs->pipelines[node_of(hop)];
    if (pipeline->gates[detail_of(hop) % PORT_ROW % GATED_PORTS])
        pipeline->fetch(pipeline, cell->headers, cell->length, cell->wire_length,
                        detail_of(hop) % PORT_ROW);
}

INLINE void copy_headers(u8 *to, const u8 *from, u32 length) {
    memcpy(to, from, USUAL_HEADERS);
    if (unlikely(length > USUAL_HEADERS)) memcpy(to, from, HEADER_ROOM);
}

HOT struct packet packet_in(const struct programs *programs, struct cell *cell, struct event hop) {
    return (struct packet){.data = cell->headers,
                           .length = cell->length,
                           .wire_length = cell->wire_length,
                           .port = detail_of(hop) % PORT_ROW,
                           .time = hop.time / MICROSECOND,
                           .stage = programs->stage,
                           .room = HEADER_ROOM};
}

HOT int run_quick_build(struct switches *switches, u32 node, struct packet *packet) {
    struct pipeline *pipeline = switches->programs.pipelines[node];
    if (!pipeline->quick) return UNFORESEEN;
    if (unlikely(switches->tallies.count > TALLIES / 2)) settle_tallies(&switches->tallies);
    packet->tallies = &switches->tallies;
    return pipeline->quick(pipeline, packet);
}

HOT void unpack_cell(const struct programs *programs, struct cell *cell, struct event hop,
                     u8 *scratch, struct packet *packet) {
    *packet = packet_in(programs, cell, hop);
    copy_headers(packet->data = scratch + HEADROOM, cell->headers, cell->length);
}

HOT struct decision decision_on(const struct programs *programs, struct cell *cell, u32 node,
                                const struct packet *packet, int is_sent) {
    struct pipeline *pipeline = programs->pipelines[node];
    struct decision decision = {-1, .is_datagram = cell->handling & IS_DATAGRAM};
    if (unlikely(pipeline->has_news)) decision.side_effects = HAS_NEWS, pipeline->has_news = 0;
    if (unlikely(!is_sent || packet->length > HEADER_ROOM)) {
        decision.side_effects |= is_sent ? OVERFLOWS : 0;
        return decision;
    }
    if (packet->data != cell->headers) copy_headers(cell->headers, packet->data, packet->length);
    if (packet->stage == PARKED) decision.parked = parked_in_a_word(node, packet);
    cell->length = packet->length;
    cell->wire_length = packet->wire_length;
    decision.link = link_at(programs, node, packet->port);
    decision.wire_length = later(packet->wire_length, programs->least_frame);
    return decision;
}
