/* The event queue: a timing wheel for the near future, and a heap for the rest.
 *
 * A slot of the wheel is sorted when its turn comes. The events after the current one are then
 * known, so their packets can be fetched from memory while it runs.
 *
 * Events at one time run in the order of their kind, then their detail, then their subject. That
 * does not hang on who scheduled them first, so nodes can be divided among threads. */
#pragma once
#include "core/basics.h"

/* There is room for 32. Each has its subject, and then any detail. */
enum event_kind {
    LINK_IS_FREE,   /* link; its switch, as for the next */
    REACHES_SWITCH, /* cell; the switch and port, as an index of `link_of` */
    REACHES_HOST,   /* cell; link */
    /* These three stand in for one of the last two. */
    FOLLOWS_TRAIL,     /* cell; step */
    LEAVES_TRAIL,      /* cell; step */
    SCOUTS,            /* cell; step */
    PROBE_IS_DUE,      /* probe */
    TURN_COMES,        /* end */
    SOURCE_WAKES,      /* end */
    TIMER_EXPIRES,     /* end */
    SINK_CLOSES,       /* end */
    PAUSE_CHANGES,     /* link; whether it is paused from now on */
    NIC_PAUSE_CHANGES, /* the same, of a link from a host */
    HOLD_ENDS,         /* switch; queue */
};

#define AT_A_HOST                                                                                  \
    (1 << REACHES_HOST | 1 << LEAVES_TRAIL | 1 << TURN_COMES | 1 << SOURCE_WAKES |                 \
     1 << TIMER_EXPIRES | 1 << SINK_CLOSES | 1 << NIC_PAUSE_CHANGES)

struct event {
    u64 time;
    u64 what; /* one word, so that it is written and read back whole */
};

/* `outage` is that of the link that a packet is on. */
INLINE struct event new_event(u64 time, enum event_kind kind, u32 subject, u32 detail, u32 outage) {
    return (struct event){time, (u64)kind << 59 | (u64)detail << 34 | (u64)outage << 32 | subject};
}
INLINE u32 subject_of(struct event event) { return event.what; }
INLINE u32 outage_of(struct event event) { return event.what >> 32 & 3; }
INLINE u32 detail_of(struct event event) { return event.what >> 34 & (1 << 25) - 1; }
#define SWITCH_SHIFT 42 /* of the switch that an event REACHES */
_Static_assert(PORT_ROW == 1 << (SWITCH_SHIFT - 34), "a port's bits come below it");
INLINE enum event_kind kind_of(struct event event) { return event.what >> 59; }

INLINE int is_among(struct event event, u32 kinds) { return kinds >> kind_of(event) & 1; }

#define LEAST_SLOT_WIDTH 2
#define CHUNK_BYTES 512
#define CHUNK_EVENTS (CHUNK_BYTES / sizeof(struct event) - 1)

struct chunk {
    struct chunk *next; /* an older one, which is full */
    struct event events[CHUNK_EVENTS] __attribute__((aligned(16)));
} __attribute__((aligned(CHUNK_BYTES)));

struct events {
    struct event **slots; /* each the end of the events in its newest chunk, or 0 */
    u64 *occupied;        /* a bit per slot */
    u64 current;          /* the number of the slot that has been opened */
    u64 per_tick;         /* slots, in 2^64ths */
    u32 slot_count, occupied_count;

    struct event *open, *unsorted;
    u32 open_next, open_count, open_room;

    struct event *heap;
    u32 heap_count, heap_room;

    struct chunk *free_chunks, **blocks;
    u32 block_count;

    /* Gives the event that a stand-in stands for, whose place in the order it takes. */
    struct event (*unmask)(const void *owner, struct event);
    const void *owner;
};

INLINE u64 slot_of(const struct events *queue, u64 time) {
    return (u128)time * queue->per_tick >> 64;
}

/* The first time in it. */
INLINE u64 slot_start(const struct events *queue, u64 number) {
    const u128 time = (((u128)number << 64) + queue->per_tick - 1) / queue->per_tick;
    return time < NEVER ? time : NEVER;
}

/* No slot is longer than `slot_width`. */
void events_init(struct events *, u64 slot_width, u64 horizon);
void events_free(struct events *);
int comes_before(const struct events *, struct event, struct event);
/* From `unsorted` into `open`, which change places. */
void sort_open_slot(struct events *);
/* The same for arrivals and departures at switches, which need only be in order at each. Switches
 * go together if their numbers are alike in the bits that it returns. */
u32 sort_by_switch(struct events *, u32 switch_count);
void add_event(struct events *, struct event);
/* No event lies in an earlier slot than this one, or NEVER if there is none. */
u64 soonest_slot(const struct events *);
/* Of the earliest event, or NEVER if that comes after `limit`. */
u64 next_time(struct events *, u64 limit);
/* Of the open slot's events, how many come next, none of them after `limit`. */
u32 count_next(const struct events *, u64 limit);
/* Opens the next slot if nothing else comes before its end, and that is no later than `limit`.
 * Its events are then `unsorted`. */
int open_whole_slot(struct events *, u64 limit);
/* Takes the earliest event, unless it comes after `limit`. */
int next_event(struct events *, u64 limit, struct event *into);
