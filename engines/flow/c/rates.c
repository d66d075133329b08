/* Rates. Fixed-rate flows send regardless, and lose their part of what a link cannot carry. The
 * others share what is left max-min fairly, and those of a merged ring keep one pace. */
#include "fluid.h"

#define MOST_THINNING_ROUNDS 100
#define UNSET (-1.0)
#define UNPACED (NONE - 1)

struct bottleneck {
    double share;
    u32 link; /* or past the links, a ring whose own pace is the limit */
};

#define FOR_SENDING(flow, fixed)                                                                   \
    for (struct live_flow *flow = sim->live; flow < sim->live + sim->live_count; flow++)           \
        if (flow->phase == SENDING && flow->is_fixed == (fixed))
#define FOR_HOPS(hop, flow)                                                                        \
    for (struct hop *hop = flow->hops; hop < flow->hops + flow->hop_count; hop++)
#define PASSAGE(hop, flow) (passages_of(flow) + (hop - flow->hops))

static u32 touch_links(struct simulator *sim, u32 *crossings, int *any_fixed) {
    u32 touched = 0;
    sim->stamp++;
    for (struct live_flow *flow = sim->live; flow < sim->live + sim->live_count; flow++) {
        fetch_later_hops(sim, flow);
        if (flow->phase != SENDING) continue;
        const int elastic = !flow->is_fixed && !flow->is_blocked;
        *any_fixed |= flow->is_fixed;
        *crossings += elastic * flow->hop_count;
        flow->rate = elastic ? UNSET : flow->is_fixed ? sim->work->flows[flow->index].rate : 0;
        room_for(sim, touched, touched + flow->hop_count);
        FOR_HOPS(hop, flow) {
            struct link_work *link = sim->link_work + hop->link;
            if (link->stamp != sim->stamp) {
                *link = (struct link_work){
                    .left = sim->work->links[hop->link].rate, .passing = 1, .stamp = sim->stamp};
                sim->touched[touched++] = hop->link;
            }
            link->count += elastic;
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
            sim->link_work[hop->link].weight += flow->rate * PASSAGE(hop, flow)->arriving;
        }
        change = 0;
        for (u32 n = 0; n < touched; n++) {
            struct link_work *link = sim->link_work + sim->touched[n];
            double passing = link->weight > link->left ? link->left / link->weight : 1;
            change = fmax(change, fabs(passing - link->passing));
            link->passing = passing;
            link->weight = 0;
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

static void sift_down(struct bottleneck *heap, u32 count, u32 at) {
    struct bottleneck moved = heap[at];
    for (u32 child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child + 1].share < heap[child].share;
        if (heap[child].share >= moved.share) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

INLINE double fair_share(const struct link_work *link) {
    return link->left > 1e-3 ? link->left / link->weight : 0;
}

static u32 settle(struct simulator *sim, struct live_flow *flow, double share) {
    if (flow->rate != UNSET) return 0;
    flow->rate = share;
    FOR_HOPS(hop, flow) {
        struct link_work *crossed = sim->link_work + hop->link;
        crossed->left -= share * hop->share;
        crossed->weight -= hop->share;
        crossed->count--;
    }
    return 1;
}

static u32 settle_ring(struct simulator *sim, u32 ring, double share) {
    u32 settled = 0;
    for (u32 n = sim->rings[ring].first; n != NONE; n = sim->live[n].next_in_ring)
        settled += settle(sim, sim->live + n, share);
    return settled;
}

INLINE double step_bits(const struct simulator *sim, const struct live_flow *flow) {
    return 8.0 * sim->work->flows[flow->index].size / steps_of(sim, flow) / flow->payload_share;
}

/* A step's data must cross one hop before the next hop's can leave. So a ring's steps take the mean
 * time of its hops, each at the rate that it has just been given alone. This puts the rate at which
 * that lets a ring send into the heap, and returns the number of rings. */
static u32 pace_rings(struct simulator *sim) {
    u32 count = 0;
    room_for(sim, heap, sim->work->ring_count);
    FOR_SENDING(flow, 0) if (flow->ring && flow->rate > 0) {
        struct ring_work *ring = sim->rings + flow->ring;
        if (ring->stamp != sim->stamp) {
            *ring = (struct ring_work){.stamp = sim->stamp, .first = NONE};
            sim->heap[count++].link = sim->work->link_count + flow->ring;
        }
        /* The last step's delay is the flow's own. */
        ring->hop_seconds +=
            step_bits(sim, flow) / flow->rate + flow->one_way * (1 - 1.0 / steps_of(sim, flow));
        ring->count++;
        flow->next_in_ring = ring->first;
        ring->first = flow - sim->live;
    }
    else {
        flow->next_in_ring = UNPACED;
    }
    for (struct bottleneck *pace = sim->heap; pace < sim->heap + count; pace++) {
        const struct ring_work *ring = sim->rings + (pace->link - sim->work->link_count);
        const struct ring_spec *spec = sim->work->rings + (pace->link - sim->work->link_count);
        const double mean = spec->network_share * ring->hop_seconds / ring->count;
        pace->share = step_bits(sim, sim->live + ring->first) /
                      fmax(mean + spec->other_seconds, spec->least_seconds);
    }
    return count;
}

/* Water-filling. Shares only rise as flows settle, so a link's place in the heap is put right
 * when it comes to the top. */
static void fill(struct simulator *sim, u32 touched, u32 crossings, u32 rings) {
    room_for(sim, crossing, crossings);
    room_for(sim, heap, touched + rings);
    u32 end = 0, count = rings, unsettled = 0;
    for (u32 n = 0; n < touched; n++) {
        struct link_work *link = sim->link_work + sim->touched[n];
        link->first = end += link->count;
    }
    FOR_SENDING(flow, 0) if (flow->rate == UNSET) {
        fetch_later_hops(sim, flow);
        unsettled++;
        FOR_HOPS(hop, flow) {
            struct link_work *link = sim->link_work + hop->link;
            link->weight += hop->share;
            sim->crossing[--link->first] = flow - sim->live;
        }
    }
    for (u32 n = 0; n < touched; n++) {
        const struct link_work *link = sim->link_work + sim->touched[n];
        if (link->count)
            sim->heap[count++] = (struct bottleneck){fair_share(link), sim->touched[n]};
    }
    for (u32 n = count / 2; n--;) sift_down(sim->heap, count, n);
    while (unsettled) {
        struct bottleneck *top = sim->heap;
        if (top->link >= sim->work->link_count) {
            unsettled -= settle_ring(sim, top->link - sim->work->link_count, top->share);
            *top = sim->heap[--count];
            sift_down(sim->heap, count, 0);
            continue;
        }
        struct link_work *link = sim->link_work + top->link;
        const double share = link->count ? fair_share(link) : 0;
        if (share > top->share * (1 + 1e-12)) {
            top->share = share;
            sift_down(sim->heap, count, 0);
            continue;
        }
        for (const u32 *crossing = sim->crossing + link->first; link->count; crossing++) {
            if (crossing + 8 < sim->crossing + crossings) {
                __builtin_prefetch(&sim->live[crossing[8]].rate);
                __builtin_prefetch(&sim->live[crossing[8]].hops);
                __builtin_prefetch(sim->live[crossing[4]].hops);
            }
            struct live_flow *flow = sim->live + *crossing;
            if (flow->rate != UNSET) continue;
            unsettled -= rings && flow->next_in_ring != UNPACED
                             ? settle_ring(sim, flow->ring, share)
                             : settle(sim, flow, share);
        }
        *top = sim->heap[--count];
        sift_down(sim->heap, count, 0);
    }
}

static void share_links(struct simulator *sim, u32 rings) {
    u32 crossings = 0;
    int any_fixed = 0;
    const u32 touched = touch_links(sim, &crossings, &any_fixed);
    if (any_fixed) thin_fixed_flows(sim, touched);
    fill(sim, touched, crossings, rings);
}

void allocate_rates(struct simulator *sim) {
    share_links(sim, 0);
    const u32 rings = sim->work->ring_count > 1 ? pace_rings(sim) : 0;
    if (rings) share_links(sim, rings);
    sim->rates_are_stale = sim->rates_are_unsafe = 0;
    if (sim->tracer) record_rates(sim);
}
