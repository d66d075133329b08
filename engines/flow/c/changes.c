/* Once Python has changed some switches, the flows that this may move take their paths again. */
#include "fluid.h"

/* A switch that learns may have to hear of a flow again, so then every change counts. */
static int may_move(const struct switch_state *state, u32 rack, int any_learns) {
    if (state->changed == ANYTHING || any_learns) return 1;
    return state->rack != rack &&
           (state->changed_racks[rack] || state->changed_groups >> group_to(state, rack) & 1);
}

static void mark_links(struct simulator *sim, u32 node, u8 mark) {
    const int32_t *links = sim->work->link_of + node * PORT_ROW;
    for (u32 port = 1; port <= PORTS; port++)
        if (links[port] >= 0) sim->leaves_changed[links[port]] = mark;
}

void retrace_changed(struct simulator *sim) {
    const struct workload *work = sim->work;
    int any_changed = 0, any_learns = 0;
    for (u32 node = 0; sim->switches && node < work->switch_count; node++) {
        any_learns |= sim->switches[node].learn;
        if (!sim->switches[node].changed) continue;
        any_changed = 1;
        sim->versions[node]++;
        mark_links(sim, node, 1);
    }
    if (!any_changed) return;
    FOR_LIVE(flow) {
        fetch_later_hops(sim, flow);
        int is_stale = flow->is_blocked;
        for (u32 n = 1; n < flow->hop_count && !is_stale; n++) {
            const u32 link = flow->hops[n].link;
            if (!sim->leaves_changed[link]) continue;
            sim->rates_are_unsafe |= flow->phase == SENDING;
            count_sent(sim, flow); /* as `trace` would, so that the counters round alike */
            is_stale = may_move(sim->switches + work->links[link].from, flow->to_rack, any_learns);
        }
        if (is_stale) trace(sim, flow);
    }
    for (u32 node = 0; node < work->switch_count; node++) {
        struct switch_state *state = sim->switches + node;
        if (!state->changed) continue;
        state->changed = state->changed_groups = 0;
        memset(state->changed_racks, 0, state->rack_count);
        mark_links(sim, node, 0);
    }
}
