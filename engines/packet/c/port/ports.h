/* The ports of switches and hosts: the only code that queues, marks, trims, drops or pauses.
 *
 * A switch's port has one of two queues. In a FIFO, a packet's departure is worked out as it joins,
 * and needs no event. In a line, packets really wait, at the price of a second event. A line is
 * used where a later packet can pass an earlier one, the program runs as a packet leaves, or the
 * switch's ports share a buffer. */
#pragma once
#include "core/core.h"
#include "port/policy.h"
#include "trace/tracer.h"

/* One direction of a link, with the port that sends on it. Index ^ 1 is the other. */
struct link {
    u64 free_at, delay;
    double per_byte; /* 0 while it is down */
    u64 packets, bytes;
    u64 waited;          /* by all its data, in 1,024 ticks */
    uint16_t head, tail; /* of its FIFO's departures */
    uint16_t peak;
    uint16_t lag;   /* of its datagrams, in 65,536ths of a frame's time */
    uint16_t queue; /* packets that may wait */
    u8 far_shard;
    /* The upper half of an event at its far end. That has the count of its failures, which lose
     * the packets on it. */
    u32 arrival;
} OWN_CACHE_LINES;

struct line {
    struct queue {
        u32 head, tail, depth;
    } data, urgent;
    u8 is_awaited, is_paused;
    u32 bytes;      /* of the data */
    u32 urgent_run; /* bytes that have passed the first of the data */
    u64 counted_at; /* when the data's depth was last added to its link's `waited` */
} OWN_CACHE_LINES;

/* A cell's place in a line. */
struct place {
    void *parked; /* the program's state, if its egress is yet to run; freed with the cell */
    u64 joined;
    union {
        u32 before;   /* in a line */
        u32 held_for; /* in a held queue, its link */
    };
    u32 behind;
    u32 input; /* the link that it came by, if that can be paused for it; else NONE */
    u32 step;  /* see `struct escort`; 0 for none */
    u8 arrives_as;
    uint16_t bytes, found_depth, trimmed_bytes;
};

/* A shortcut may send a packet through a line without bringing its headers up to date. It then
 * arrives as an event of the shortcut's, whose detail is its `step`, unless it is handed back. */
struct escort {
    void (*hand_back)(void *fast, struct cell *, u32 step); /* before a mark or a drop */
    void *fast;
};

/* A switch's shared buffer. */
struct buffer {
    i64 free_bytes;
    u32 first_pausing; /* of the links that it has paused */
} OWN_CACHE_LINES;

/* A link, as the switch at its far end counts it. */
struct input {
    u32 in_pool, in_headroom; /* bytes */
    u32 added;                /* to its packets by the switch, since it was last paused */
    u32 is_pausing, next_pausing;
    u64 signal_arrives; /* the last pause or resume, at the link's port */
} OWN_CACHE_LINES;

/* Those that a link's own port has had. `time` is of those that have ended. */
struct pauses {
    u64 count, time, since;
};

#define HOLDING_QUEUES (1 << 16) /* in each switch, as in p4src/slots/queues.p4 */

struct hold {
    struct queue packets;
    u64 until; /* 0 unless it is held */
};

#define RECORDED_HOPS 5

struct telemetry {
    u32 count;
    struct hop_record {
        u64 time, bytes_sent;
        double per_byte;
        u32 queue_bytes, link;
    } hops[RECORDED_HOPS];
};

/* The rest of a switch's program, for a packet that was parked. */
struct egress {
    /* Whether the packet is to be sent. */
    int (*run)(void *switches, u32 link, struct cell *, const struct place *, u32 left_depth);
    /* Once it has been. `model` is its cell as it was before. */
    void (*finish)(void *switches, u32 link, const struct cell *model, void *parked);
    void *switches;
};

/* What a link's far end must know of it. */
struct faults {
    int has_had_any;
    u8 *outages;       /* by link, as in its `arrival` */
    u64 *losses, seed; /* by link, the share that it loses in silence, of 2^32 */
};

/* What waited in a FIFO as its link's rate changed. It leaves at the times that it was given. */
struct backlog {
    u64 until;
    double per_byte;
};

/* What one shard has sent to another in a window. */
struct mail {
    struct event *events;
    struct cell *cells; /* by event, as are the next */
    struct telemetry *telemetry;
    u32 count, room;
} OWN_CACHE_LINES;

