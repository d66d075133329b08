/* The graph of work without a network, for the bounds: each flow takes a time that is given. */
#include "fluid.h"

void walk_graph(struct workload *work, const double *seconds, double end) {
    struct workload landings = {.due = zeroed(work->flow_count + 1, sizeof(struct due))};
    for (;;) {
        const double start = next_start(work);
        const double landing = landings.due_count ? landings.due->time : INFINITY;
        if (!(fmin(start, landing) < end)) break;
        if (landing < start) {
            const struct flow_spec *flow = work->flows + landings.due->flow;
            const u32 index = take_due(&landings).flow;
            fire(work, flow->fires[0], landing, index);
            fire(work, flow->fires[1], landing, index);
            continue;
        }
        for (u32 flow; (flow = take_arrival(work, start)) != NONE;)
            add_due(&landings, (struct due){start + seconds[flow], flow});
    }
    free(landings.due);
}
