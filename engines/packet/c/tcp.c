/* TCP as a transport. */
#include "tcp.h"

static struct tcp_flow *as_tcp(struct subflow *flow) { return (struct tcp_flow *)flow; }

void arm_timer(struct simulator *sim, struct tcp_flow *flow) {
    u64 first = flow->timeout_at;
    if (flow->probe_at < first) first = flow->probe_at;
    if (flow->reorder_at < first) first = flow->reorder_at;
    if (flow->ack_at < first) first = flow->ack_at;
    expire_by(sim, &flow->base, first);
}

static void open_flow(struct simulator *sim, struct subflow *base) {
    struct tcp_flow *flow = as_tcp(base);
    flow->last_segment = NONE;
    flow->timeout_at = flow->probe_at = flow->reorder_at = flow->ack_at = NEVER;
    tcp_connect(sim, flow);
}

static void receive(struct simulator *sim, struct subflow *flow, const struct cell *cell) {
    tcp_receive(sim, as_tcp(flow), cell);
}

static void hear_answer(struct simulator *sim, struct subflow *flow, const struct cell *cell) {
    tcp_acknowledged(sim, as_tcp(flow), cell);
}

static void wake(struct simulator *sim, struct subflow *flow) { tcp_send(sim, as_tcp(flow)); }

static void expire(struct simulator *sim, struct subflow *flow) {
    tcp_receiver_timer(sim, as_tcp(flow));
    tcp_sender_timer(sim, as_tcp(flow));
    arm_timer(sim, as_tcp(flow));
}

static void close_flow(struct simulator *sim, struct subflow *flow) {
    free(as_tcp(flow)->segments);
    free(as_tcp(flow)->entropies);
}

const struct transport tcp = {
    sizeof(struct tcp_flow), open_flow, receive, hear_answer, wake, expire, close_flow};
