/* The clock goes on from window to window, until Python is due. */
#include "simulator/rooms.h"

#define EVENTS_PER_CALL 2000000  /* Python shows progress and hears Ctrl-C between calls */
#define LEAST_EVENTS_TO_SHARE 48 /* for each shard */
#define WINDOWS_PER_LOOK 8

INLINE int has_hosts(const struct shard *shard) {
    return shard->sim->divides_hosts || shard == shard->sim->shards;
}

static u64 soonest_slot_of(struct shard *shard) {
    const struct events *queues = shard->queues;
    const u64 time =
        earlier(shard->ports.first_mail, has_hosts(shard) ? next_flow_time(shard) : NEVER);
    return earlier(earlier(soonest_slot(queues), soonest_slot(queues + 1)),
                   time == NEVER ? NEVER : slot_of(queues, time));
}

static void give_answer(struct shard *shard) {
    struct answer *answer = &shard->answer;
    answer->soonest_slot = soonest_slot_of(shard), answer->stop = shard->core.stop;
    answer->events = shard->events_run - shard->events_told, shard->events_told = shard->events_run;
    answer->started = shard->hosts.started, shard->hosts.started = 0;
    answer->finished = shard->own_work.finished, shard->own_work.finished = 0;
}

void do_task(struct shard *shard, struct task task) {
    if (task.opens_mail) {
        shard->ports.outbox = shard->outboxes[task.parity];
        shard->ports.first_mail = NEVER;
        FOR_EACH_SHARD(sender, shard->sim)
            open_mail(&shard->ports, sender->outboxes[!task.parity] + shard->core.shard);
    }
    if (task.runs_hosts && has_hosts(shard)) run_hosts(shard, task.limit, NEVER);
    if (!task.runs_switches) return;
    run_switches(shard, task.limit);
    shard->core.now = task.limit;
    give_answer(shard);
}

static u32 finished_in_shards(const struct simulator *sim) {
    u32 count = 0;
    FOR_EACH_SHARD(shard, sim) count += shard->own_work.finished;
    return count;
}

/* Whether some flow under way, which the run awaits, cannot finish by then. */
static int outlasts(struct simulator *sim, u64 now, u64 time) {
    struct progress *progress = &sim->progress;
    u32 wanted = progress->given_up + 1;
    u64 looked = 0;
    FOR_EACH_SHARD(shard, sim) wanted -= count_lasting(&shard->hosts, time - now, wanted, &looked);
    /* So that looking never costs more than the events do. */
    progress->next_look = progress->events_run + looked;
    return !wanted;
}

/* No shard may run past the last flow's end, which it would hear of only after the window. */
static int may_end_by(struct simulator *sim, u64 now, u64 limit) {
    struct progress *progress = &sim->progress;
    const struct workload *work = sim->work;
    /* A flow that has yet to start takes longer than a window. */
    if (!work->is_draining && progress->started + progress->given_up < work->flow_count) return 0;
    const u64 ahead = limit + WINDOWS_PER_LOOK * sim->shards->core.least_crossing;
    if (sim->shard_count > 1 && limit > progress->lasts_until &&
        progress->events_run >= progress->next_look && outlasts(sim, now, ahead))
        progress->lasts_until = ahead;
    return limit > progress->lasts_until;
}

/* All the hosts run on this thread, in the order of time. Returns when they have stopped. */
static u64 run_hosts_in_step(struct simulator *sim, u64 limit) {
    if (!sim->divides_hosts)
        return run_hosts(sim->shards, limit, NEVER) ? limit : sim->shards->core.now;
    for (;;) {
        u64 times[MOST_SHARDS], first = NEVER;
        for (u32 n = 0; n < sim->shard_count; n++) {
            struct shard *shard = sim->shards + n;
            times[n] =
                earlier(next_time(shard->core.lanes[OF_HOSTS], limit), next_flow_time(shard));
            if (times[n] <= shard->core.stop) first = earlier(first, times[n]);
        }
        if (first > limit) return limit;
        for (u32 n = 0; n < sim->shard_count; n++)
            if (times[n] == first) run_hosts(sim->shards + n, first, NEVER);
        if (sim->work->finished + finished_in_shards(sim) == sim->work->flow_count) return first;
    }
}

/* Returns its end, which is sooner than `limit` if the run's is. */
static u64 run_window(struct simulator *sim, u64 now, u64 limit) {
    const u8 parity = sim->progress.parity ^= 1;
    const int is_busy = sim->progress.events_in_window >= LEAST_EVENTS_TO_SHARE * sim->shard_count;
    if (!may_end_by(sim, now, limit)) {
        do_everywhere(sim, (struct task){limit, 1, 1, 1, parity}, is_busy);
        return limit;
    }
    if (sim->shard_count > 1)
        do_everywhere(sim, (struct task){.opens_mail = 1, .parity = parity}, is_busy);
    limit = run_hosts_in_step(sim, limit);
    do_everywhere(sim, (struct task){limit, .runs_switches = 1}, is_busy);
    return limit;
}

/* Python may have changed the workload since the last call. */
static void deal_work(struct simulator *sim) {
    FOR_EACH_SHARD(shard, sim) {
        const u32 next_flow = later(shard->own_work.next_flow, sim->work->next_flow);
        shard->own_work = *sim->work;
        shard->own_work.next_flow = next_flow, shard->own_work.finished = 0;
    }
}

static u64 run_single_lane(struct shard *shard) {
    return run_hosts(shard, NEVER, EVENTS_PER_CALL) ? shard->core.stop : shard->core.now;
}

/* Returns the first slot in which anything may happen. A digest may have brought `stop` forward. */
static u64 take_answers(struct simulator *sim, u64 *stop) {
    struct progress *progress = &sim->progress;
    u64 slot = NEVER, events = 0, busiest = 0;
    FOR_EACH_SHARD(shard, sim) {
        const struct answer *answer = &shard->answer;
        slot = earlier(slot, answer->soonest_slot);
        *stop = earlier(*stop, answer->stop);
        events += answer->events, busiest = later(busiest, answer->events);
        progress->started += answer->started, sim->work->finished += answer->finished;
    }
    progress->events_run += events, progress->events_in_a_row += busiest;
    if (events) progress->events_in_window = events;
    return slot;
}

u64 run_windows(struct simulator *sim, u64 stop) {
    struct progress *progress = &sim->progress;
    const struct events *wheel = sim->shards->queues;
    if (!sim->slots_per_window) return run_single_lane(sim->shards);
    if (!progress->has_begun) progress->given_up = sim->work->finished, progress->has_begun = 1;
    if (sim->divides_hosts) deal_work(sim);
    progress->lasts_until = 0;
    const u64 last_event = progress->events_run + EVENTS_PER_CALL, width = sim->slots_per_window;
    u64 now = sim->shards->core.now;
    FOR_EACH_SHARD(shard, sim) give_answer(shard);
    u64 slot = take_answers(sim, &stop);
    while (has_work_left(sim->work)) {
        /* Windows lie on a grid, so that the calls end alike on any number of threads. */
        slot = later(earlier(slot, slot_of(wheel, stop)), slot_of(wheel, now));
        now =
            run_window(sim, now, earlier(slot_start(wheel, slot - slot % width + width) - 1, stop));
        slot = take_answers(sim, &stop);
        if (now >= stop || progress->events_run >= last_event) break;
    }
    return now;
}
