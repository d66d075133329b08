/* What a switch's pipeline makes of a packet. Deciding touches only the packet and that switch. */
#pragma once
#include "marks.h"

#define MOST_PORTS 128
#define MICROSECOND 1000000
#define LINE 64

enum decision_flag { IS_DATAGRAM = 1, HAS_NEWS = 2, OVERFLOWS = 4, WAS_LOST = 8 };

struct decision {
    int32_t link; /* by which it leaves; negative if it does not */
    uint16_t wire_length, flags;
};

#define LOST_ON_THE_WAY ((struct decision){-1, 0, WAS_LOST})

INLINE void fetch_lines(const void *start, int count) {
#pragma GCC unroll 8
    for (int n = 0; n < count; n++) __builtin_prefetch((const u8 *)start + n * LINE);
}

/* These two take an event that REACHES_SWITCH. */
INLINE u32 node_of(struct event event) { return detail_of(event) / PORT_ROW; }
INLINE u32 link_into(const struct switching *switching, struct event event) {
    return switching->link_of[detail_of(event)] ^ 1;
}

/* The draw hangs on the link and the time, so it is the same whenever and wherever it is made. */
INLINE int is_lost_in_silence(const struct switching *switching, struct event event, u32 link) {
    if (!switching->losses[link]) return 0;
    const u64 draw = scrambled(scrambled(switching->seed + link) + event.time);
    return draw >> 32 < switching->losses[link];
}

INLINE int is_lost(const struct switching *switching, struct event event, u32 link) {
    return unlikely(switching->has_had_faults) &&
           (outage_of(event) != switching->links[link].outage ||
            is_lost_in_silence(switching, event, link));
}

INLINE void fetch_pipeline(const struct switching *switching, struct event event) {
    fetch_lines(&switching->pipelines[node_of(event)]->tables, 5);
}

INLINE int is_lost_at_switch(const struct switching *switching, struct event event) {
    return unlikely(switching->has_had_faults) &&
           is_lost(switching, event, link_into(switching, event));
}

#define SCRATCH_BYTES (HEADROOM + 2 * HEADER_ROOM + TAILROOM)

INLINE void unpack_cell(const struct switching *switching, struct event event, u8 *scratch,
                        struct packet *packet) {
    const struct cell *cell = switching->cells + subject_of(event);
    *packet = (struct packet){scratch + HEADROOM, cell->length, cell->wire_length,
                              detail_of(event) % PORT_ROW, event.time / MICROSECOND};
    memcpy(packet->data, cell->headers, USUAL_HEADERS);
    if (unlikely(cell->length > USUAL_HEADERS)) memcpy(packet->data, cell->headers, HEADER_ROOM);
}

/* Once the pipeline has run. */
INLINE struct decision decision_on(const struct switching *switching, struct event event,
                                   const struct packet *packet, int is_sent) {
    struct cell *cell = switching->cells + subject_of(event);
    struct pipeline *pipeline = switching->pipelines[node_of(event)];
    struct decision decision = {-1, 0, cell->kind == DATAGRAM ? IS_DATAGRAM : 0};
    if (unlikely(pipeline->has_news)) decision.flags |= HAS_NEWS, pipeline->has_news = 0;
    if (unlikely(is_sent && packet->length > HEADER_ROOM)) decision.flags |= OVERFLOWS;
    if (unlikely(!is_sent || packet->length > HEADER_ROOM || packet->port > MOST_PORTS))
        return decision;
    memcpy(cell->headers, packet->data, USUAL_HEADERS);
    if (unlikely(packet->length > USUAL_HEADERS)) memcpy(cell->headers, packet->data, HEADER_ROOM);
    cell->length = packet->length;
    cell->wire_length = packet->wire_length;
    decision.link = switching->link_of[node_of(event) * PORT_ROW + packet->port];
    decision.wire_length =
        packet->wire_length > switching->least_frame ? packet->wire_length : switching->least_frame;
    return decision;
}

INLINE struct decision decide(const struct switching *switching, struct event event,
                              process_function process, struct fate *fate) {
    if (is_lost_at_switch(switching, event)) return LOST_ON_THE_WAY;
    u8 scratch[SCRATCH_BYTES];
    struct packet packet;
    unpack_cell(switching, event, scratch, &packet);
    packet.fate = fate;
    const int is_sent = process(switching->pipelines[node_of(event)], &packet);
    return decision_on(switching, event, &packet, is_sent);
}
