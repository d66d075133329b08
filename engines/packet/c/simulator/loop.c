/* The loop that runs the events. */
#include "simulator/rooms.h"

#define EVENTS_PER_CALL 2000000 /* Python shows progress and hears Ctrl-C between calls */
#define LOOK_AHEAD 8
#define MOST_LINKS_IN_CACHE 500 /* a fabric so small gains nothing from fetching ahead */

INLINE int is_among(struct event event, u32 kinds) { return kinds >> kind_of(event) & 1; }

#define TO_A_HOST (1 << REACHES_HOST | 1 << LEAVES_TRAIL)
#define FOR_AN_END (TO_A_HOST | 1 << TURN_COMES | 1 << SOURCE_WAKES)

INLINE u32 end_of(const struct simulator *sim, struct event event) {
    return is_among(event, TO_A_HOST) ? cell_of(&sim->core, event)->end : subject_of(event);
}

/* In stages: what an event names, what that points to, and the queue that it will join. */
INLINE void fetch_ahead(const struct simulator *sim) {
    const struct events *events = &sim->core.events;
    const struct event *next = events->open + events->open_next;
    if (events->open_count - events->open_next <= 2 * LOOK_AHEAD) return;
    const struct event far = next[2 * LOOK_AHEAD], near = next[LOOK_AHEAD], due = next[3];
    const struct trails *trails = &sim->fast.trails;
    /* A batch fetches what its hops need. */
    const int is_batched = sim->core.now < sim->fast.decided_until;
    const u32 with_cells = TO_A_HOST | !is_batched << REACHES_SWITCH;
    if (kind_of(far) == FOLLOWS_TRAIL)
        __builtin_prefetch(step_at(trails, detail_of(far) + 1));
    else
        fetch_lines(sim->core.cells.all + (subject_of(far) & -is_among(far, with_cells)), 2);
    if (kind_of(near) == FOLLOWS_TRAIL)
        __builtin_prefetch(sim->ports.links + step_at(trails, detail_of(near) + 1)->link);
    else if (is_among(near, FOR_AN_END))
        fetch_end(&sim->hosts, end_of(sim, near));
    else if (!is_batched && kind_of(near) == REACHES_SWITCH)
        fetch_pipeline(&sim->switches.programs, near);
    else if (kind_of(near) == LINK_IS_FREE)
        fetch_line(&sim->ports, subject_of(near));
    if (kind_of(due) == FOLLOWS_TRAIL)
        fetch_queue(&sim->ports, step_at(trails, detail_of(due) + 1)->link);
    else if (is_among(due, FOR_AN_END))
        fetch_behind_end(&sim->hosts, end_of(sim, due));
    else if (kind_of(due) == LINK_IS_FREE)
        fetch_head(&sim->ports, subject_of(due));
}

static void obey_pause(struct simulator *sim, u32 link, int is_paused) {
    change_pause(&sim->ports, link, is_paused);
    if (!is_paused) resume_nic(&sim->hosts, link);
}

/* The commonest come first, since a jump through a table is guessed wrong more often. */
INLINE void handle(struct simulator *sim, struct event event) {
    const enum event_kind kind = kind_of(event);
    if (kind == REACHES_SWITCH)
        reach_switch_quickly(&sim->fast, event);
    else if (kind == FOLLOWS_TRAIL)
        follow_trail(&sim->fast, event);
    else if (kind == REACHES_HOST || kind == LEAVES_TRAIL)
        reach_host(&sim->hosts, kind == LEAVES_TRAIL ? end_trail(&sim->fast, event) : event);
    else if (kind == LINK_IS_FREE)
        serve_line(&sim->ports, subject_of(event));
    else if (kind == TURN_COMES)
        turn_comes(&sim->hosts, subject_of(event));
    else if (kind == SOURCE_WAKES)
        source_wakes(&sim->hosts, subject_of(event));
    else if (kind == TIMER_EXPIRES)
        timer_expires(&sim->hosts, subject_of(event));
    else if (kind == SINK_CLOSES)
        close_end(&sim->hosts, subject_of(event));
    else if (kind == SCOUTS)
        scout(&sim->fast, event);
    else if (kind == PROBE_IS_DUE)
        send_probe(&sim->switches, subject_of(event));
    else if (kind == HOLD_ENDS)
        hold_ends(&sim->ports, subject_of(event), detail_of(event));
    else
        obey_pause(sim, subject_of(event), detail_of(event));
}

/* It changes when a flow finishes, or another comes due. */
INLINE u32 news_of(const struct workload *work) { return work->finished + work->due_count; }

static double run(struct simulator *sim, double until, u32 *events_left) {
    struct core *core = &sim->core;
    struct workload *work = sim->work;
    const int is_large = work->link_count > MOST_LINKS_IN_CACHE;
    while (has_work_left(work)) {
        const double due = next_start(work);
        const u64 start = later(ticks(due), core->now);
        const u32 news = news_of(work);
        struct event event;
        while (news == news_of(work) &&
               next_event(&core->events, earlier(start, core->stop), &event)) {
            core->now = event.time;
            if (is_large) fetch_ahead(sim);
            handle(sim, event);
            if (unlikely(!--*events_left)) break;
        }
        if (sim->switches.has_overflowed) return HEADERS_TOO_LONG;
        if (sim->hosts.has_bad_window) return BAD_WINDOW;
        if (!*events_left) break;
        if (news != news_of(work)) continue;
        if (start > core->stop)
            return (core->now = core->stop) == ticks(until) ? until : core->now / SECOND;
        /* Flows start after all the events of their time, whichever of those released them. */
        core->now = start;
        for (u32 flow; (flow = take_arrival(work, due)) != NONE;) start_message(&sim->hosts, flow);
    }
    return core->now / SECOND;
}

double simulator_run(struct simulator *sim, double until, double patience) {
    if (sim->hosts.has_bad_window) return BAD_WINDOW;
    sim->core.stop = earlier(ticks(until), sim->switches.reports_due);
    sim->switches.patience = ticks(patience);
    fast_resume(&sim->fast);
    u32 events_left = EVENTS_PER_CALL;
    const double now = run(sim, until, &events_left);
    fast_pause(&sim->fast, EVENTS_PER_CALL - events_left, sim->work->host_count);
    return now;
}
