/* Making the switches, and what they have to tell Python. */
#include "switch/switches.h"

void switches_init(struct switches *switches, struct ports *ports, struct programs programs,
                   int orders_array) {
    const u32 count = ports->core->switch_count;
    *switches = (struct switches){.programs = programs,
                                  .core = ports->core,
                                  .ports = ports,
                                  .orders_array = orders_array,
                                  .reporting = zeroed(count, sizeof(struct event)),
                                  .is_reporting = zeroed(count, 1),
                                  .reports_due = NEVER};
    switches->programs.faults = ports->faults;
    switches->programs.least_frame = ports->core->least_frame;
    ports->egress = egress_of(switches);
    for (u32 n = 0; n < count; n++) programs.pipelines[n]->counts_misses = 0;
}

void switches_free(struct switches *switches) {
    free(switches->decisions);
    free(switches->probes);
    free(switches->reporting);
    free(switches->is_reporting);
}

void note_digest(struct switches *switches, u32 node) {
    struct core *core = switches->core;
    if (!switches->is_reporting[node])
        switches->reporting[switches->reporting_count++] = (struct event){core->now, node};
    switches->is_reporting[node] = 1;
    switches->reports_due = earlier(switches->reports_due, core->now + switches->patience);
    core->stop = earlier(core->stop, switches->reports_due);
}

void note_overflow(struct switches *switches) {
    switches->has_overflowed = 1;
    switches->core->stop = 0;
}

u32 take_reporting(struct switches *switches, struct event *into) {
    const u32 count = switches->reporting_count;
    for (u32 n = 0; n < count; n++)
        switches->is_reporting[subject_of(into[n] = switches->reporting[n])] = 0;
    switches->reporting_count = 0;
    switches->reports_due = NEVER;
    return count;
}
