/* A simulation's inputs and results. Python owns the arrays; cffi reads this file too.
 * Times are in seconds, and rates in bits per second on the wire. */

/* As FLOW in traffic/table.py. Size 0 has no end, and rate 0 is TCP. */
struct flow_spec {
    double start, rate, compute;
    int64_t size;
    uint32_t src, dst, trigger, firings, fires[2];
    uint16_t src_port, dst_port;
    uint8_t is_spare, awaits_ack;
    uint16_t collective, connection;
    uint32_t steps, ring; /* of a flow that stands for several messages in a row */
};

/* As STEP, RING and STEP_OUTCOME in traffic/jobs/graph.py. */
struct step_spec {
    double seconds, delay;
    uint32_t resource, rank, label, iteration;
    uint8_t kind;
};

struct ring_spec {
    double network_share, other_seconds, least_seconds;
};

struct step_outcome {
    double begin, end;
    uint32_t cause;
};

/* As FLOW_OUTCOME and LINK_OUTCOME in engines/interface.py. */
struct flow_outcome {
    double start, finish, longest_stall, delivered, delivered_in_warmup, retransmissions, reordered;
};

struct link_outcome {
    double packets, bytes, drops, queue_mean, queue_peak, pauses, paused;
};

/* One direction of a link; index ^ 1 is the other. Nodes are the switches, then the hosts. */
struct link_spec {
    double rate, delay;
    uint32_t from, from_port, to, to_port, queue;
};

struct host_spec {
    uint32_t address, uplink, rack;
};

struct due {
    double time;
    uint32_t flow; /* or with IS_STEP, a step */
};

struct workload {
    struct flow_spec *flows;
    struct flow_outcome *outcomes;
    struct link_spec *links;
    struct link_outcome *link_outcomes;
    struct host_spec *hosts;
    uint32_t flow_count, link_count, host_count, switch_count;
    uint32_t frame_bytes;  /* of a full frame */
    uint32_t header_bytes; /* in each frame of a reliable flow */
    uint32_t ends_on_ack;  /* the transport has no handshake, and finishes at the sender */
    int32_t *link_of;      /* by switch and port number, 256 ports a row; -1 where there is none */

    uint32_t *waiting;      /* the flows that have a trigger, by trigger and then by firings */
    uint32_t *next_waiting; /* by trigger, where its flows that still wait begin in `waiting` */
    uint32_t *fired;        /* by trigger */
    /* By flow. The first two are of its connection, and NONE follows the last. */
    uint32_t *first_messages, *next_messages;
    uint8_t *stages;
    struct due
        *due; /* a heap of the flows that a trigger or a connection has let go, and of steps */
    uint32_t waiting_count, due_count;
    uint32_t is_draining; /* so no more are posted */
    uint32_t next_flow;
    uint32_t finished; /* with, in a drain, the flows that it does not wait for */

    /* By trigger. One that `needed` gives a count of firings is a step. */
    struct step_spec *steps;
    struct step_outcome *step_outcomes;
    uint32_t *needed, *first_successors, *successors;
    struct due *resources; /* when each is free again, and from which step */
    struct ring_spec *rings;
    uint32_t ring_count, steps_left;

    uint32_t mark_dscp, mark_by_backlog; /* how hosts mark elephants; DSCP 0 if they do not */
    int64_t mark_bytes;
};
