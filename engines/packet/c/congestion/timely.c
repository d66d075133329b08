/* TIMELY (Mittal et al., SIGCOMM 2015, algorithm 1). Once in a round trip, the rate follows that
 * round trip's length, or between LOW and HIGH, how fast it is growing.
 *
 * The defaults are for a round trip of 8 us. engines/roce.py fits them to the fabric. */
#include "congestion.h"

#ifndef LOW
#define LOW 50e-6
#endif
#ifndef HIGH
#define HIGH 500e-6
#endif
#ifndef GRADIENT_UNIT
#define GRADIENT_UNIT 20e-6
#endif
#ifndef STEP
#define STEP 0.001 /* of the link's rate, as are the next two */
#endif
#ifndef FAST_STEP
#define FAST_STEP 0.005
#endif
#define LEAST_SHARE 0.01
#define NEW_WEIGHT 0.875
#define CUT_GAIN 0.8
#define RISES_BEFORE_HASTE 5

struct state {
    double last_round_trip, growth;
    uint32_t round_end, rises;
};

static void start(struct state *state, struct flow *flow) {
    flow->window = INFINITY;
    flow->rate = flow->link_rate;
}

static void follow(struct state *state, struct flow *flow, double round_trip) {
    state->growth += NEW_WEIGHT * (round_trip - state->last_round_trip - state->growth);
    const double excess = round_trip > HIGH ? 1 - HIGH / round_trip : state->growth / GRADIENT_UNIT;
    if (round_trip < LOW || excess <= 0) {
        const double step = state->rises++ < RISES_BEFORE_HASTE ? STEP : FAST_STEP;
        flow->rate = fmin(flow->rate + step * flow->link_rate, flow->link_rate);
    } else {
        flow->rate = fmax(flow->rate * (1 - CUT_GAIN * excess), LEAST_SHARE * flow->link_rate);
        state->rises = 0;
    }
}

static void acknowledged(struct state *state, struct flow *flow, const struct ack *ack) {
    if ((int32_t)(flow->oldest - state->round_end) <= 0) return;
    if (state->last_round_trip) follow(state, flow, ack->round_trip);
    state->last_round_trip = ack->round_trip;
    state->round_end = flow->next;
}

static void congested(struct state *state, struct flow *flow, const struct congestion *news) {}
