#include "core/events.h"

#define MOST_SLOTS (1 << 18)
#define BLOCK_CHUNKS 1024
#define WORDS_AHEAD 4 /* of `occupied`, that `soonest_slot` looks at */

void events_init(struct events *queue, u64 slot_width, u64 horizon) {
    queue->per_tick = UINT64_MAX / later(slot_width, LEAST_SLOT_WIDTH) + 1;
    queue->slot_count = 64;
    while (queue->slot_count < MOST_SLOTS && queue->slot_count <= slot_of(queue, horizon))
        queue->slot_count *= 2;
    queue->slots = zeroed(queue->slot_count, sizeof *queue->slots);
    queue->occupied = zeroed(queue->slot_count / 64, sizeof *queue->occupied);
}

void events_free(struct events *queue) {
    for (u32 n = 0; n < queue->block_count; n++) free(queue->blocks[n]);
    void *parts[] = {queue->blocks, queue->slots,    queue->occupied,
                     queue->open,   queue->unsorted, queue->heap};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}

static void add_chunks(struct events *queue) {
    struct chunk *block = aligned_alloc(64, BLOCK_CHUNKS * sizeof *block);
    if (!block) abort();
    queue->blocks = resized(queue->blocks, (queue->block_count + 1) * sizeof *queue->blocks);
    queue->blocks[queue->block_count++] = block;
    for (int n = 0; n < BLOCK_CHUNKS; n++) block[n].next = n + 1 < BLOCK_CHUNKS ? block + n + 1 : 0;
    queue->free_chunks = block;
}

static void heap_push(struct events *queue, struct event event) {
    if (queue->heap_count == queue->heap_room) {
        queue->heap_room = 2 * queue->heap_room + 64;
        queue->heap = resized(queue->heap, queue->heap_room * sizeof event);
    }
    u32 at = queue->heap_count++;
    for (; at && comes_before(queue, event, queue->heap[(at - 1) / 2]); at = (at - 1) / 2)
        queue->heap[at] = queue->heap[(at - 1) / 2];
    queue->heap[at] = event;
}

static struct event heap_pop(struct events *queue) {
    struct event *heap = queue->heap, first = *heap, last = heap[--queue->heap_count];
    u32 at = 0;
    for (u32 child; (child = 2 * at + 1) < queue->heap_count; at = child) {
        child += child + 1 < queue->heap_count && comes_before(queue, heap[child + 1], heap[child]);
        if (!comes_before(queue, heap[child], last)) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
}

/* The first after the open one that holds anything, or else one past `last`. */
INLINE u64 next_occupied(const struct events *queue, u64 last) {
    u64 number = queue->current + 1;
    while (number <= last) {
        u32 place = number & (queue->slot_count - 1);
        u64 ahead = queue->occupied[place / 64] >> place % 64;
        number += ahead ? (u32)__builtin_ctzll(ahead) : 64 - place % 64;
        if (ahead) break;
    }
    return number;
}

u64 soonest_slot(const struct events *queue) {
    const u64 on_heap = queue->heap_count ? slot_of(queue, queue->heap->time) : NEVER;
    if (queue->open_next < queue->open_count) return earlier(on_heap, queue->current);
    if (!queue->in_wheel) return on_heap;
    return earlier(on_heap, next_occupied(queue, queue->current + 64 * WORDS_AHEAD));
}

/* Opens the next slot that holds anything, unless it starts after `limit`. */
static int open_next_slot(struct events *queue, u64 limit) {
    const u64 last = slot_of(queue, limit);
    const u64 number = queue->in_wheel ? next_occupied(queue, last) : NEVER;
    if (number > last) {
        /* The wheel follows the clock, or a quiet spell would send all later events to the heap. */
        if (last > queue->current) queue->current = last;
        return 0;
    }
    u32 place = number & (queue->slot_count - 1);
    struct slot *slot = queue->slots + place;
    if (slot->count > queue->open_room) {
        queue->open_room = 2 * slot->count;
        queue->open = resized(queue->open, queue->open_room * sizeof *queue->open);
        queue->unsorted = resized(queue->unsorted, queue->open_room * sizeof *queue->open);
    }
    for (u32 left = slot->count, held = slot->in_chunk; left; held = CHUNK_EVENTS) {
        struct chunk *chunk = slot->chunk;
        left -= held;
        memcpy(queue->unsorted + left, chunk->events, held * sizeof *chunk->events);
        slot->chunk = chunk->next;
        chunk->next = queue->free_chunks;
        queue->free_chunks = chunk;
    }
    queue->current = number;
    queue->open_next = 0;
    queue->open_count = slot->count;
    queue->in_wheel -= slot->count;
    queue->occupied[place / 64] &= ~((u64)1 << place % 64);
    slot->count = 0;
    __builtin_prefetch(queue->slots[(place + 1) & (queue->slot_count - 1)].chunk);
    sort_open_slot(queue);
    return 1;
}

/* One that comes before all the rest of the open slot takes the place of the last to have run. */
static void add_off_wheel(struct events *queue, struct event event, u64 number) {
    if (number <= queue->current && queue->open_next &&
        (queue->open_next == queue->open_count || event.time < queue->open[queue->open_next].time))
        queue->open[--queue->open_next] = event;
    else
        heap_push(queue, event);
}

HOT void add_event(struct events *queue, struct event event) {
    const u64 number = slot_of(queue, event.time);
    if (unlikely(number - queue->current - 1 >= queue->slot_count - 1)) {
        add_off_wheel(queue, event, number);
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

u64 next_time(struct events *queue, u64 limit) {
    u64 time = queue->heap_count ? queue->heap->time : NEVER;
    if (queue->open_next < queue->open_count || open_next_slot(queue, earlier(time, limit)))
        time = earlier(time, queue->open[queue->open_next].time);
    return time <= limit ? time : NEVER;
}

u32 count_next(const struct events *queue, u64 limit) {
    const u64 end = queue->heap_count ? earlier(queue->heap->time, limit + 1) : limit + 1;
    u32 last = queue->open_count;
    if (last > queue->open_next && queue->open[last - 1].time >= end)
        for (last = queue->open_next; queue->open[last].time < end;) last++;
    return last - queue->open_next;
}

HOT int next_event(struct events *queue, u64 limit, struct event *into) {
    u64 on_heap = queue->heap_count ? queue->heap->time : NEVER;
    if (queue->open_next < queue->open_count ||
        open_next_slot(queue, on_heap < limit ? on_heap : limit)) {
        const struct event *first = queue->open + queue->open_next;
        if (likely(first->time < on_heap) || comes_before(queue, *first, *queue->heap)) {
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