/* Each shard has its own. They share the arrays that go by link, host or switch, in which each
 * writes only what belongs to its own nodes. */
struct ports {
    struct faults *faults;
    struct core *core;
    struct link *links;
    u32 *senders;        /* by link */
    struct mail *outbox; /* by the shard that it is for */
    u64 first_mail;      /* the earliest time in it */
    u32 unmarked_depth;  /* no FIFO marks a packet that finds it so short */
    u64 *departures;     /* of all FIFOs */
    u32 departures_per_link, link_count;
    struct port_policy policy;
    struct line *lines;   /* by link, if any packet may need one */
    struct place *places; /* by cell */
    u32 place_count;
    struct egress egress;
    struct escort escort;
    struct buffer_policy buffer_policy;
    struct buffer *buffers;      /* by switch; absent unless they are shared, as are the next two */
    struct input *inputs;        /* by link */
    struct pauses *pauses;       /* by link */
    struct hold **holds;         /* by switch and queue, once a program has named one */
    struct telemetry *telemetry; /* by cell */
    u32 telemetry_count;
    u64 *last_arrivals;       /* by host, at the far end of its link */
    struct backlog *backlogs; /* by link */
    u64 *drops;               /* by link */
    u64 lost_on_dead_links, lost_in_silence;
    u64 counted_since; /* the first shard's is every port's */
};

/* What a port has made of a packet. */
struct passage {
    u64 arrival; /* 0 if it was dropped */
    int is_congested;
};

/* What a port has done since the counts began. */
struct port_counts {
    double packets, bytes, drops, mean_depth, peak_depth, pauses, paused_seconds;
};

INLINE u32 node_before(const struct ports *ports, u32 link) { return ports->senders[link]; }

INLINE u32 node_after(const struct ports *ports, u32 link) { return ports->senders[link ^ 1]; }

INLINE struct event arrival_by(const struct ports *ports, u32 link, u32 cell, u64 time) {
    return (struct event){time, (u64)ports->links[link].arrival << 32 | cell};
}

INLINE int leads_to_host(const struct ports *ports, u32 link) {
    return kind_of(arrival_by(ports, link, 0, 0)) == REACHES_HOST;
}

INLINE u32 outage_on(const struct ports *ports, u32 link) {
    return outage_of(arrival_by(ports, link, 0, 0));
}

INLINE int comes_from_host(const struct ports *ports, u32 link) {
    return node_before(ports, link) >= ports->core->switch_count;
}

INLINE int has_fifos(const struct ports *ports) {
    return !ports->policy.has_urgent_queue && !ports->buffers;
}

/* A link that is down loses its packets, paused or not. */
INLINE int is_paused(const struct ports *ports, u32 link) {
    return ports->lines[link].is_paused && ports->links[link].per_byte;
}

INLINE struct place new_place(const struct ports *ports, const struct cell *cell, void *parked,
                              u32 input) {
    const int is_lossless = ports->buffer_policy.pauses && cell->handling & IS_DATA;
    return (struct place){parked, ports->core->now, .input = is_lossless ? input : NONE,
                          .bytes = later(cell->wire_length, ports->core->least_frame)};
}

INLINE void append(struct ports *ports, struct queue *queue, u32 number) {
    *(queue->depth++ ? &ports->places[queue->tail].behind : &queue->head) = number;
    queue->tail = number;
}

/* ports.c. Each link is to be joined, and given its rate. */
void ports_init(struct ports *, struct core *, struct port_policy, struct buffer_policy,
                u32 link_count, u32 longest_queue, u32 host_count, int has_parked_packets);
void join_link(struct ports *, u32 link, u32 to, u32 to_port, u64 delay, u32 queue);
/* The first frees what is the shard's own, and comes before the second for every shard. */
void free_waiting(struct ports *);
void ports_free(struct ports *);
/* The packet is the port's from now on. A FIFO need not touch it, given the next two. */
void enqueue(struct ports *, u32 link, struct cell *, u32 wire_length, int is_datagram, u32 input);
struct port_counts count_port(const struct ports *, u32 link);
void restart_depth_counts(struct ports *);

