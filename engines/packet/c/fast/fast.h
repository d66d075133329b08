/* Trails, while they spare most hops. No result depends on them. */
#pragma once
#include "fast/trails.h"
#include "switch/switches.h"

struct fast {
    struct core *core;
    struct switches *switches;
    struct trails trails;
    process_function process_tracking; /* the program, built to tell what decided a hop */
};

/* fast.c. Without `process_tracking`, it takes no shortcut. */
void fast_init(struct fast *, struct switches *, process_function process_tracking);
void fast_free(struct fast *);
/* Around each of Python's turns, in which it may read counters and change tables. */
void fast_resume(struct fast *);
void fast_pause(struct fast *, u32 events_run, u32 host_count);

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
