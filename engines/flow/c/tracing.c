/* After each setting of the rates, records what has changed for the chosen flows and links. */
#include "fluid.h"
#include "recording.h"

struct flow_tracer {
    struct trace *trace;
    struct last_seen {
        double rate, paths;
        u32 bottleneck, is_known;
    } *flows;
    struct link_use {
        double load, recorded_load, fastest;
        u32 flows, first_flows[TRACE_SAMPLES + 1];
    } *links;
};

void simulator_trace(struct simulator *sim, struct trace *trace) {
    sim->tracer = zeroed(1, sizeof *sim->tracer);
    *sim->tracer =
        (struct flow_tracer){trace, zeroed(sim->work->flow_count, sizeof(struct last_seen)),
                             zeroed(sim->work->link_count, sizeof(struct link_use))};
}

void free_flow_tracer(struct flow_tracer *tracer) {
    if (tracer) free(tracer->flows), free(tracer->links);
    free(tracer);
}

static void tally_links(struct simulator *sim) {
    struct link_use *links = sim->tracer->links;
    for (u32 n = 0; n < sim->work->link_count; n++)
        links[n] = (struct link_use){.recorded_load = links[n].recorded_load};
    FOR_LIVE(flow)
    for (u32 n = 0; flow->phase == SENDING && n < flow->hop_count; n++) {
        struct link_use *link = links + flow->hops[n].link;
        link->load +=
            flow->rate * (flow->is_fixed ? passages_of(flow)[n].leaving : flow->hops[n].share);
        if (!flow->is_fixed) link->fastest = fmax(link->fastest, flow->rate);
        if (link->flows <= TRACE_SAMPLES) link->first_flows[link->flows] = flow->index;
        link->flows++;
    }
}

/* In a max-min fair sharing, it is a full link on which no flow is faster. */
static u32 bottleneck_of(const struct simulator *sim, const struct live_flow *flow) {
    u32 found = NONE;
    for (u32 n = 0; !flow->is_fixed && !flow->is_blocked && n < flow->hop_count; n++) {
        const u32 index = flow->hops[n].link;
        const struct link_use *link = sim->tracer->links + index;
        const double rate = sim->work->links[index].rate;
        if (!rate) return index;
        if (link->load >= rate * (1 - 1e-6) && flow->rate >= link->fastest * (1 - 1e-6) &&
            (found == NONE || link->flows > sim->tracer->links[found].flows))
            found = index;
    }
    return found;
}

static void record_paths(struct simulator *sim, const struct live_flow *flow) {
    double paths = 0;
    for (u32 n = 0; n < flow->hop_count; n++)
        paths += flow->hops[n].share * sqrt(2.0 + flow->hops[n].link);
    if (paths == sim->tracer->flows[flow->index].paths) return;
    sim->tracer->flows[flow->index].paths = paths;
    for (const struct hop *hop = flow->hops; hop < flow->hops + flow->hop_count; hop++) {
        struct trace_record *record =
            add_record(sim->tracer->trace, TRACE_HOP, sim->now, flow->index, hop->link);
        if (record) record->values[0] = hop->share;
    }
}

static void record_rate(struct simulator *sim, const struct live_flow *flow) {
    struct last_seen *last = sim->tracer->flows + flow->index;
    const u32 index = bottleneck_of(sim, flow);
    if (last->is_known && last->rate == flow->rate && last->bottleneck == index) return;
    *last = (struct last_seen){flow->rate, last->paths, index, 1};
    struct trace_record *record =
        add_record(sim->tracer->trace, TRACE_RATE, sim->now, flow->index, index);
    if (!record) return;
    record->values[0] = flow->rate;
    if (index == NONE) return;
    const struct link_use *link = sim->tracer->links + index;
    record->values[1] = sim->work->links[index].rate;
    record->depth = link->flows < UINT16_MAX ? link->flows : UINT16_MAX;
    for (u32 n = 0, kept = 0; n < link->flows && kept < TRACE_SAMPLES; n++)
        if (link->first_flows[n] != flow->index || link->flows == 1)
            record->ahead[kept++] = link->first_flows[n];
}

void record_rates(struct simulator *sim) {
    struct trace *trace = sim->tracer->trace;
    if (sim->now < trace->from || sim->now > trace->until) return;
    tally_links(sim);
    FOR_LIVE(flow)
    if (flow->phase == SENDING && trace->flows[flow->index])
        record_paths(sim, flow), record_rate(sim, flow);
    for (u32 n = 0; n < sim->work->link_count; n++) {
        struct link_use *link = sim->tracer->links + n;
        if (!trace->links[n] || link->load == link->recorded_load) continue;
        struct trace_record *record = add_record(trace, TRACE_LOAD, sim->now, NONE, n);
        if (record) record->values[0] = link->load;
        link->recorded_load = link->load;
    }
}
