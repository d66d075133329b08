/* A subflow's two ends, and what a way of recovering losses must do with them.
 *
 * A source and its sink share no state: each knows only what the other's packets tell it. They
 * count in segments; only the headers carry byte sequence numbers. */
#pragma once
#include "congestion/congestion.h"
#include "core/core.h"

struct hosts;

/* Its number follows from its connection's first flow, its subflow, and in the last bit its side.
 */
struct end {
    const struct end_calls *calls;
    u32 number, host, peer;
    u32 link;           /* of its NIC */
    u32 first_sequence; /* the source's */
    u32 own_address, peer_address;
    uint16_t src_port, dst_port; /* as the source writes them */
    struct way way;
    u64 timer_at;
};

INLINE int is_sink(u32 number) { return number & 1; }

struct source {
    struct end end;
    struct connection *connection;
    struct balancing *balancing; /* absent without a balancer */
    void *congestion_state;
    u64 wake_at, paced_until;
    u64 least_rtt, smoothed_rtt, rtt_variation;
    struct source *behind; /* in its NIC's turns */
    u64 waits_since;       /* for its turn */
    u32 reduced_until;     /* the segment that ends the window of the last cut */
    u8 waits_for_turn;
    struct flow flow;
};

struct sink {
    struct end end;
    u32 highest_seen;
};

/* What the sources of one connection share. It outlives its messages, which leave in order. */
struct connection {
    u32 message; /* the one that is leaving, or that left last */
    u32 source_count;
    i64 unsent;         /* of that message, bytes that no source has taken */
    i64 sent;           /* of all of them */
    i64 unacknowledged; /* of those that it has been given */
    i64 unacknowledged_of_message;
    struct source *sources[];
};

/* A recovery's own state begins with a source or a sink. It leaves out the calls that it needs
 * not, but for `receive`. */
struct end_calls {
    size_t state_bytes; /* they start as zeros */
    void (*open)(struct hosts *, struct end *);
    void (*receive)(struct hosts *, struct end *, const struct cell *);
    void (*expire)(struct hosts *, struct end *);
    void (*close)(struct end *);
    void (*fetch)(const struct end *); /* from memory, what its state points to */
    /* A source's. It is woken when it asks to be, and when its connection has a new message. */
    void (*wake)(struct hosts *, struct source *);
    void (*take_turn)(struct hosts *, struct source *);
};

struct recovery {
    const struct end_calls *source, *sink;
};

/* Segment numbers wrap. */
INLINE int before(u32 a, u32 b) { return (int32_t)(a - b) < 0; }
