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

/* The top bits of a word of an event, once that is multiplied by a factor. */
struct digit {
    u64 factor;
    u32 bits;
};

INLINE u32 digit_of(u64 word, struct digit digit) {
    return word * digit.factor >> (64 - digit.bits);
}

INLINE void count_to_starts(u32 *counts, u32 bits) {
    for (u32 n = 0, start = 0; n < 1u << bits; n++) {
        const u32 count = counts[n];
        counts[n] = start, start += count;
    }
}

/* From `unsorted` into `open`. The low digit is of the time, and so is the high one unless it is
 * `of_what`. */
INLINE void sort_by_digits(struct events *queue, struct digit high, struct digit low, int of_what) {
    struct event *events = queue->unsorted, *scratch = queue->open;
    const u32 count = queue->open_count;
    queue->unsorted = scratch, queue->open = events;
    if (count <= MOST_TO_INSERT) return;
    u32 highs[1 << MOST_DIGIT_BITS], lows[1 << MOST_DIGIT_BITS];
    memset(highs, 0, sizeof *highs << high.bits), memset(lows, 0, sizeof *lows << low.bits);
    for (const struct event *one = events; one < events + count; one++)
        highs[digit_of(of_what ? one->what : one->time, high)]++, lows[digit_of(one->time, low)]++;
    count_to_starts(highs, high.bits), count_to_starts(lows, low.bits);
    for (const struct event *one = events; one < events + count; one++)
        scratch[lows[digit_of(one->time, low)]++] = *one;
    for (const struct event *one = scratch; one < scratch + count; one++)
        events[highs[digit_of(of_what ? one->what : one->time, high)]++] = *one;
}

INLINE u32 bits_for(u32 count) { return 32 - __builtin_clz(count | 1); }

u32 sort_by_switch(struct events *queue, u32 switch_count) {
    const u32 count = queue->open_count;
    /* With fewer events than switches, several switches' go together. */
    const u32 bits = earlier(bits_for(earlier(switch_count, count)), MOST_DIGIT_BITS);
    const struct digit place = {(u64)1 << (64 - bits - SWITCH_SHIFT), bits};
    const u32 time_bits = earlier(bits_for(count >> bits) * 2 + 4, MOST_DIGIT_BITS);
    sort_by_digits(queue, place, (struct digit){queue->per_tick, time_bits}, 1);
    struct event *events = queue->open;
    for (u32 n = 1; n < count; n++) {
        const struct event event = events[n];
        const u32 own = digit_of(event.what, place);
        u32 at = n;
        for (; at; at--) {
            const struct event other = events[at - 1];
            const u128 first = (u128)digit_of(other.what, place) << 64 | other.time;
            const u128 second = (u128)own << 64 | event.time;
            if (likely(first < second) || (first == second && other.what < event.what)) break;
            events[at] = other;
        }
        if (unlikely(at < n)) events[at] = event;
    }
    return (1u << bits) - 1;
}

/* The first two digits of each time's share of the slot leave an insertion sort little to do. */
void sort_open_slot(struct events *queue) {
    const u32 count = queue->open_count;
    const u32 bits = earlier(bits_for(count) / 2 + 2, MOST_DIGIT_BITS);
    sort_by_digits(queue, (struct digit){queue->per_tick, bits},
                   (struct digit){queue->per_tick << bits, bits}, 0);
    struct event *events = queue->open;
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
