/* Hops that are decided before their turn, many at once and on several threads.
 *
 * A packet takes some least time to cross a link, so all the arrivals within that time from now
 * are known. Each switch decides its own in their order, on whichever thread. Everything else still
 * happens one event at a time, so no result depends on the batches or on the number of threads. */
#pragma once
#include "decisions.h"

#define MOST_THREADS 4
#define LOTS 256 /* switches are dealt to the threads in so many */

/* One thread's hops. Part 0 is the main thread's. */
struct part {
    struct event *hops;
    struct decision *decisions;
    u32 count;
    u32 is_offered; /* until a thread takes it, which the main one does if no helper has */
    struct batches *batches;
    u32 decided __attribute__((aligned(64)));
} __attribute__((aligned(64)));

struct batches {
    struct part parts[MOST_THREADS];
    struct {
        const struct switching *switching;
        u32 is_over; /* which sends the helpers home */
    } shared __attribute__((aligned(64)));

    /* The rest is the main thread's alone. */
    struct cursor {
        const struct decision *next, *known;
    } cursors[MOST_THREADS] __attribute__((aligned(64)));
    u8 owners[LOTS];
    u64 least_crossing;
    u32 threads, helpers, own_lots, room, started, calls_alone;
    int lead; /* the batches in which it has not had to wait, less those in which it has */
    int has_waited;
    double began, stalled; /* seconds */
    struct event *early;   /* the hops that are on the heap */
    pthread_t handles[MOST_THREADS];
};

struct batches *new_batches(const struct switching *, u64 least_crossing, u32 threads);
void free_batches(struct batches *);
/* `first` has just left the event queue. Sets `decided_until`, past it if it could be batched. */
void start_batch(struct simulator *, struct event first);
void await_decision(struct batches *, u32 part);
/* These do nothing without batches. */
void await_helpers(struct batches *);
void dismiss_helpers(struct batches *);

INLINE u32 owner_of(const struct batches *batches, struct event event) {
    return batches->owners[node_of(event) * 0x9e3779b1u >> 24];
}

/* For each hop of the batch, in their order. */
INLINE const struct cursor *take_decision(struct batches *batches, struct event event) {
    const u32 owner = owner_of(batches, event);
    struct cursor *cursor = batches->cursors + owner;
    if (unlikely(cursor->next == cursor->known)) await_decision(batches, owner);
    cursor->next++;
    return cursor;
}
