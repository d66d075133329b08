/* The event queue: a timing wheel for the near future, and a heap for the rest.
 *
 * A slot of the wheel is sorted when its turn comes. The events after the current one are then
 * known, so their packets can be fetched from memory while it runs. */
#pragma once
#include "arrivals.h"

/* Times are in picoseconds. */
#define SECOND 1e12
#define NEVER UINT64_MAX

INLINE u64 ticks(double seconds) {
    return seconds < 1e6 ? (u64)llround(seconds * SECOND) : NEVER - 1;
}

enum event_kind {
    FOLLOWS_TRAIL,
    LEAVES_TRAIL,
    REACHES_SWITCH,
    REACHES_HOST,
    SCOUTS,
    SENDER_WAKES,
    TIMER_EXPIRES,
    SWITCH_WAKES
};

enum switch_event { LINK_IS_FREE, PROBE_IS_DUE };

struct event {
    u64 time;
    u64 what; /* one word, so that it is written and read back whole */
};

/* For a packet, `detail` is the switch and port that it reaches, as an index of `link_of`; or its
 * link to a host; or its step of a trail. `outage` is its link's count. */
INLINE struct event new_event(u64 time, enum event_kind kind, u32 subject, u32 detail, u32 outage) {
    return (struct event){time, (u64)detail << 37 | (u64)outage << 35 | (u64)kind << 32 | subject};
}
INLINE u32 subject_of(struct event event) { return event.what; }
INLINE enum event_kind kind_of(struct event event) { return event.what >> 32 & 7; }
INLINE u32 outage_of(struct event event) { return event.what >> 35 & 3; }
INLINE u32 detail_of(struct event event) { return event.what >> 37; }

#define CHUNK_EVENTS 15

struct chunk {
    struct event events[CHUNK_EVENTS];
    struct chunk *next;
} __attribute__((aligned(64)));

struct slot {
    struct chunk *chunk; /* the newest; those after it are full */
    u32 count, in_chunk;
};

struct events {
    struct slot *slots;
    u64 *occupied; /* a bit per slot */
    u64 current;   /* the number of the slot that has been opened */
    u32 slot_bits, slot_count, in_wheel;

    struct event *open, *unsorted;
    u32 open_next, open_count, open_room;

    struct event *heap;
    u32 heap_count, heap_room;

    struct chunk *free_chunks, **blocks;
    u32 block_count;
};

void events_init(struct events *, u64 slot_width, u64 horizon);
void events_free(struct events *);
void heap_push(struct events *, struct event);
struct event heap_pop(struct events *);
void add_chunks(struct events *);
/* Opens the next slot that holds anything, unless it starts after `limit`. */
int open_next_slot(struct events *, u64 limit);

INLINE void schedule(struct events *queue, struct event event) {
    u64 number = event.time >> queue->slot_bits;
    if (unlikely(number - queue->current - 1 >= queue->slot_count - 1)) {
        heap_push(queue, event);
        return;
    }
    u32 place = number & (queue->slot_count - 1);
    struct slot *slot = queue->slots + place;
    if (!slot->count || slot->in_chunk == CHUNK_EVENTS) {
        if (unlikely(!queue->free_chunks)) add_chunks(queue);
        struct chunk *chunk = queue->free_chunks;
        queue->free_chunks = chunk->next;
        chunk->next = slot->chunk;
        slot->chunk = chunk;
        slot->in_chunk = 0;
        queue->occupied[place / 64] |= (u64)1 << place % 64;
    }
    struct event *place_in_chunk = slot->chunk->events + slot->in_chunk++;
    place_in_chunk->time = event.time;
    place_in_chunk->what = event.what;
    __builtin_prefetch(place_in_chunk + 1);
    slot->count++;
    queue->in_wheel++;
}

/* Takes the earliest event, unless it comes after `limit`. */
INLINE int next_event(struct events *queue, u64 limit, struct event *into) {
    u64 on_heap = queue->heap_count ? queue->heap->time : NEVER;
    if (queue->open_next < queue->open_count ||
        open_next_slot(queue, on_heap < limit ? on_heap : limit)) {
        const struct event *first = queue->open + queue->open_next;
        if (likely(first->time <= on_heap)) {
            if (first->time > limit) return 0;
            *into = *first;
            queue->open_next++;
            return 1;
        }
    }
    if (on_heap > limit) return 0;
    *into = heap_pop(queue);
    return 1;
}