/* wire.c */
double bytes_waiting(const struct ports *, u32 link);
void set_link_rate(struct ports *, u32 link, double rate);
void set_link_loss(struct ports *, u32 link, double share);
/* The packet takes the link once it is free. Returns when it reaches the far end. */
u64 cross(struct ports *, u32 link, u32 wire_length, int is_datagram);
/* Marks or frees the packet, as its passage says, and expects it at the far end. */
void send_on(struct ports *, u32 link, struct cell *, struct passage);
/* Of a packet at the far end. */
int is_lost(const struct faults *, struct event, u32 link);
void count_loss(struct ports *, struct event, u32 link);

/* mail.c. An event for a node of any shard, which is no sooner than a crossing from now. */
void send_event(struct ports *, u32 node, struct event);
/* To another shard. The cell is freed. */
void mail_packet(struct ports *, u32 shard, struct event, struct cell *);
void open_mail(struct ports *, struct mail *);
void free_mail(struct mail *);

/* fifo.c */
struct passage join_fifo(struct ports *, u32 link, u32 wire_length, int is_datagram);
/* From memory, once its link has come. */
void fetch_departures(const struct ports *, u32 link);
/* As `join_fifo` and `send_on` for a packet that is no datagram, unless it might be marked or
 * dropped, or the run is traced. Returns whether it has been sent. */
int pass_fifo(struct ports *, u32 link, struct event arrival, u32 wire_length);
/* A FIFO counts a packet's wait as it joins. This is the part that is still to come. */
u64 wait_ahead(const struct ports *, u32 link, u32 *depth);

/* lines.c. A packet that egress has made may not leave at once. */
void join_line(struct ports *, u32 link, struct cell *, struct place, int is_from_egress);
/* Of one that has its place, and its room in a shared buffer. */
void move_to_line(struct ports *, u32 link, struct cell *);
/* After anything that may have let it go on. */
void restart_line(struct ports *, u32 link);
/* Returns the cell's number. */
u32 give_place(struct ports *, const struct cell *, struct place);
void discard(struct ports *, u32 link, u32 cell);
void free_parked(const struct ports *, struct queue);
/* From memory, before it is served: first the line, and a little later its head. */
void fetch_line(const struct ports *, u32 link);
void fetch_head(const struct ports *, u32 link);
void serve_line(struct ports *, u32 link);
/* A line counts its packets' waits as its depth changes. This is the part since then. */
u64 wait_uncounted(const struct ports *, u32 link);
void free_lines(struct ports *);

/* buffers.c. A packet that waits has room from the first of these until the second. */
void buffers_init(struct ports *, struct buffer_policy);
int admit(struct ports *, u32 link, const struct place *);
void vacate(struct ports *, u32 link, const struct place *);
int input_has_room(const struct ports *, i64 held_bytes, i64 free_bytes);
void change_pause(struct ports *, u32 link, int is_paused);

/* deadlocks.c. Returns the length of a cycle of links that will stay paused for ever, or 0. Each
 * waits for the next. */
u32 find_deadlock(const struct ports *const *by_shard, u32 *cycle);

/* holds.c. A queue is held for `time` from now, whatever was asked before. */
void hold_queue(struct ports *, u32 node, u32 queue, u64 time);
int is_held(struct ports *, u32 node, u32 queue);
void join_hold(struct ports *, u32 queue, u32 link, struct cell *, struct place);
void release_queue(struct ports *, u32 node, u32 queue);
void hold_ends(struct ports *, u32 node, u32 queue);
void free_holds(struct ports *);

/* telemetry.c. A freed cell's records last until its next owner's are set. */
struct telemetry *telemetry_of(struct ports *, u32 cell);
/* From NONE, it clears them. */
void copy_telemetry(struct ports *, const struct cell *to, u32 from);
void record_hop(struct ports *, u32 link, const struct cell *);

/* tracing.c. The first comes between a packet's passage and `send_on`. */
void trace_passage(struct ports *, u32 link, struct cell *, struct passage, u64 joined, u32 depth,
                   enum trace_event if_dropped);
void trace_wire_loss(struct ports *, struct event, u32 link, const struct cell *);

/* marks.c */
int is_congested(struct ports *, u32 link, u32 depth);
/* In a shared buffer, by the bytes that wait. */
int has_too_many_bytes(struct ports *, u32 link);
int is_markable(struct cell *);
void mark(struct cell *);

/* headers.c */
u8 *ip_header(struct cell *);
void mend_checksum(u8 *ip);

/* uplinks.c. A host's queue has no limit. Returns the packet's arrival, or 0 if the link is down.
 */
u64 leave_host(struct ports *, u32 link, const struct cell *);
