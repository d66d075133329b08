/* TCP's state, which its sender, its receiver and its congestion control share. */
#pragma once
#include "transport.h"

/* A segment's state shares a word with the time at which it was last sent. */
enum segment_flag { SACKED = 1, LOST = 2, RESENT = 4, RECEIVED = 8, SEGMENT_FLAGS = 15 };
#define SENT_AT(state) ((state) >> 4)

enum sender_state { CONNECTING, OPEN, RECOVERY, AFTER_TIMEOUT };

struct tcp_flow {
    struct subflow base;
    u64 *segments;       /* a ring, from `oldest` up to `next` */
    uint16_t *entropies; /* beside it, with a balancer */
    u32 segment_mask;
    u32 last_segment, last_bytes; /* the one that may be short, or NONE */

    /* The sender. */
    u32 oldest, next, sacked, lost, resent;
    u32 recover, resend_from, highest_sacked, first_entropy;
    double window, threshold;
    u8 state, backoff, window_limited, probed;
    u64 smoothed_rtt, rtt_variation, least_rtt;
    u64 leaves_host[2]; /* its last two packets */
    u64 timeout_at, probe_at, reorder_at;

    /* Recovery: proportional rate reduction, and undoing a needless one. */
    u32 recovery_flight, recovery_delivered, recovery_sent, needless_left;
    double undo_window, undo_threshold;
    u64 first_resend_at;

    /* RACK. */
    u64 rack_sent_at, rack_rtt;
    u32 rack_segment, rack_round, reorder_steps, quiet_recoveries, saw_reordering;

    /* CUBIC and DCTCP. */
    double peak_window, cubic_time, reno_window, marked_share;
    u64 epoch;
    u32 round_end, round_acked, round_marked, reduced_until;

    /* The receiver. */
    u32 expected, unacked, quick_acks, last_entropy;
    u8 last_marked;
    u64 ack_at, ack_stamp;
};

INLINE u64 *segment_of(const struct tcp_flow *flow, u32 segment) {
    return flow->segments + (segment & flow->segment_mask);
}

INLINE u32 segment_bytes(const struct simulator *sim, const struct tcp_flow *flow, u32 segment) {
    return segment == flow->last_segment ? flow->last_bytes : tcp_payload(sim);
}

/* tcp.c */
void arm_timer(struct simulator *, struct tcp_flow *);

/* tcp_sender.c */
void tcp_connect(struct simulator *, struct tcp_flow *);
void tcp_send(struct simulator *, struct tcp_flow *);
void tcp_acknowledged(struct simulator *, struct tcp_flow *, const struct cell *);
void tcp_sender_timer(struct simulator *, struct tcp_flow *);

/* tcp_receiver.c */
void tcp_receive(struct simulator *, struct tcp_flow *, const struct cell *);
void tcp_receiver_timer(struct simulator *, struct tcp_flow *);

/* tcp_congestion.c */
void grow_window(struct simulator *, struct tcp_flow *, u32 acked);
double reduced_window(struct simulator *, struct tcp_flow *);
void follow_marks(struct simulator *, struct tcp_flow *, u32 delivered, int marked);
