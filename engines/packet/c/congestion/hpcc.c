/* HPCC (Li et al., SIGCOMM 2019, algorithm 1). Each ACK tells how full every link of the path is,
 * and the rate is scaled so that the fullest would be at TARGET. */
#include "congestion.h"

#ifndef TARGET
#define TARGET 0.95
#endif
#ifndef STAGES
#define STAGES 0 /* round trips of additive increase, before the rate is scaled up */
#endif
#ifndef STEP
#define STEP 0.0004 /* of the link's rate, as is the next */
#endif
#define LEAST_SHARE 0.01

struct state {
    double use;       /* of the fullest link, with its queue: the paper's U */
    double reference; /* the rate as it was a round trip ago */
    uint32_t round_end, stage, hop_count;
    struct hop hops[MOST_HOPS];
};

static void set_rate(struct flow *flow, double rate) {
    flow->rate = fmin(fmax(rate, LEAST_SHARE * flow->link_rate), flow->link_rate);
    flow->window = flow->rate / 8 * flow->fabric->round_trip / flow->fabric->payload_bytes;
}

static void start(struct state *state, struct flow *flow) {
    state->use = 1;
    set_rate(flow, state->reference = flow->link_rate);
}

/* Whether it could. Two records say nothing if they are of different links, or out of order. */
static int measure_use(struct state *state, const struct flow *flow, const struct ack *ack) {
    const double round_trip = flow->fabric->round_trip;
    double most = 0, step = 0;
    for (uint32_t n = 0; n < ack->hop_count; n++) {
        const struct hop *hop = ack->hops + n, last = state->hops[n];
        const int is_same_link = n < state->hop_count && hop->link == last.link;
        if (is_same_link && hop->time <= last.time) continue;
        state->hops[n] = *hop;
        if (!is_same_link) continue;
        const double sending = (hop->bytes_sent - last.bytes_sent) / (hop->time - last.time);
        const double queue = fmin(hop->queue_bytes, last.queue_bytes);
        const double use = 8 * (sending + queue / round_trip) / hop->rate;
        if (use > most) most = use, step = fmin(hop->time - last.time, round_trip);
    }
    state->hop_count = ack->hop_count;
    state->use += step / round_trip * (most - state->use);
    return step > 0;
}

static void acknowledged(struct state *state, struct flow *flow, const struct ack *ack) {
    if (!state->hop_count) state->round_end = flow->next;
    if (!measure_use(state, flow, ack)) return;
    const int scales = state->use >= TARGET || state->stage >= STAGES;
    set_rate(flow, state->reference * (scales ? TARGET / state->use : 1) + STEP * flow->link_rate);
    if ((int32_t)(flow->oldest - state->round_end) <= 0) return;
    state->reference = flow->rate;
    state->stage = scales ? 0 : state->stage + 1;
    state->round_end = flow->next;
}

static void congested(struct state *state, struct flow *flow, const struct congestion *news) {}
