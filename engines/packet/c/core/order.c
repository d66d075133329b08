/* The order of events, and sorting a slot's into it. */
#include "core/events.h"

#define MOST_TO_INSERT 8
#define MOST_DIGIT_BITS 11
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

/* By the first two digits of each time's share of the slot, which tell nearly all of them apart. */
static void sort_roughly(struct event *events, struct event *scratch, u32 count, u64 per_tick) {
    const u32 bits = earlier((36 - __builtin_clz(count)) / 2, MOST_DIGIT_BITS), digits = 1 << bits;
    const u64 per_digit = per_tick << bits;
    const u32 shift = 64 - bits;
    u32 high[1 << MOST_DIGIT_BITS], low[1 << MOST_DIGIT_BITS];
    memset(high, 0, digits * sizeof *high), memset(low, 0, digits * sizeof *low);
    for (const struct event *one = events; one < events + count; one++)
        high[one->time * per_tick >> shift]++, low[one->time * per_digit >> shift]++;
    for (u32 n = 0, higher = 0, lower = 0; n < digits; n++) {
        const u32 high_count = high[n], low_count = low[n];
        high[n] = higher, low[n] = lower;
        higher += high_count, lower += low_count;
    }
    for (const struct event *one = events; one < events + count; one++)
        scratch[low[one->time * per_digit >> shift]++] = *one;
    for (const struct event *one = scratch; one < scratch + count; one++)
        events[high[one->time * per_tick >> shift]++] = *one;
}

void sort_open_slot(struct events *queue) {
    const u32 count = queue->open_count;
    struct event *events = queue->unsorted;
    queue->unsorted = queue->open, queue->open = events;
    if (count > MOST_TO_INSERT) sort_roughly(events, queue->unsorted, count, queue->per_tick);
    u32 first_tie = count, last_tie = 0;
    for (u32 n = 1; n < count; n++) {
        if (likely(events[n - 1].time < events[n].time)) continue;
        const struct event event = events[n];
        u32 at = n;
        for (; at && events[at - 1].time > event.time; at--) events[at] = events[at - 1];
        events[at] = event;
        if (at && events[at - 1].time == event.time)
            first_tie = earlier(first_tie, at - 1), last_tie = n;
        else if (at <= last_tie)
            last_tie = n;
    }
    while (first_tie && first_tie < count && events[first_tie - 1].time == events[first_tie].time)
        first_tie--;
    for (u32 first = first_tie, end; first < last_tie; first = end) {
        for (end = first + 1; end < count && events[end].time == events[first].time;) end++;
        if (end - first > 1) sort_ties(queue, events + first, end - first);
    }
}
