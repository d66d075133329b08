/* TCP's receiver: delivery in order, and delayed, selective ACKs. Its window has no limit. */
#include "tcp.h"

#define QUICK_ACKS 16 /* as in Linux, at the start and after a hole */
#define LONGEST_ACK_DELAY 0.04

static int has_arrived(const struct tcp_flow *flow, u32 segment) {
    return before(segment, flow->expected) || *segment_of(flow, segment) & RECEIVED;
}

static void send_ack(struct simulator *sim, struct tcp_flow *flow, u32 segment, u64 stamp,
                     u32 flags) {
    struct cell *ack = make_answer(sim, &flow->base, ACK, flow->expected, segment,
                                   flow->last_entropy, flow->last_marked);
    ack->stamp = stamp;
    ack->flags = flags;
    if (sim->hosts.sack)
        for (u32 n = 0; n < 32 && before(flow->expected, segment - 1 - n); n++)
            ack->selective |= (u32)has_arrived(flow, segment - 1 - n) << n;
    flow->unacked = 0;
    flow->ack_at = NEVER;
    if (sim->hosts.has_direct_acks)
        hand_to_host(sim, flow->base.connection->spec->src, ack);
    else
        host_sends(sim, flow->base.connection->spec->dst, ack, &flow->base.back);
}

void tcp_receiver_timer(struct simulator *sim, struct tcp_flow *flow) {
    if (flow->ack_at <= sim->now) send_ack(sim, flow, flow->expected - 1, flow->ack_stamp, 0);
}

void tcp_receive(struct simulator *sim, struct tcp_flow *flow, const struct cell *cell) {
    struct connection *connection = flow->base.connection;
    if (cell->kind == SYN) {
        struct cell *answer =
            make_answer(sim, &flow->base, SYN_ACK, flow->expected, 0, cell->entropy, 0);
        answer->stamp = cell->stamp;
        flow->quick_acks = QUICK_ACKS;
        host_sends(sim, connection->spec->dst, answer, &flow->base.back);
        return;
    }
    /* One ACK never covers marked and unmarked segments together (RFC 8257, section 3.2). */
    const int marked = is_marked_congested(cell);
    const int changed = marked != flow->last_marked;
    if (changed && flow->unacked) send_ack(sim, flow, flow->expected - 1, flow->ack_stamp, 0);
    flow->last_marked = marked;
    flow->last_entropy = cell->entropy;

    const int duplicate = has_arrived(flow, cell->segment);
    const int in_order =
        cell->segment == flow->expected && flow->base.highest_seen == cell->segment;
    if (!duplicate) {
        u32 bytes = 0;
        *segment_of(flow, cell->segment) |= RECEIVED;
        for (; flow->expected != flow->next && has_arrived(flow, flow->expected); flow->expected++)
            bytes += segment_bytes(sim, flow, flow->expected);
        if (bytes) deliver(sim, connection, bytes);
    }
    if (!flow->unacked++) flow->ack_stamp = cell->stamp;
    if (cell->flags & RETRANSMITTED) flow->quick_acks = QUICK_ACKS;
    const int is_last = !connection->unassigned && flow->expected == flow->next;
    if (!in_order || changed || is_last || flow->quick_acks ||
        flow->unacked >= sim->hosts.ack_every) {
        flow->quick_acks -= flow->quick_acks > 0;
        send_ack(sim, flow, cell->segment, cell->stamp, duplicate ? WAS_DUPLICATE : 0);
    } else if (flow->ack_at == NEVER) {
        flow->ack_at = sim->now + SECOND * fmin(LONGEST_ACK_DELAY, sim->hosts.min_rto / 5);
        arm_timer(sim, flow);
    }
}
