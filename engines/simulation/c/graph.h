/* The graph of work: sends, receives and computation. Both simulators walk it with these calls.
 *
 * A send is a flow. It is posted at its start, or some computation after its trigger has fired
 * often enough, and a receive is what fires a trigger. Once it is posted, it starts as soon as the
 * message before it on its connection has left. A trigger may also be a step, which takes time and
 * fires others: see traffic/jobs/graph.py. */
#pragma once
#include <math.h>

#include "allocation.h"
#include "sizes.h"
#include "workload.h"

#define IS_STEP 0x80000000u

/* As in work.py. */
enum stage_flag { WAITS_FOR_CONNECTION = 1, IS_POSTED = 2 };

INLINE int is_due_first(struct due one, struct due other) {
    return one.time < other.time || (one.time == other.time && one.flow < other.flow);
}

static inline void add_due(struct workload *work, struct due due) {
    u32 at = work->due_count++;
    for (; at && is_due_first(due, work->due[(at - 1) / 2]); at = (at - 1) / 2)
        work->due[at] = work->due[(at - 1) / 2];
    work->due[at] = due;
}

static inline struct due take_due(struct workload *work) {
    struct due *heap = work->due, first = *heap, last = heap[--work->due_count];
    u32 at = 0;
    for (u32 child; (child = 2 * at + 1) < work->due_count; at = child) {
        child += child + 1 < work->due_count && is_due_first(heap[child + 1], heap[child]);
        if (!is_due_first(heap[child], last)) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
}

/* Moves `next_flow` past the flows that wait for a trigger. */
INLINE double next_by_clock(struct workload *work) {
    while (work->next_flow < work->flow_count && work->flows[work->next_flow].trigger)
        work->next_flow++;
    return work->next_flow < work->flow_count ? work->flows[work->next_flow].start : INFINITY;
}

INLINE double next_start(struct workload *work) {
    const double by_clock = next_by_clock(work);
    return work->due_count && work->due->time < by_clock ? work->due->time : by_clock;
}

/* The flows that wait for no more than so many firings of the trigger. */
static inline void release(struct workload *work, u32 trigger, u32 fired, double now) {
    for (u32 *next = work->next_waiting + trigger; *next < work->waiting_count; ++*next) {
        const u32 index = work->waiting[*next];
        const struct flow_spec *flow = work->flows + index;
        if (flow->trigger != trigger || flow->firings > fired) break;
        if (index < work->flow_count) add_due(work, (struct due){now + flow->compute, index});
    }
}

static inline void begin_step(struct workload *work, u32 index) {
    const struct step_spec *step = work->steps + index;
    struct step_outcome *outcome = work->step_outcomes + index;
    struct due *resource = work->resources + step->resource;
    if (resource->time > outcome->begin)
        outcome->begin = resource->time, outcome->cause = resource->flow;
    if (step->resource) *resource = (struct due){outcome->begin + step->seconds, IS_STEP | index};
    add_due(work, (struct due){outcome->begin + step->seconds + step->delay, IS_STEP | index});
}

/* The flow engine may fire a little out of order. */
static inline void fire(struct workload *work, u32 trigger, double now, u32 cause) {
    if (!trigger) return;
    const u32 fired = ++work->fired[trigger];
    if (!work->needed[trigger]) return release(work, trigger, fired, now);
    struct step_outcome *outcome = work->step_outcomes + trigger;
    if (now >= outcome->begin) outcome->begin = now, outcome->cause = cause;
    if (fired == work->needed[trigger]) begin_step(work, trigger);
}

static inline void end_step(struct workload *work, u32 index, double now) {
    work->step_outcomes[index].end = now;
    work->steps_left--;
    release(work, index, NONE, now);
    for (u32 n = work->first_successors[index]; n < work->first_successors[index + 1]; n++)
        fire(work, work->successors[n], now, IS_STEP | index);
}

INLINE int has_work_left(const struct workload *work) {
    return work->finished < work->flow_count || (work->steps_left && !work->is_draining);
}

/* A flow that can start by `now`, or NONE. Its outcome has the time at which it was posted. */
static inline u32 take_arrival(struct workload *work, double now) {
    for (double time; (time = next_start(work)) <= now;) {
        const u32 flow = time < next_by_clock(work) ? take_due(work).flow : work->next_flow++;
        if (flow & IS_STEP) {
            end_step(work, flow & ~IS_STEP, time);
            continue;
        }
        if (!(work->stages[flow] & IS_POSTED)) {
            if (work->is_draining) continue;
            work->stages[flow] |= IS_POSTED;
            work->outcomes[flow].start = time;
        }
        if (!(work->stages[flow] & WAITS_FOR_CONNECTION)) return flow;
    }
    return NONE;
}

INLINE int has_next_message(const struct workload *work, u32 index) {
    return work->next_messages[index] < work->flow_count;
}

/* Its last byte has been sent for the first time. */
INLINE void flow_has_left(struct workload *work, u32 index, double now) {
    if (!has_next_message(work, index)) return;
    const u32 next = work->next_messages[index];
    work->stages[next] &= ~WAITS_FOR_CONNECTION;
    if (work->stages[next] & IS_POSTED) add_due(work, (struct due){now, next});
}

INLINE void finish_flow(struct workload *work, u32 index, double now) {
    work->outcomes[index].finish = now;
    work->finished++;
}

/* Whether anything is left to happen on its last ACK. UDP has none. */
INLINE int awaits_last_ack(const struct workload *work, u32 index) {
    return !work->flows[index].rate && (work->ends_on_ack || work->flows[index].awaits_ack);
}

/* Its last byte has arrived. */
INLINE void flow_arrives(struct workload *work, u32 index, double now) {
    const struct flow_spec *flow = work->flows + index;
    if (flow->rate || !work->ends_on_ack) finish_flow(work, index, now);
    if (flow->rate || !flow->awaits_ack) fire(work, flow->fires[0], now, index);
    fire(work, flow->fires[1], now, index);
}

INLINE void flow_is_acknowledged(struct workload *work, u32 index, double now) {
    if (work->ends_on_ack) finish_flow(work, index, now);
    if (work->flows[index].awaits_ack) fire(work, work->flows[index].fires[0], now, index);
}

INLINE int is_marked(const struct workload *work, const struct flow_spec *flow, double sent) {
    if (!work->mark_dscp) return 0;
    if (work->mark_by_backlog && !flow->rate) return !flow->size || flow->size >= work->mark_bytes;
    return sent >= work->mark_bytes;
}
