/* The order of events, and sorting a slot's into it. */
#include "core/events.h"

#define MOST_SORT_BITS 12
#define MOST_TIES_TO_INSERT 48

INLINE int is_stand_in(struct event event) {
    return kind_of(event) >= FOLLOWS_TRAIL && kind_of(event) <= SCOUTS;
}

static u64 rank_of(const struct events *queue, struct event event) {
    return unlikely(is_stand_in(event)) ? queue->unmask(queue->owner, event).what : event.what;
}

HOT int comes_before(const struct events *queue, struct event one, struct event other) {
    return likely(one.time != other.time) ? one.time < other.time
                                          : rank_of(queue, one) < rank_of(queue, other);
}

/* A pass for each byte in which they differ. */
static void sort_by_radix(struct event *events, struct event *scratch, u32 count, u64 differing) {
    struct event *in = events, *out = scratch;
    while (differing) {
        const u32 shift = __builtin_ctzll(differing);
        differing &= ~((u64)255 << shift);
        u32 starts[257] = {0};
        for (u32 n = 0; n < count; n++) starts[(in[n].what >> shift & 255) + 1]++;
        for (u32 n = 1; n < 256; n++) starts[n] += starts[n - 1];
        for (u32 n = 0; n < count; n++) out[starts[in[n].what >> shift & 255]++] = in[n];
        struct event *sorted = out;
        out = in, in = sorted;
    }
    if (in != events) memcpy(events, in, count * sizeof *events);
}

/* Hosts that send in lockstep make ties by the thousand. */
static void sort_ties(const struct events *queue, struct event *events, u32 count) {
    u64 differing = 0;
    int has_stand_ins = 0;
    for (u32 n = 0; n < count; n++)
        differing |= events[n].what ^ events->what, has_stand_ins |= is_stand_in(events[n]);
    if (count > MOST_TIES_TO_INSERT && !has_stand_ins) {
        sort_by_radix(events, queue->unsorted, count, differing);
        return;
    }
    for (u32 n = 1; n < count; n++) {
        const struct event event = events[n];
        u32 at = n;
        for (; at && (has_stand_ins ? comes_before(queue, event, events[at - 1])
                                    : event.what < events[at - 1].what);
             at--)
            events[at] = events[at - 1];
        events[at] = event;
    }
}

/* A pass by the time's share of the slot leaves an insertion sort little to do. */
void sort_open_slot(struct events *queue) {
    const u32 count = queue->open_count;
    const struct event *in = queue->unsorted;
    struct event *out = queue->open;
    if (count > 8) {
        u32 bits = 33 - __builtin_clz(count), starts[(1 << MOST_SORT_BITS) + 1];
        if (bits > MOST_SORT_BITS) bits = MOST_SORT_BITS;
        const u32 shift = 64 - bits, mask = (1 << bits) - 1;
        const u64 per_tick = queue->per_tick;
        memset(starts, 0, (mask + 2) * sizeof *starts);
        for (u32 n = 0; n < count; n++) starts[(in[n].time * per_tick >> shift) + 1]++;
        for (u32 n = 1, sum = 0; n <= mask; n++) starts[n] = sum += starts[n];
        for (u32 n = 0; n < count; n++) out[starts[in[n].time * per_tick >> shift]++] = in[n];
        in = out;
    }
    int has_ties = 0;
    for (u32 n = 0; n < count; n++) {
        struct event event = in[n];
        u32 at = n;
        for (; at && out[at - 1].time > event.time; at--) out[at] = out[at - 1];
        out[at] = event;
        has_ties |= at && out[at - 1].time == event.time;
    }
    for (u32 first = 0, end; has_ties && first < count; first = end) {
        for (end = first + 1; end < count && out[end].time == out[first].time;) end++;
        if (end - first > 1) sort_ties(queue, out + first, end - first);
    }
}
