/* The loop that runs the events. */
#include "hops.h"

#define EVENTS_PER_CALL 2000000 /* Python shows progress and hears Ctrl-C between calls */
#define LOOK_AHEAD 8

INLINE void fetch_subflow(const struct simulator *sim, const struct cell *cell) {
    const struct subflow *flow = sim->subflows[cell->subflow];
    if (flow) fetch_lines(flow, 6);
}

/* In stages: what an event names, what that points to, and the queue that it will join. */
INLINE void fetch_ahead(const struct simulator *sim) {
    const struct event *next = sim->events.open + sim->events.open_next;
    if (sim->events.open_count - sim->events.open_next <= 2 * LOOK_AHEAD) return;
    const struct event far = next[2 * LOOK_AHEAD], near = next[LOOK_AHEAD], due = next[3];
    if (sim->now < sim->decided_until) {
        /* A batch fetches what its hops need. */
        fetch_lines(cell_at(sim, subject_of(far) & -(kind_of(far) == REACHES_HOST)), 2);
        if (kind_of(near) == REACHES_HOST) fetch_subflow(sim, cell_at(sim, subject_of(near)));
        return;
    }
    const struct trails *trails = &sim->trails;
    if (kind_of(far) == FOLLOWS_TRAIL)
        __builtin_prefetch(step_at(trails, detail_of(far) + 1));
    else if (kind_of(far) <= REACHES_HOST)
        fetch_lines(cell_at(sim, subject_of(far)), 2);
    if (kind_of(near) == FOLLOWS_TRAIL)
        __builtin_prefetch(sim->links + step_at(trails, detail_of(near) + 1)->link);
    else if (kind_of(near) == REACHES_SWITCH)
        fetch_pipeline(&sim->switching, near);
    else if (kind_of(near) <= REACHES_HOST)
        fetch_subflow(sim, cell_at(sim, subject_of(near)));
    if (kind_of(due) == FOLLOWS_TRAIL) fetch_ring(sim, step_at(trails, detail_of(due) + 1)->link);
}

INLINE void handle(struct simulator *sim, struct event event) {
    if (kind_of(event) == REACHES_SWITCH)
        reach_switch(sim, event);
    else if (kind_of(event) == FOLLOWS_TRAIL)
        follow_trail(sim, event);
    else if (kind_of(event) == LEAVES_TRAIL)
        end_trail(sim, event);
    else if (kind_of(event) == REACHES_HOST)
        reach_host(sim, event, detail_of(event));
    else if (kind_of(event) == SCOUTS)
        scout(sim, event);
    else if (kind_of(event) == SWITCH_WAKES)
        switch_wakes(sim, event);
    else
        (kind_of(event) == SENDER_WAKES ? sender_wakes : timer_expires)(sim, subject_of(event));
}

/* It changes when a flow finishes, or is released by a trigger. */
INLINE u32 news_of(const struct workload *work) { return work->finished + work->released_tail; }

static double run(struct simulator *sim, double until, double patience, u32 *events_left) {
    struct workload *work = sim->work;
    sim->stop = ticks(until) < sim->reports_due ? ticks(until) : sim->reports_due;
    sim->patience = ticks(patience);
    while (work->finished < work->flow_count) {
        const u64 start = ticks(next_start(work));
        const u32 news = news_of(work);
        struct event event;
        while (news == news_of(work) &&
               next_event(&sim->events, start < sim->stop ? start : sim->stop, &event)) {
            sim->now = event.time;
            fetch_ahead(sim);
            handle(sim, event);
            if (unlikely(!--*events_left)) break;
        }
        if (sim->overflowed) return -1;
        if (news == news_of(work) && *events_left) {
            if (start > sim->stop)
                return (sim->now = sim->stop) == ticks(until) ? until : sim->now / SECOND;
            sim->now = start;
        }
        double due = sim->now >= start ? next_start(work) : -1;
        for (u32 flow; (flow = take_arrival(work, due)) != NONE;) start_flow(sim, flow);
        if (!*events_left) break;
    }
    return sim->now / SECOND;
}

double simulator_run(struct simulator *sim, double until, double patience) {
    for (u32 node = 0; node < sim->work->switch_count; node++)
        sim->trails.versions[node] = sim->switching.pipelines[node]->version;
    u32 events_left = EVENTS_PER_CALL;
    const double now = run(sim, until, patience, &events_left);
    dismiss_helpers(sim->batches);
    settle_counters(&sim->trails);
    review_trails(&sim->trails, EVENTS_PER_CALL - events_left, sim->work->host_count);
    return now;
}
