/* How the window grows and shrinks: Reno, CUBIC, DCTCP, and MPTCP's linked increases. */
#include "tcp.h"

#define CUBIC_SCALE 0.4
#define CUBIC_KEPT 0.7
#define DCTCP_GAIN (1.0 / 16)

/* RFC 6356, equations 1 and 2: what one acknowledged segment adds. */
static double linked_increase(const struct tcp_flow *flow) {
    const struct connection *connection = flow->base.connection;
    double best = 0, total_rate = 0;
    for (u32 n = 0; n < connection->subflow_count; n++) {
        const struct tcp_flow *other = (struct tcp_flow *)connection->subflows[n];
        if (other->state == CONNECTING) continue;
        double window = other->state == RECOVERY ? other->threshold : other->window;
        double rate = window / other->smoothed_rtt;
        best = fmax(best, rate / other->smoothed_rtt);
        total_rate += rate;
    }
    return fmin(best / (total_rate * total_rate), 1 / flow->window);
}

/* RFC 9438, sections 4.2 to 4.5. */
static double cubic_increase(const struct simulator *sim, struct tcp_flow *flow, u32 acked) {
    if (!flow->epoch) {
        flow->epoch = sim->now;
        flow->peak_window = fmax(flow->peak_window, flow->window);
        flow->cubic_time = cbrt((flow->peak_window - flow->window) / CUBIC_SCALE);
        flow->reno_window = flow->window;
    }
    double time = (sim->now - flow->epoch + flow->least_rtt) / SECOND - flow->cubic_time;
    flow->reno_window += acked * 3 * (1 - CUBIC_KEPT) / (1 + CUBIC_KEPT) / flow->window;
    double target = fmax(flow->peak_window + CUBIC_SCALE * time * time * time, flow->reno_window);
    return fmin(fmax(target / flow->window - 1, 0), 0.5);
}

void grow_window(struct simulator *sim, struct tcp_flow *flow, u32 acked) {
    if (flow->window < flow->threshold)
        flow->window = fmin(flow->window + acked, flow->threshold);
    else if (flow->base.connection->subflow_count > 1)
        flow->window += acked * linked_increase(flow);
    else if (sim->hosts.congestion_control == CUBIC)
        flow->window += acked * cubic_increase(sim, flow, acked);
    else
        flow->window += acked / flow->window;
}

/* The slow-start threshold after a loss. */
double reduced_window(struct simulator *sim, struct tcp_flow *flow) {
    if (sim->hosts.congestion_control != CUBIC) return fmax(floor(flow->window / 2), 2);
    int shrinking = flow->window < flow->peak_window;
    flow->peak_window = flow->window * (shrinking ? (1 + CUBIC_KEPT) / 2 : 1);
    flow->epoch = 0;
    return fmax(floor(flow->window * CUBIC_KEPT), 2);
}

/* RFC 8257, section 3.3; or for the others, RFC 3168: a mark counts as a loss. */
void follow_marks(struct simulator *sim, struct tcp_flow *flow, u32 delivered, int marked) {
    flow->round_acked += delivered;
    flow->round_marked += marked ? delivered : 0;
    if (!before(flow->oldest, flow->round_end) && flow->round_acked) {
        double share = (double)flow->round_marked / flow->round_acked;
        flow->marked_share += DCTCP_GAIN * (share - flow->marked_share);
        flow->round_acked = flow->round_marked = 0;
        flow->round_end = flow->next;
    }
    if (marked && flow->state == OPEN && !before(flow->oldest, flow->reduced_until)) {
        flow->window = flow->threshold = sim->hosts.congestion_control == DCTCP
                                             ? fmax(flow->window * (1 - flow->marked_share / 2), 2)
                                             : reduced_window(sim, flow);
        flow->reduced_until = flow->next;
    }
}
