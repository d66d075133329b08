/* Running a simulator, changing its links, and reading its results. */
#include "simulator/rooms.h"

static struct ports *ports_of(const struct simulator *sim, u32 link) {
    return &shard_at(sim, node_before(&sim->shards->ports, link))->ports;
}

static u64 reports_due(const struct simulator *sim) {
    u64 time = NEVER;
    FOR_EACH_SHARD(shard, sim) time = earlier(time, shard->switches.reports_due);
    return time;
}

/* Or 0. */
static int failure_of(const struct simulator *sim) {
    FOR_EACH_SHARD(shard, sim) {
        if (shard->switches.has_overflowed) return HEADERS_TOO_LONG;
        if (shard->hosts.has_bad_window) return BAD_WINDOW;
    }
    return 0;
}

double simulator_run(struct simulator *sim, double until) {
    if (failure_of(sim)) return failure_of(sim);
    struct shard *first = sim->shards;
    const u64 stop = earlier(ticks(until), reports_due(sim)), events_before = first->events_run;
    FOR_EACH_SHARD(shard, sim) shard->core.stop = stop;
    fast_resume(&first->fast);
    first->hosts.shortcut.is_open = !first->fast.trails.pause;
    const u64 now = run_windows(sim, stop);
    dismiss_helpers(sim);
    FOR_EACH_SHARD(shard, sim) settle_tallies(&shard->switches.tallies);
    fast_pause(&first->fast, first->events_run - events_before, sim->work->host_count);
    FOR_EACH_SHARD(shard, sim) shard->core.now = now;
    return failure_of(sim)
               ?: now == ticks(until) && has_work_left(sim->work) ? until
                                                                  : now / SECOND;
}

void simulator_set_rate(struct simulator *sim, u32 link, double rate) {
    set_link_rate(ports_of(sim, link), link, rate);
}

void simulator_set_loss(struct simulator *sim, u32 link, double share) {
    set_link_loss(ports_of(sim, link), link, share);
}

u32 simulator_start_probe(struct simulator *sim, u32 node, u32 port, const char *frame, u32 length,
                          double period) {
    return start_probe(&shard_at(sim, node)->switches, node, port, frame, length, ticks(period));
}

void simulator_stop_probe(struct simulator *sim, u32 node, u32 number) {
    shard_at(sim, node)->switches.probes[number].period = 0;
}

struct refusals simulator_refusals(struct simulator *sim) {
    struct refusals sum = {0};
    FOR_EACH_SHARD(shard, sim) {
        sum.too_long += shard->hosts.too_long, sum.unreadable_at_host += shard->hosts.unreadable;
        sum.lost_in_silence += shard->ports.lost_in_silence;
    }
    return sum;
}

struct incidents simulator_incidents(struct simulator *sim) {
    struct incidents sum = {0};
    FOR_EACH_SHARD(shard, sim) {
        sum.timeouts += shard->hosts.timeouts, sum.marks += shard->hosts.marks;
        sum.lost_on_dead_links += shard->ports.lost_on_dead_links;
    }
    return sum;
}

struct work_done simulator_work(struct simulator *sim) {
    return (struct work_done){sim->progress.events_run, sim->progress.events_in_a_row};
}

struct deadlock simulator_deadlock(struct simulator *sim, u32 *cycle) {
    const struct ports *ports[MOST_SHARDS];
    u64 since = 0, delivered_at = 0;
    FOR_EACH_SHARD(shard, sim) {
        ports[shard->core.shard] = &shard->ports;
        delivered_at = later(delivered_at, shard->hosts.delivered_at);
    }
    const u32 length = find_deadlock(ports, cycle);
    for (u32 n = 0; n < length; n++) since = later(since, ports[0]->pauses[cycle[n]].since);
    return (struct deadlock){length, since / SECOND, delivered_at / SECOND};
}

void simulator_report(struct simulator *sim) {
    const struct ports *ports = &sim->shards->ports;
    FOR_EACH_SHARD(shard, sim) report_messages(&shard->hosts);
    for (u32 n = 0; n < sim->work->link_count; n++) {
        const struct port_counts counts = count_port(ports, n);
        struct link_outcome *outcome = sim->work->link_outcomes + n;
        *outcome = (struct link_outcome){counts.packets,
                                         fmax(counts.bytes, outcome->bytes),
                                         counts.drops,
                                         counts.mean_depth,
                                         comes_from_host(ports, n) ? NAN : counts.peak_depth,
                                         counts.pauses,
                                         counts.paused_seconds};
    }
}

void simulator_restart_queue_statistics(struct simulator *sim) {
    restart_depth_counts(&sim->shards->ports);
}

static int compare_reports(const void *first, const void *second) {
    const struct event *one = first, *other = second;
    if (one->time != other->time) return one->time < other->time ? -1 : 1;
    return (one->what > other->what) - (one->what < other->what);
}

u32 simulator_take_reporting(struct simulator *sim, u32 *into) {
    if (sim->shards->core.now < reports_due(sim)) return 0;
    struct event *reports = resized(0, sim->work->switch_count * sizeof *reports);
    u32 count = 0;
    FOR_EACH_SHARD(shard, sim) count += take_reporting(&shard->switches, reports + count);
    qsort(reports, count, sizeof *reports, compare_reports);
    for (u32 n = 0; n < count; n++) into[n] = subject_of(reports[n]);
    free(reports);
    return count;
}
