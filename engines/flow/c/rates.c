/* Rates. Fixed-rate flows send regardless, and lose their part of what a link cannot carry. The
 * others share what is left max-min fairly, and those of a merged ring keep one pace. */
#include "fluid.h"

#define MOST_THINNING_ROUNDS 100

#define FOR_SENDING(flow, fixed)                                                                   \
    FOR_LIVE(flow) if (flow->phase == SENDING && flow->is_fixed == (fixed))
#define FOR_HOPS(hop, flow)                                                                        \
    for (struct hop *hop = flow->hops; hop < flow->hops + flow->hop_count; hop++)
#define PASSAGE(hop, flow) (passages_of(flow) + (hop - flow->hops))

static void join(struct simulator *sim, struct live_flow *flow) {
    const int is_elastic = flow->phase == SENDING && !flow->is_fixed && !flow->is_blocked;
    flow->member = is_elastic ? join_sharing(sim->sharing, flow->hops, flow->hop_count) : 0;
}

/* Once it has begun or ceased to send, or its paths have changed. */
void renew_share(struct simulator *sim, struct live_flow *flow) {
    if (flow->member) leave_sharing(sim->sharing, flow->member);
    join(sim, flow);
}

/* Gives the fixed-rate flows their rates. Returns the number of their links, in `touched`. */
static u32 touch_links(struct simulator *sim) {
    u32 touched = 0;
    sim->stamp++;
    sim->may_have_fixed = 0;
    FOR_LIVE(flow) {
        sim->may_have_fixed |= flow->is_fixed;
        if (flow->phase != SENDING || !flow->is_fixed) continue;
        fetch_later_hops(sim, flow);
        flow->rate = sim->work->flows[flow->index].rate;
        room_for(sim, touched, touched + flow->hop_count);
        FOR_HOPS(hop, flow) {
            struct link_work *link = sim->link_work + hop->link;
            if (link->stamp == sim->stamp) continue;
            *link = (struct link_work){
                .left = sim->work->links[hop->link].rate, .passing = 1, .stamp = sim->stamp};
            sim->touched[touched++] = hop->link;
        }
    }
    return touched;
}

static void follow_losses(struct simulator *sim, struct live_flow *flow) {
    flow->getting_through = 0;
    FOR_HOPS(hop, flow) {
        struct passage *passage = PASSAGE(hop, flow);
        const struct hop *parent = hop->parent == NONE ? 0 : flow->hops + hop->parent;
        passage->arriving =
            parent ? PASSAGE(parent, flow)->leaving * hop->share / parent->share : 1;
        passage->leaving = passage->arriving * sim->link_work[hop->link].passing;
        if (sim->work->links[hop->link].to ==
            sim->work->switch_count + sim->work->flows[flow->index].dst)
            flow->getting_through += passage->leaving;
    }
}

/* A link's losses lighten the links after it, so this takes a round for each hop. */
static void thin_fixed_flows(struct simulator *sim, u32 touched) {
    FOR_SENDING(flow, 1) count_sent(sim, flow);
    double change = 1;
    for (int round = 0; round < MOST_THINNING_ROUNDS && change > 1e-9; round++) {
        FOR_SENDING(flow, 1) {
            follow_losses(sim, flow);
            FOR_HOPS(hop, flow)
            sim->link_work[hop->link].offered += flow->rate * PASSAGE(hop, flow)->arriving;
        }
        change = 0;
        for (u32 n = 0; n < touched; n++) {
            struct link_work *link = sim->link_work + sim->touched[n];
            double passing = link->offered > link->left ? link->left / link->offered : 1;
            change = fmax(change, fabs(passing - link->passing));
            link->passing = passing;
            link->offered = 0;
        }
    }
    FOR_SENDING(flow, 1)
    FOR_HOPS(hop, flow) sim->link_work[hop->link].left -= flow->rate * PASSAGE(hop, flow)->leaving;
    /* The non-blocking switch holds what it cannot pass on, if that has an end. */
    if (sim->switches) return;
    FOR_SENDING(flow, 1) if (flow->size < INFINITY) {
        flow->rate *= flow->getting_through;
        flow->getting_through = 1;
    }
}

INLINE double step_bits(const struct simulator *sim, const struct live_flow *flow) {
    return 8.0 * sim->work->flows[flow->index].size / steps_of(sim, flow) / flow->payload_share;
}

#define FOR_PACED(flow) FOR_SENDING(flow, 0) if (flow->ring && flow->rate > 0)

/* A step's data must cross one hop before the next hop's can leave. So a ring's steps take the mean
 * time of its hops, each at the rate that it has just been given alone. This puts the rate at which
 * that lets a ring send into `paces`, and returns the number of rings. */
static u32 pace_rings(struct simulator *sim) {
    u32 count = 0, end = 0;
    sim->stamp++;
    room_for(sim, paces, sim->work->ring_count);
    room_for(sim, paced, sim->live_count);
    FOR_PACED(flow) {
        struct ring_work *ring = sim->rings + flow->ring;
        if (ring->stamp != sim->stamp) {
            *ring = (struct ring_work){.stamp = sim->stamp, .pace = count};
            sim->paces[count++] = (struct pace){0};
        }
        ring->step_bits = step_bits(sim, flow);
        /* The last step's delay is the flow's own. */
        ring->hop_seconds +=
            ring->step_bits / flow->rate + flow->one_way * (1 - 1.0 / steps_of(sim, flow));
        sim->paces[ring->pace].count++;
    }
    for (u32 n = 0; n < count; n++) sim->paces[n].first = end += sim->paces[n].count;
    FOR_PACED(flow) {
        const struct ring_work *ring = sim->rings + flow->ring;
        const struct ring_spec *spec = sim->work->rings + flow->ring;
        struct pace *pace = sim->paces + ring->pace;
        sim->paced[--pace->first] = flow->member;
        if (pace->rate) continue;
        const double mean = spec->network_share * ring->hop_seconds / pace->count;
        pace->rate = ring->step_bits / fmax(mean + spec->other_seconds, spec->least_seconds);
    }
    return count;
}

static void share_links(struct simulator *sim, u32 rings) {
    const double *rates = share_fairly(sim->sharing, sim->paces, rings, sim->paced);
    FOR_LIVE(flow) if (!flow->is_fixed) flow->rate = rates[flow->member];
}

void allocate_rates(struct simulator *sim) {
    if (clear_if_stale(sim->sharing)) {
        FOR_LIVE(flow) fetch_later_hops(sim, flow), join(sim, flow);
    }
    const u32 touched = sim->may_have_fixed ? touch_links(sim) : 0;
    const u32 *links = sim->touched;
    if (touched) thin_fixed_flows(sim, touched);
    for (u32 n = 0; n < touched; n++)
        set_capacity(sim->sharing, links[n], sim->link_work[links[n]].left);
    share_links(sim, 0);
    const u32 rings = sim->work->ring_count > 1 ? pace_rings(sim) : 0;
    if (rings) share_links(sim, rings);
    for (u32 n = 0; n < touched; n++)
        set_capacity(sim->sharing, links[n], sim->work->links[links[n]].rate);
    sim->rates_are_stale = sim->rates_are_unsafe = 0;
    if (sim->tracer) record_rates(sim);
}
