/* TCP's sink: delivery in order, and delayed, selective ACKs. Its window has no limit. */
#include "recovery/tcp.h"

#define QUICK_ACKS 16 /* as in Linux, at the start and after a hole */
#define LONGEST_ACK_DELAY 0.04
#define SACKED_SEGMENTS 32 /* that an ACK can tell of */

struct tcp_sink {
    union {
        struct reliable_sink got;
        struct end end;
    };
    u32 unacked, quick_acks, last_entropy;
    u8 last_marked;
    u64 ack_at, ack_stamp; /* of an ACK that is held back; the first is 0 without one */
};

static void send_ack(struct hosts *hosts, struct tcp_sink *tcp, u32 segment, u64 stamp, u32 flags) {
    struct cell *ack = make_answer(hosts, &tcp->got.sink, ACK, tcp->got.expected, segment,
                                   tcp->last_entropy, tcp->last_marked);
    ack->stamp = stamp;
    ack->flags = flags;
    if (hosts->settings.sack) ack->selective = arrived_before(&tcp->got, segment, SACKED_SEGMENTS);
    tcp->unacked = 0;
    tcp->ack_at = 0;
    if (hosts->settings.has_direct_acks)
        hand_to_peer(hosts, &tcp->end, ack);
    else
        host_sends(hosts, &tcp->end, ack);
}

static void send_delayed_ack(struct hosts *hosts, struct tcp_sink *tcp) {
    send_ack(hosts, tcp, tcp->got.expected.number - 1, tcp->ack_stamp, WAS_DELAYED);
}

static void expire_tcp_sink(struct hosts *hosts, struct end *end) {
    struct tcp_sink *tcp = (struct tcp_sink *)end;
    if (tcp->ack_at > hosts->core->now)
        expire_by(hosts, end, tcp->ack_at);
    else if (tcp->ack_at)
        send_delayed_ack(hosts, tcp);
}

static void accept_syn(struct hosts *hosts, struct tcp_sink *tcp, const struct cell *syn) {
    struct cell *answer =
        make_answer(hosts, &tcp->got.sink, SYN_ACK, tcp->got.expected, 0, syn->entropy, 0);
    answer->stamp = syn->stamp;
    tcp->quick_acks = QUICK_ACKS;
    host_sends(hosts, &tcp->end, answer);
}

static void receive_tcp(struct hosts *hosts, struct end *end, const struct cell *cell) {
    struct tcp_sink *tcp = (struct tcp_sink *)end;
    struct reliable_sink *got = &tcp->got;
    if (unlikely(cell->kind == SYN)) {
        accept_syn(hosts, tcp, cell);
        return;
    }
    /* One ACK never covers marked and unmarked segments together (RFC 8257, section 3.2). */
    const int is_marked = arrives_marked(cell), has_changed = is_marked != tcp->last_marked;
    if (has_changed && tcp->unacked) send_delayed_ack(hosts, tcp);
    tcp->last_marked = is_marked;
    tcp->last_entropy = cell->entropy;

    const int is_duplicate = has_arrived(got, cell->segment);
    const int is_in_order =
        cell->segment == got->expected.number && got->sink.highest_seen == cell->segment;
    if (!is_duplicate) note_arrival(hosts, got, cell, 1);
    if (!tcp->unacked++) tcp->ack_stamp = cell->stamp;
    if (cell->flags & RETRANSMITTED) tcp->quick_acks = QUICK_ACKS;
    if (!is_in_order || has_changed || cell->flags & ASKS_FOR_ACK || tcp->quick_acks ||
        tcp->unacked >= hosts->settings.ack_every) {
        tcp->quick_acks -= tcp->quick_acks > 0;
        send_ack(hosts, tcp, cell->segment, cell->stamp, is_duplicate ? WAS_DUPLICATE : 0);
    } else if (!tcp->ack_at) {
        const double delay = fmin(LONGEST_ACK_DELAY, hosts->settings.min_rto / 5);
        expire_by(hosts, end, tcp->ack_at = hosts->core->now + SECOND * delay);
    }
}

const struct end_calls tcp_sink_calls = {sizeof(struct tcp_sink), .receive = receive_tcp,
                                         .expire = expire_tcp_sink, .close = free_early,
                                         .fetch = fetch_early};
