/* Shortcuts through the switches: trails while they spare most hops, and otherwise batches.
 * No result depends on either, and a simulator runs without both if it is asked to. */
#pragma once
#include "fast/batches.h"
#include "fast/trails.h"

struct fast {
    struct core *core;
    struct switches *switches;
    struct trails trails;
    process_function process_tracking; /* the program, built to tell what decided a hop */
    struct batches *batches;
    u64 least_crossing; /* of a link to a switch; 0 if batches would be too small to pay */
    u64 decided_until;  /* the hops before then are in the current batch */
};

/* fast.c. Without `process_tracking`, it takes no shortcut. */
void fast_init(struct fast *, struct switches *, process_function process_tracking,
               u64 least_crossing);
void fast_free(struct fast *);
int wants_batches(const struct fast *);
void allow_batches(struct fast *, interleaving_function, u32 threads);
/* Around each of Python's turns, in which it may read counters and change tables. */
void fast_resume(struct fast *);
void fast_pause(struct fast *, u32 events_run, u32 host_count);
/* In place of reach_switch. */
void reach_switch_quickly(struct fast *, struct event hop);
/* The same, for a hop that no shortcut takes. */
void reach_switch_alone(struct fast *, struct event hop);

/* travel.c */
/* Whether the packet, which is leaving its host, has set out on a trail. */
int take_trail(void *fast, struct way *, struct cell *, u32 uplink, u64 arrival);
void give_up_trail(void *fast, struct way *);
/* A port is about to mark or drop it. */
void take_off_trail(void *fast, struct cell *, u32 step);
/* These two give the event that one on a trail stands in for. */
struct event unmask(const void *fast, struct event);
struct event end_trail(struct fast *, struct event);
void scout(struct fast *, struct event);
void follow_trail(struct fast *, struct event);
