/* Choosing between the shortcuts. */
#include "fast/fast.h"

#define LINKS_AHEAD                                                                                \
    6 /* decisions, for which the link is fetched; and its queue, for half as many */

void fast_init(struct fast *fast, struct switches *switches, process_function process_tracking,
               u64 least_crossing) {
    /* Trimming changes headers, and a trail's are out of date. */
    const int has_trails = process_tracking && !switches->ports->policy.trims;
    *fast = (struct fast){.core = switches->core,
                          .switches = switches,
                          .trails.versions = zeroed(switches->core->switch_count, sizeof(u32)),
                          .trails.pause = has_trails ? 0 : NONE,
                          .process_tracking = process_tracking,
                          .least_crossing = process_tracking ? least_crossing : 0};
    switches->ports->escort = (struct escort){take_off_trail, fast};
    fast->core->events.unmask = unmask;
    fast->core->events.owner = fast;
}

void fast_free(struct fast *fast) {
    free_trails(&fast->trails);
    free_batches(fast->batches);
}

int wants_batches(const struct fast *fast) {
    return !fast->batches && fast->least_crossing && fast->trails.pause;
}

void allow_batches(struct fast *fast, interleaving_function interleave, u32 threads) {
    fast->batches = new_batches(&fast->switches->programs, interleave, fast->least_crossing,
                                earlier(threads, MOST_THREADS));
    fast->core->cells.before_moving = await_helpers;
    fast->core->cells.reader = fast->batches;
}

void fast_resume(struct fast *fast) {
    for (u32 node = 0; node < fast->core->switch_count; node++)
        fast->trails.versions[node] = fast->switches->programs.pipelines[node]->version;
}

void fast_pause(struct fast *fast, u32 events_run, u32 host_count) {
    if (fast->batches) dismiss_helpers(fast->batches);
    settle_counters(&fast->trails);
    review_trails(&fast->trails, events_run, host_count);
}

__attribute__((noinline)) void reach_switch_alone(struct fast *fast, struct event hop) {
    fast->trails.hops_without++;
    reach_switch(fast->switches, hop);
}

HOT void reach_switch_quickly(struct fast *fast, struct event hop) {
    if (hop.time >= fast->decided_until) {
        if (fast->batches && fast->trails.pause && !fast->trails.travellers)
            fast->decided_until = start_batch(fast->batches, fast->switches, hop);
        if (hop.time >= fast->decided_until) {
            reach_switch_alone(fast, hop);
            return;
        }
    }
    const struct ports *ports = fast->switches->ports;
    const struct cursor *cursor = take_decision(fast->batches, hop);
    if (cursor->known - cursor->next > LINKS_AHEAD) {
        const int32_t soon = cursor->next[LINKS_AHEAD / 2].link;
        __builtin_prefetch(ports->links + cursor->next[LINKS_AHEAD].link);
        if (likely(soon >= 0)) fetch_queue(ports, soon);
    }
    carry_out(fast->switches, hop, cursor->next[-1]);
}
