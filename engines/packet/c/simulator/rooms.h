/* The rooms, put together.
 *
 * Nothing that a node sends reaches another in less than the least crossing of a link. Within a
 * window of that length, then, the nodes may run in any order, and no result depends on which.
 * They are divided among shards, each with a thread, that meet once in a window to swap mail. In
 * each shard the hosts run before the switches, since a loop over like events is quicker. */
#pragma once
#include <pthread.h>

#include "fast/fast.h"
#include "host/hosts.h"

#pragma GCC visibility push(default)
#include "simulator/simulator.h"
#pragma GCC visibility pop

/* A window, or a part of one. */
struct task {
    u64 limit;
    u8 opens_mail, runs_hosts, runs_switches, parity;
};

struct shard {
    struct core core;
    struct events queues[2];
    struct ports ports;
    struct switches switches;
    struct fast fast;
    struct hosts hosts;
    struct workload own_work; /* if the hosts are divided, its place among their flows */
    struct mail *outboxes[2]; /* one fills while the last window's is read */
    struct simulator *sim;
    u64 events_run, events_told;

    /* What the main thread asks of it, and what it answers. */
    struct task task OWN_CACHE_LINES;
    u32 is_offered; /* until a thread takes it, which the main one does if no helper has */
    struct answer {
        u64 soonest_slot, stop;
        u64 events; /* in the window, as are the flows that have started and finished */
        u32 started, finished, is_done;
    } answer OWN_CACHE_LINES;
} OWN_CACHE_LINES;

struct crew {
    pthread_t helpers[MOST_SHARDS];
    u32 helper_count, calls_alone;
    double began, stalled;       /* seconds */
    u32 is_over OWN_CACHE_LINES; /* which sends the helpers home */
};

struct simulator {
    struct shard *shards;
    u32 shard_count;
    u32 divides_hosts;    /* or else they are all in the first shard */
    u64 slots_per_window; /* 0 if too little happens in one, so that there is a single lane */
    struct workload *work;

    /* The main thread's. */
    struct progress {
        u32 parity, has_begun;
        u32 started;
        u32 given_up; /* flows that the run has never waited for */
        u64 events_run, events_in_window, events_in_a_row;
        u64 lasts_until,
            next_look; /* the run is sure to; and the count of events to ask again at */
    } progress OWN_CACHE_LINES;
    struct crew crew;
};

#define FOR_EACH_SHARD(one, sim)                                                                   \
    for (struct shard *one = (sim)->shards; one < (sim)->shards + (sim)->shard_count; one++)

INLINE struct shard *shard_at(const struct simulator *sim, u32 node) {
    return sim->shards + shard_of(&sim->shards->core, node);
}

/* lanes.c. Each runs the shard's events up to `limit`. The first ends early when the last flow has
 * finished, or after so many events, and returns whether it has got there. With a single lane, it
 * runs the switches' events too. */
int run_hosts(struct shard *, u64 limit, u64 most_events);
void run_switches(struct shard *, u64 limit);
/* When the next of the shard's flows is due, or NEVER. */
u64 next_flow_time(struct shard *);

/* windows.c */
void do_task(struct shard *, struct task);
/* Up to `stop`, or as `simulator_run` says. Returns the time. */
u64 run_windows(struct simulator *, u64 stop);

/* crew.c. Every shard does the task, on the helpers' threads too if it is worth sharing. */
void do_everywhere(struct simulator *, struct task, int is_worth_sharing);
void dismiss_helpers(struct simulator *);
