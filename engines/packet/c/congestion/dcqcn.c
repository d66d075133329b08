/* DCQCN (Zhu et al., SIGCOMM 2015), as Mellanox's NICs run it. It has a rate, and no window.
 *
 * The first notice starts two clocks. At each tick of the first, `alpha` moves towards whether a
 * notice came. At each tick of the second, a notice cuts the rate by alpha / 2. A third clock runs
 * from the last cut, and brings the rate back. They catch up only when the rate is needed.
 *
 * The defaults are for 100 Gbps and a round trip of 8 us. engines/roce.py fits them to the fabric.
 */
#include "congestion.h"

#ifndef ALPHA_PERIOD
#define ALPHA_PERIOD 1e-6
#endif
#ifndef CUT_PERIOD
#define CUT_PERIOD 4e-6
#endif
#ifndef RISE_PERIOD
#define RISE_PERIOD 300e-6
#endif
#ifndef STEP
#define STEP 0.0004 /* of the link's rate, as are the next two */
#endif
#ifndef FAST_STEP
#define FAST_STEP 0.001
#endif
#define LEAST_SHARE 0.001
#define GAIN (1.0 / 256)

struct state {
    double target, alpha;
    double first_notice;
    double alpha_ticks;     /* that have been applied */
    double cut_at, rise_at; /* infinite while none is due */
    uint32_t rises;         /* since the last cut */
    uint8_t has_heard, is_alpha_due;
};

static void start(struct state *state, struct flow *flow) {
    flow->window = state->cut_at = state->rise_at = INFINITY;
    flow->rate = state->target = flow->link_rate;
}

static void update_alpha(struct state *state, double time) {
    /* A cut that falls on a tick comes after it. */
    const double ticks = floor((time - state->first_notice) / ALPHA_PERIOD + 1e-6);
    if (ticks <= state->alpha_ticks) return;
    state->alpha += GAIN * (state->is_alpha_due - state->alpha);
    state->alpha *= pow(1 - GAIN, ticks - state->alpha_ticks - 1);
    state->alpha_ticks = ticks;
    state->is_alpha_due = 0;
}

static void cut(struct state *state, struct flow *flow) {
    update_alpha(state, state->cut_at);
    if (state->rises) state->target = flow->rate;
    flow->rate = fmax(flow->rate * (1 - state->alpha / 2), LEAST_SHARE * flow->link_rate);
    state->rises = 0;
    state->rise_at = state->cut_at + RISE_PERIOD;
    state->cut_at = INFINITY;
}

static void rise(struct state *state, struct flow *flow) {
    const double step = state->rises > 1 ? FAST_STEP : state->rises ? STEP : 0;
    state->target = fmin(state->target + step * flow->link_rate, flow->link_rate);
    flow->rate = (flow->rate + state->target) / 2;
    state->rises++;
    state->rise_at += RISE_PERIOD;
}

static void expired(struct state *state, struct flow *flow) {
    while ((flow->timer = fmin(state->cut_at, state->rise_at)) <= flow->now)
        (state->cut_at <= state->rise_at ? cut : rise)(state, flow);
}

static void acknowledged(struct state *state, struct flow *flow, const struct ack *ack) {}

static void congested(struct state *state, struct flow *flow, const struct congestion *news) {
    if (news->cause == BY_TIMEOUT) return;
    if (state->has_heard) {
        update_alpha(state, flow->now);
        state->is_alpha_due = 1;
    } else {
        state->has_heard = state->alpha = 1;
        state->first_notice = flow->now;
    }
    const double periods = floor((flow->now - state->first_notice) / CUT_PERIOD + 1e-6) + 1;
    state->cut_at = state->first_notice + periods * CUT_PERIOD;
    flow->timer = fmin(state->cut_at, state->rise_at);
}
