/* When packets may take trails. */
#include "fast/fast.h"

void fast_init(struct fast *fast, struct switches *switches, process_function process_tracking) {
    *fast = (struct fast){.core = switches->core,
                          .switches = switches,
                          .trails.versions = zeroed(switches->core->switch_count, sizeof(u32)),
                          .trails.pause = process_tracking ? 0 : NONE,
                          .process_tracking = process_tracking};
    switches->ports->escort = (struct escort){take_off_trail, fast};
    for (int lane = 0; lane < 2; lane++)
        fast->core->lanes[lane]->unmask = unmask, fast->core->lanes[lane]->owner = fast;
}

void fast_free(struct fast *fast) { free_trails(&fast->trails); }

void fast_resume(struct fast *fast) {
    if (fast->trails.pause == NONE) return;
    for (u32 node = 0; node < fast->core->switch_count; node++)
        fast->trails.versions[node] = fast->switches->programs.pipelines[node]->version;
}

void fast_pause(struct fast *fast, u32 events_run, u32 host_count) {
    settle_counters(&fast->trails);
    review_trails(&fast->trails, events_run, host_count);
}
