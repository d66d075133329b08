/* The loops that run one shard's events. */
#include "simulator/rooms.h"

#define LOOK_AHEAD 8
#define MOST_LINKS_IN_CACHE 500 /* a fabric so small gains nothing from fetching ahead */

#define TO_A_HOST (1 << REACHES_HOST | 1 << LEAVES_TRAIL)

INLINE u32 end_of(const struct shard *shard, struct event event) {
    return is_among(event, TO_A_HOST) ? cell_of(&shard->core, event)->end : subject_of(event);
}

/* Memory is fetched in stages: what an event names, what that points to, and so on. */
enum stage { FAR, NEAR, DUE };

INLINE void fetch_for_switch(const struct shard *shard, struct event event, enum stage stage) {
    const struct trails *trails = &shard->fast.trails;
    if (likely(kind_of(event) == REACHES_SWITCH)) {
        const struct programs *programs = &shard->switches.programs;
        struct cell *cell = cell_of(&shard->core, event);
        if (stage == FAR) __builtin_prefetch(cell, 1), fetch_pipeline(programs, event);
        if (stage == NEAR) fetch_tables(programs, event, cell);
    } else if (kind_of(event) == FOLLOWS_TRAIL) {
        const struct step *step = step_at(trails, detail_of(event) + 1);
        if (stage == FAR) __builtin_prefetch(step);
        if (stage == NEAR) __builtin_prefetch(shard->ports.links + step->link);
    } else if (kind_of(event) == LINK_IS_FREE) {
        if (stage == FAR) fetch_line(&shard->ports, subject_of(event));
        if (stage == NEAR) fetch_head(&shard->ports, subject_of(event));
    }
}

INLINE void fetch_for_host(const struct shard *shard, struct event event, enum stage stage) {
    if (unlikely(!is_among(event, TO_A_HOST | 1 << TURN_COMES | 1 << SOURCE_WAKES)))
        fetch_for_switch(shard, event, stage);
    else if (stage == FAR)
        fetch_lines(shard->core.cells.all + (subject_of(event) & -is_among(event, TO_A_HOST)), 2);
    else if (stage == NEAR)
        fetch_end(&shard->hosts, end_of(shard, event),
                  is_among(event, TO_A_HOST) ? cell_of(&shard->core, event) : 0);
    else
        fetch_behind_end(&shard->hosts, end_of(shard, event));
}

INLINE void fetch_ahead(const struct shard *shard, const struct events *queue, enum lane lane) {
    const struct event *next = queue->open + queue->open_next;
    const u32 left = queue->open_count - queue->open_next;
    if (lane == OF_SWITCHES) {
        if (unlikely(left <= 2 * LOOK_AHEAD)) return;
        fetch_for_switch(shard, next[2 * LOOK_AHEAD], FAR);
        fetch_for_switch(shard, next[LOOK_AHEAD], NEAR);
        return;
    }
    if (left > LOOK_AHEAD) fetch_for_host(shard, next[LOOK_AHEAD], FAR);
    if (left > LOOK_AHEAD / 2) fetch_for_host(shard, next[LOOK_AHEAD / 2], NEAR);
    if (left > LOOK_AHEAD / 4) fetch_for_host(shard, next[LOOK_AHEAD / 4], DUE);
}

/* The commonest come first, since a jump through a table is guessed wrong more often. */
INLINE void handle_at_switch(struct shard *shard, struct event event) {
    const enum event_kind kind = kind_of(event);
    if (kind == REACHES_SWITCH)
        shard->fast.trails.hops_without++, reach_switch(&shard->switches, event);
    else if (kind == FOLLOWS_TRAIL)
        follow_trail(&shard->fast, event);
    else if (kind == LINK_IS_FREE)
        serve_line(&shard->ports, subject_of(event));
    else if (kind == SCOUTS)
        scout(&shard->fast, event);
    else if (kind == PROBE_IS_DUE)
        send_probe(&shard->switches, subject_of(event));
    else if (kind == HOLD_ENDS)
        hold_ends(&shard->ports, subject_of(event), detail_of(event));
    else
        change_pause(&shard->ports, subject_of(event), detail_of(event));
}

