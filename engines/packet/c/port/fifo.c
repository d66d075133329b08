/* A drop-tail queue that holds no packets, only the times at which they will leave. */
#include "port/ports.h"

/* It holds the departures before the last, some of which may have passed. */
INLINE u64 *ring_of(const struct ports *ports, u32 link) {
    return ports->rings + (size_t)link * (ports->ring_mask + 1);
}

/* The packet has been put at the tail. Its depth counts it, but not the one on the wire. */
static struct passage join_counting(struct ports *ports, u32 index, u32 wire_length,
                                    int is_datagram) {
    struct link *link = ports->links + index;
    if (unlikely(!link->per_byte)) {
        ports->lost_on_dead_links++;
        return (struct passage){0};
    }
    const u64 *departures = ring_of(ports, index);
    uint16_t head = link->head;
    while (head != link->tail && departures[head & ports->ring_mask] <= ports->core->now) head++;
    const uint16_t depth = link->tail - (link->head = head);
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
    ring_of(ports, index)[link->tail & ports->ring_mask] = link->free_at;
    const uint16_t most = (link->tail + 1 - link->head) & -is_busy;
    link->head = (link->tail += is_busy) - most;
    if (unlikely(most > link->peak || most > ports->unmarked_depth || !link->per_byte))
        return join_counting(ports, index, wire_length, is_datagram);
    return (struct passage){cross(ports, index, wire_length, is_datagram)};
}

u64 wait_ahead(const struct ports *ports, u32 index, u32 *depth) {
    const struct link *link = ports->links + index;
    const u64 now = ports->core->now;
    u64 wait = *depth = 0;
    for (uint16_t at = link->head; link->free_at > now && at != link->tail; at++) {
        const u64 departure = ring_of(ports, index)[at & ports->ring_mask];
        if (departure > now) wait += (departure - now) >> 10, ++*depth;
    }
    return wait;
}
