/* Congestion control: events in, a window or a rate out. It never sends, and finds no losses.
 *
 * Its file defines `struct state`, of which each connection has one that starts as zeros, and:
 *
 *     static void start(struct state *, struct flow *);
 *     static void acknowledged(struct state *, struct flow *, const struct ack *);
 *     static void congested(struct state *, struct flow *, const struct congestion *);
 *
 * One that sets a timer defines this too:
 *
 *     static void expired(struct state *, struct flow *);
 *
 * Times are in seconds, and rates in bits a second on the wire. */
#pragma once
#include <math.h>
#include <stdint.h>

struct flow {
    /* Congestion control sets these. TCP puts the window and the threshold back if it finds that a
     * cut was needless, and holds the first window to 1 after a lost SYN. */
    double window;    /* packets in flight; it starts at 10, and one may always be sent */
    double rate;      /* at which packets are paced; it starts at 0, which is no pacing */
    double threshold; /* the window at which slow start ends */
    /* From this time on, `expired` is called before the next packet is paced or ACK is told. It is
     * put back to infinity first. */
    double timer;

    /* It reads the rest. */
    double now;
    double least_round_trip, mean_round_trip; /* 0 before the first */
    double bytes_in_flight;
    uint32_t oldest, next; /* segments: the first that is unacknowledged, and unsent; they wrap */
    double link_rate;
    const struct fabric_facts *fabric;
    const struct flow *first_subflow, *next_subflow; /* those of one MPTCP connection */
};

struct fabric_facts {
    double round_trip;   /* of the longest path, when idle */
    double bdp;          /* bytes that a host sends in that time */
    double target_delay; /* of queueing, for whatever aims at one */
    uint32_t frame_bytes, payload_bytes;
};

#define MOST_HOPS 5

/* A switch's port, as the packet left it. */
struct hop {
    double time, bytes_sent, queue_bytes, rate;
    uint32_t link; /* a number that no other has */
};

struct ack {
    double packets, bytes; /* that are newly known to have arrived */
    double growth;         /* those of them that count towards a larger window */
    double round_trip;     /* 0 if it gives no sure sample, as TCP's delayed ACK does not */
    int is_marked;
    int may_grow;           /* the sender is using its window, and is not recovering from a loss */
    const struct hop *hops; /* in order, on RoCE with telemetry */
    uint32_t hop_count;
};

enum cause { BY_MARK, BY_GAP, BY_TRIM, BY_TIMEOUT };

/* A mark is told once in a window, after its ACK. TCP tells of one gap in a window, and of each
 * timeout. Ultra Ethernet tells of each packet that is trimmed or times out. RoCE tells of every
 * congestion notice, for a mark or for an early packet, and of each timeout. */
struct congestion {
    enum cause cause;
    int is_first;      /* in this window of packets */
    double bytes;      /* that were lost */
    double round_trip; /* of a trimmed packet; else 0 */
};

/* RFC 5681. Whether it has taken care of the ACK. */
static inline int starts_slowly(struct flow *flow, const struct ack *ack) {
    if (flow->window >= flow->threshold) return 0;
    flow->window = fmin(flow->window + ack->growth, flow->threshold);
    return 1;
}

/* A cut to `packets`, once in a window. After a timeout, slow start leads back up to that. */
static inline void cut_to(struct flow *flow, const struct congestion *news, double packets) {
    if (news->is_first) flow->window = flow->threshold = fmax(packets, 2);
    if (news->cause == BY_TIMEOUT) flow->window = 1;
}

/* What the engine makes of that file. */
struct congestion_control {
    uint64_t state_bytes;
    void (*start)(void *state, struct flow *);
    void (*acknowledged)(void *state, struct flow *, const struct ack *);
    void (*congested)(void *state, struct flow *, const struct congestion *);
    void (*expired)(void *state, struct flow *);
};