INLINE void handle(struct shard *shard, struct event event) {
    const enum event_kind kind = kind_of(event);
    struct hosts *hosts = &shard->hosts;
    if (!is_among(event, AT_A_HOST)) {
        handle_at_switch(shard, event);
    } else if (is_among(event, TO_A_HOST)) {
        reach_host(hosts, kind == LEAVES_TRAIL ? end_trail(&shard->fast, event) : event);
    } else if (kind == TURN_COMES) {
        turn_comes(hosts, subject_of(event));
    } else if (kind == SOURCE_WAKES) {
        source_wakes(hosts, subject_of(event));
    } else if (kind == TIMER_EXPIRES) {
        timer_expires(hosts, subject_of(event));
    } else if (kind == SINK_CLOSES) {
        close_end(hosts, subject_of(event));
    } else {
        change_pause(&shard->ports, subject_of(event), detail_of(event));
        if (!detail_of(event)) resume_nic(hosts, subject_of(event));
    }
}

/* Trails mix other runs of a program among the hops. */
INLINE int is_off_trails(const struct shard *shard) {
    return shard->fast.trails.pause && !shard->fast.trails.travellers;
}

INLINE int decides_ahead(const struct shard *shard) {
    const struct switches *switches = &shard->switches;
    return switches->programs.stage == WHOLE && switches->orders_array < 0 &&
           !switches->probe_count && has_fifos(&shard->ports) && is_off_trails(shard);
}

/* The hops that come next. Returns how many. */
static u32 run_batch(struct shard *shard, u64 limit) {
    struct events *queue = shard->core.lanes[OF_SWITCHES];
    const struct event *first = queue->open + queue->open_next;
    const u32 count = count_next(queue, limit);
    decide_ahead(&shard->switches, first, count);
    carry_out_all(&shard->switches, first, count);
    queue->open_next += count;
    return count;
}

void run_switches(struct shard *shard, u64 limit) {
    struct core *core = &shard->core;
    struct events *queue = core->lanes[OF_SWITCHES];
    const int is_large = shard->ports.link_count > MOST_LINKS_IN_CACHE;
    u64 count = 0;
    const int is_batched = decides_ahead(shard);
    const int has_rounds = is_large && shard->ports.lines && is_off_trails(shard);
    for (struct event event;; count++) {
        while (is_batched && open_whole_slot(queue, limit)) {
            sort_by_switch(queue, core->switch_count);
            count += run_batch(shard, limit);
        }
        while (has_rounds && core->stop && open_whole_slot(queue, limit))
            count += run_in_rounds(&shard->switches, queue);
        if (!next_event(queue, limit, &event)) break;
        core->now = event.time;
        if (is_large && !is_batched) fetch_ahead(shard, queue, OF_SWITCHES);
        handle_at_switch(shard, event);
        if (is_batched) count += run_batch(shard, limit);
        if (unlikely(!core->stop)) break;
    }
    shard->events_run += count;
}

/* Divided hosts have only flows that start by the clock. */
static struct workload *without_others_flows(struct shard *shard) {
    struct workload *work = shard->hosts.work;
    while (shard->sim->divides_hosts && work->next_flow < work->flow_count &&
           !is_ours(&shard->core, node_of_host(&shard->hosts, work->flows[work->next_flow].src)))
        work->next_flow++;
    return work;
}

u64 next_flow_time(struct shard *shard) {
    const double due = next_start(without_others_flows(shard));
    return due < INFINITY ? later(ticks(due), shard->core.now) : NEVER;
}

/* It changes when a flow finishes, or another comes due. */
INLINE u32 news_of(const struct workload *work) { return work->finished + work->due_count; }

int run_hosts(struct shard *shard, u64 limit, u64 most_events) {
    struct core *core = &shard->core;
    struct events *queue = core->lanes[OF_HOSTS];
    struct workload *work = shard->hosts.work;
    const int is_large = shard->ports.link_count > MOST_LINKS_IN_CACHE;
    for (;;) {
        /* The last flow's end is the run's, but the other events of that moment still happen. */
        const int is_over = !has_work_left(work);
        const u64 start = is_over ? NEVER : next_flow_time(shard);
        const u64 until = is_over ? core->now : earlier(start, limit);
        const u32 news = news_of(work);
        struct event event;
        while (news == news_of(work) && next_event(queue, earlier(until, core->stop), &event)) {
            core->now = event.time;
            if (is_large) fetch_ahead(shard, queue, OF_HOSTS);
            handle(shard, event);
            shard->events_run++;
            if (unlikely(!--most_events)) return 0;
        }
        if (news != news_of(work)) continue;
        if (start > earlier(limit, core->stop)) return !is_over;
        /* Flows start after all the events of their time, whichever of those released them. */
        core->now = start;
        const double due = next_start(work);
        for (u32 flow; (flow = take_arrival(without_others_flows(shard), due)) != NONE;)
            start_message(&shard->hosts, flow);
    }
}
