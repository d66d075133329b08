/* A drop-tail queue that holds no packets, only the times at which they will leave. */
#include "port/ports.h"

/* From `head` to `tail`: those before the last, some of which may have passed. They keep near the
 * start, so that a short queue has few cache lines however long it could be. */
INLINE u64 *departures_of(const struct ports *ports, u32 link) {
    return ports->departures + (size_t)link * ports->departures_per_link;
}

/* The packet has been put at the tail. Its depth counts it, but not the one on the wire. */
static struct passage join_counting(struct ports *ports, u32 index, u32 wire_length,
                                    int is_datagram) {
    struct link *link = ports->links + index;
    if (unlikely(!link->per_byte)) {
        ports->lost_on_dead_links++;
        return (struct passage){0};
    }
    u64 *departures = departures_of(ports, index);
    u32 head = link->head;
    while (head != link->tail && departures[head] <= ports->core->now) head++;
    const u32 depth = link->tail - head;
    if (head >= depth || head + link->queue >= UINT16_MAX) {
        memmove(departures, departures + head, depth * sizeof *departures);
        head = 0, link->tail = depth;
    }
    link->head = head;
    if (unlikely(depth > link->queue)) {
        link->tail--;
        ports->drops[index]++;
        return (struct passage){0};
    }
    if (depth > link->peak) link->peak = depth;
    const u64 arrival = cross(ports, index, wire_length, is_datagram);
    return (struct passage){arrival, is_congested(ports, index, depth)};
}

/* Whether the link is busy would be guessed wrong half of the time, so nothing branches on that.
 * Those that have left are counted out only if they could make a mark, a drop or a new peak. */
HOT struct passage join_fifo(struct ports *ports, u32 index, u32 wire_length, int is_datagram) {
    struct link *link = ports->links + index;
    const u32 is_busy = link->free_at > ports->core->now;
    const u32 head = link->head & -is_busy, tail = (link->tail + 1) & -is_busy, most = tail - head;
    departures_of(ports, index)[link->tail] = link->free_at;
    link->head = head, link->tail = tail;
    if (unlikely(most > link->peak || most > ports->unmarked_depth || !link->per_byte))
        return join_counting(ports, index, wire_length, is_datagram);
    return (struct passage){cross(ports, index, wire_length, is_datagram)};
}

HOT int pass_fifo(struct ports *ports, u32 index, struct event hop, u32 wire_length) {
    struct link *link = ports->links + index;
    struct core *core = ports->core;
    const u64 free_at = link->free_at, start = later(free_at, hop.time);
    const u64 sending = (i64)(wire_length * link->per_byte);
    const u32 is_busy = free_at > hop.time, was_tail = link->tail;
    const u32 head = link->head & -is_busy, tail = (was_tail + 1) & -is_busy;
    if (unlikely(tail - head > earlier(link->peak, ports->unmarked_depth) || !sending)) return 0;
    const struct event arrival =
        arrival_by(ports, index, subject_of(hop), start + sending + link->delay);
    const u32 shard = link->far_shard;
    departures_of(ports, index)[was_tail] = free_at;
    link->head = head, link->tail = tail;
    link->free_at = start + sending;
    link->waited += (start - hop.time) >> 10;
    link->packets++, link->bytes += wire_length;
    if (likely(shard == core->shard))
        add_event(core->lanes[kind_of(arrival) == REACHES_HOST], arrival);
    else
        mail_packet(ports, shard, arrival, cell_of(core, hop));
    return 1;
}

HOT void fetch_departures(const struct ports *ports, u32 index) {
    __builtin_prefetch(departures_of(ports, index) + ports->links[index].tail, 1);
}

u64 wait_ahead(const struct ports *ports, u32 index, u32 *depth) {
    const struct link *link = ports->links + index;
    const u64 now = ports->core->now;
    u64 wait = *depth = 0;
    for (uint16_t at = link->head; link->free_at > now && at != link->tail; at++) {
        const u64 departure = departures_of(ports, index)[at];
        if (departure > now) wait += (departure - now) >> 10, ++*depth;
    }
    return wait;
}
