#include "core/events.h"

#define MOST_SLOTS (1 << 18)
#define BLOCK_CHUNKS 512
#define MOST_TO_SHIFT 256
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
    struct chunk *block = aligned_alloc(CHUNK_BYTES, BLOCK_CHUNKS * sizeof *block);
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
    if (!queue->occupied_count) return on_heap;
    return earlier(on_heap, next_occupied(queue, queue->current + 64 * WORDS_AHEAD));
}

INLINE struct chunk *chunk_before(const struct event *end) {
    return end ? (struct chunk *)((uintptr_t)(end - 1) & -(uintptr_t)CHUNK_BYTES) : 0;
}

/* Moves its events to `unsorted`. */
static void open_slot(struct events *queue, u64 number) {
    const u32 place = number & (queue->slot_count - 1);
    struct chunk *chunk = chunk_before(queue->slots[place]);
    u32 count = 0;
    for (u32 held = queue->slots[place] - chunk->events; chunk;
         count += held, held = CHUNK_EVENTS) {
        if (unlikely(count + CHUNK_EVENTS > queue->open_room)) {
            queue->open_room = 2 * (count + CHUNK_EVENTS);
            queue->open = resized(queue->open, queue->open_room * sizeof *queue->open);
            queue->unsorted = resized(queue->unsorted, queue->open_room * sizeof *queue->open);
        }
        struct chunk *older = chunk->next;
        if (older) fetch_lines(older, CHUNK_BYTES / CACHE_LINE);
        memcpy(queue->unsorted + count, chunk->events, held * sizeof *chunk->events);
        chunk->next = queue->free_chunks;
        queue->free_chunks = chunk;
        chunk = older;
    }
    queue->slots[place] = 0;
    queue->occupied[place / 64] &= ~((u64)1 << place % 64);
    queue->occupied_count--;
    queue->current = number, queue->open_next = 0, queue->open_count = count;
    __builtin_prefetch(chunk_before(queue->slots[(place + 1) & (queue->slot_count - 1)]));
}

/* Opens the next slot that holds anything, unless it starts after `limit`. */
static int open_next_slot(struct events *queue, u64 limit) {
    const u64 last = slot_of(queue, limit);
    const u64 number = queue->occupied_count ? next_occupied(queue, last) : NEVER;
    if (number > last) {
        /* The wheel follows the clock, or a quiet spell would send all later events to the heap. */
        if (last > queue->current) queue->current = last;
        return 0;
    }
    open_slot(queue, number);
    sort_open_slot(queue);
    return 1;
}

int open_whole_slot(struct events *queue, u64 limit) {
    if (queue->open_next < queue->open_count || !queue->occupied_count) return 0;
    const u64 end =
        slot_of(queue, queue->heap_count ? earlier(queue->heap->time, limit + 1) : limit + 1);
    const u64 number = next_occupied(queue, end);
    if (number < end) open_slot(queue, number);
    return number < end;
}

/* One that is due in the open slot pushes those before it into the place of the last to have run.
 */
static __attribute__((noinline)) void add_off_wheel(struct events *queue, u64 time, u64 what) {
    const struct event event = {time, what};
    struct event *next = queue->open + queue->open_next;
    u32 most = queue->open_count - queue->open_next, before = 0;
    if (slot_of(queue, time) > queue->current || !queue->open_next ||
        (most > MOST_TO_SHIFT && next[most = MOST_TO_SHIFT].time <= time)) {
        heap_push(queue, event);
        return;
    }
    if (most && next->time <= time) {
        for (; most > 1; most -= most / 2)
            before += next[before + most / 2].time < time ? most / 2 : 0;
        while (before < queue->open_count - queue->open_next &&
               comes_before(queue, next[before], event))
            before++;
        memmove(next - 1, next, before * sizeof *next);
    }
    (next - 1)[before] = event;
    queue->open_next--;
}

static __attribute__((noinline)) struct event *add_chunk(struct events *queue, u32 place) {
    if (unlikely(!queue->free_chunks)) add_chunks(queue);
    struct chunk *chunk = queue->free_chunks;
    queue->free_chunks = chunk->next;
    __builtin_prefetch(chunk->next, 1);
    chunk->next = chunk_before(queue->slots[place]);
    queue->occupied_count += !chunk->next;
    queue->occupied[place / 64] |= (u64)1 << place % 64;
    return chunk->events;
}

HOT void add_event(struct events *queue, struct event event) {
    const u64 number = slot_of(queue, event.time), mask = queue->slot_count - 1;
    if (unlikely(number - queue->current - 1 >= mask)) {
        if (queue->open_next - 1 < queue->open_count - 1 &&
            event.time < queue->open[queue->open_next].time)
            queue->open[--queue->open_next].time = event.time,
            queue->open[queue->open_next].what = event.what;
        else
            add_off_wheel(queue, event.time, event.what);
        return;
    }
    struct event **slot = queue->slots + (number & mask), *end = *slot;
    if (unlikely(!((uintptr_t)end % CHUNK_BYTES))) end = add_chunk(queue, number & mask);
    end->time = event.time, end->what = event.what;
    *slot = end + 1;
    __builtin_prefetch(end + 4, 1);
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
