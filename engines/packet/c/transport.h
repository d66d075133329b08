/* A flow's two ends, and what a transport must do with them. Transports count in segments; only
 * the headers carry byte sequence numbers. */
#pragma once
#include "network.h"

#define PORTS_AT (ETHERNET_BYTES + 20)
#define TCP_FLAGS_AT (PORTS_AT + 13)
#define ECN_ECHO 0x40

/* What the subflows of one flow share. */
struct connection {
    const struct flow_spec *spec;
    u32 index, subflow_count;
    i64 unassigned; /* bytes that no subflow has taken yet */
    i64 assigned, delivered, unacknowledged;
    u64 delivered_at;
    struct subflow *subflows[];
};

/* Each transport's own state begins with this. */
struct subflow {
    const struct transport *transport;
    struct connection *connection;
    struct balancing *balancing; /* absent without a balancer */
    u32 place, flow, first_sequence, highest_seen;
    uint16_t dst_port;
    struct way out, back;
    u64 wake_at, timer_at;
};

struct transport {
    size_t state_bytes; /* they start as zeros */
    void (*open)(struct simulator *, struct subflow *);
    void (*receive)(struct simulator *, struct subflow *, const struct cell *);
    void (*hear_answer)(struct simulator *, struct subflow *, const struct cell *);
    void (*wake)(struct simulator *, struct subflow *);
    void (*expire)(struct simulator *, struct subflow *);
    void (*close)(struct simulator *, struct subflow *);
};

extern const struct transport tcp, udp, ultra_ethernet;

/* Segment numbers wrap. */
INLINE int before(u32 a, u32 b) { return (int32_t)(a - b) < 0; }

INLINE int is_answer(enum cell_kind kind) { return kind == ACK || kind == SYN_ACK || kind == NACK; }

INLINE int is_marked_congested(const struct cell *cell) {
    return (cell->headers[ETHERNET_BYTES + 1] & ECN_MARKED) == ECN_MARKED;
}

INLINE int echoes_mark(const struct cell *answer) {
    return (answer->headers[TCP_FLAGS_AT] & ECN_ECHO) != 0;
}

/* packets.c */
struct cell *make_packet(struct simulator *, const struct subflow *, enum cell_kind, u32 segment,
                         u32 payload, u32 entropy);
/* From the receiver, which expects `next` and has just had `segment` with `entropy`. */
struct cell *make_answer(struct simulator *, const struct subflow *, enum cell_kind, u32 next,
                         u32 segment, u32 entropy, int is_echo);

/* hosts.c */
void deliver(struct simulator *, struct connection *, u32 bytes);
/* Once its last byte has been acknowledged. */
void finish_connection(struct simulator *, struct connection *);
void close_connection(struct simulator *, struct connection *);
void wake_at(struct simulator *, struct subflow *, u64 time);
/* Deadlines move on with every ACK, so the one event is set again only when it comes too late. */
void expire_by(struct simulator *, struct subflow *, u64 time);

/* balancing.c. Without a balancer, the entropy is always 0. */
struct news {
    u32 entropy, in_flight, delivered, marked;
    enum verdict verdict;
    u64 round_trip; /* 0 if it is not known */
};

void start_balancing(struct simulator *, struct subflow *);
u32 ask_balancer(struct simulator *, struct subflow *, u32 in_flight);
void tell_balancer(struct simulator *, struct subflow *, struct news);
