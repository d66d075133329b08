/* The hosts: their NICs, connections and messages, and what they offer to a recovery. */
#pragma once
#include "graph.h"
#include "host/balancer.h"
#include "host/ends.h"
#include "host/settings.h"
#include "port/ports.h"

#define FIRST_WINDOW 10
#define LARGEST_WINDOW 65536

enum cell_kind { DATA, ACK, SYN, SYN_ACK, DATAGRAM, NACK };
enum cell_flag {
    RETRANSMITTED = 1, /* in an answer, the segment that caused it was */
    WAS_DUPLICATE = 2,
    WAS_DELAYED = 4, /* an ACK that its sink held back */
    ASKS_FOR_ACK = 8,
    TRIMMED_AT_LAST_HOP = 16,
    /* RoCE's answers. The last two are congestion notices. */
    NAMES_SEGMENT = 32,
    TELLS_OF_MARK = 64,
    TELLS_OF_GAP = 128
};
enum place_in_message { FIRST_OF_MESSAGE = 1, LAST_OF_MESSAGE = 2 };

/* It owns its host's link. Sources may queue packets on it, or wait to be asked for one. */
struct nic {
    u32 link;
    u32 is_stalled;              /* a turn has come while the link was paused */
    struct source *first, *last; /* of those that wait */
    u64 handed_at;               /* the last packet that came to it by no link */
};

/* What a sink has had of a flow of the workload, from when its connection is given it. */
struct message {
    i64 delivered, undelivered;
    u64 delivered_at, longest_stall, reordered;
} OWN_CACHE_LINES;

/* A quicker way across the switches, if there is one. */
struct shortcut {
    /* Whether it has taken charge of the packet. */
    int (*take)(void *fast, struct way *, struct cell *, u32 uplink, u64 arrival);
    void (*give_up)(void *fast, struct way *);
    void *fast;
    int is_open; /* or else it would take nothing */
};

/* As `call_names` in engines/packet/plugins.py lists them. */
enum plugin_call {
    IN_NEXT_ENTROPY = 1,
    IN_HEAR,
    IN_START,
    IN_ACKNOWLEDGED,
    IN_CONGESTED,
    IN_EXPIRED
};

/* Each shard has its own. They share the arrays that go by host, end or flow. */
struct hosts {
    struct core *core;
    struct ports *ports;
    struct workload *work;
    struct nic *nics;
    struct end **ends; /* by number; 0 unless it is open */
    u8 *end_shards;
    struct message *messages;
    i64 *unacknowledged;             /* by flow, once its connection has gone on to the next */
    u32 *under_way, under_way_count; /* those that this shard has begun; some may have finished */
    u32 started;                     /* flows, since that was last cleared */
    struct shortcut shortcut;
    u32 arrived;                /* the number that the cell had which an end is receiving */
    u64 delivered_at;           /* the last byte of any message */
    u64 timeout, short_timeout; /* the settings', in ticks */

    struct host_settings settings;
    const struct recovery *reliable, *unreliable;
    struct fabric_facts fabric;
    struct congestion_control congestion_control;
    struct balancer balancer; /* all zero without one */
    struct shelf *shelves;    /* by host, what its balancers share */

    /* Which call of those two is under way, for whoever finds the process dead or stuck. */
    volatile u64 *plugin_call;
    u64 plugin_calls;
    int has_bad_window;

    u64 timeouts, marks, too_long, unreadable;
};

INLINE u32 node_of_host(const struct hosts *hosts, u32 host) {
    return hosts->core->switch_count + host;
}

INLINE u32 tcp_payload(const struct hosts *hosts) { return hosts->fabric.payload_bytes; }

INLINE void enter_plugin(struct hosts *hosts, enum plugin_call call) {
    *hosts->plugin_call = ++hosts->plugin_calls << 8 | call;
}

INLINE void leave_plugin(struct hosts *hosts) { *hosts->plugin_call = 0; }

/* hosts.c. The caller has filled in what Python gives, and the recoveries. */
void hosts_init(struct hosts *, struct ports *);
/* For another shard. */
void hosts_join(struct hosts *, const struct hosts *first, struct ports *);
/* The first frees what is the shard's own, and comes before the second for every shard. */
void free_own_hosts(struct hosts *);
void hosts_free(struct hosts *);
/* From memory, ahead of an event: first the end, and a little later what it points to. */
void fetch_end(const struct hosts *, u32 end, const struct cell *arriving);
void fetch_behind_end(const struct hosts *, u32 end);
void reach_host(struct hosts *, struct event);
void wake_at(struct hosts *, struct source *, u64 time);
void source_wakes(struct hosts *, u32 end);
/* Deadlines move on with every ACK, so the one event is set again only when it comes too late. */
void expire_by(struct hosts *, struct end *, u64 time);
void timer_expires(struct hosts *, u32 end);

/* connections.c. A message starts once the one before it has left. */
void start_message(struct hosts *, u32 flow);
/* Takes up to so many of the connection's unsent bytes. */
u32 take_bytes(struct hosts *, struct connection *, u32 most);
void acknowledge_bytes(struct hosts *, struct connection *, u32 message, u32 bytes);
/* Whether it had nothing left to do, and has closed. */
int close_if_done(struct hosts *, struct connection *);
void close_end(struct hosts *, u32 end);
void close_own_ends(struct hosts *);
/* Its source will need at least so long to send the rest of it. */
double ticks_to_send(const struct hosts *, u32 flow);

/* messages.c */
void begin_delivery(struct hosts *, u32 message);
/* Whether that was the last of it. */
int deliver(struct hosts *, u32 message, u32 bytes);
void note_reordered(struct hosts *, u32 message);
/* Counts, up to `enough`, the flows under way that the run awaits and that cannot finish in so
 * long. It adds those that it has looked at to `looked`. */
u32 count_lasting(struct hosts *, u64 time, u32 enough, u64 *looked);
/* Brings their outcomes up to date. */
void report_messages(struct hosts *);

/* nic.c */
/* Puts the packet in the host's queue, and returns when it will have left. */
u64 host_sends(struct hosts *, struct end *, struct cell *);
/* The packet reaches the other end's host at once, by no link. */
void hand_to_peer(struct hosts *, const struct end *, struct cell *);
/* Of the packets in the host's queue, in full frames. */
double backlog_of(const struct hosts *, const struct end *);
/* Its `take_turn` is called once, when the link is free and those before it have had theirs. */
void await_turn(struct hosts *, struct source *);
/* The same once its pacing allows, or else it will be woken. */
void await_paced_turn(struct hosts *, struct source *);
/* Whether a turn would come at once. */
int is_nic_idle(const struct hosts *, const struct source *);
/* A link is no longer paused. */
void resume_nic(struct hosts *, u32 uplink);
void leave_turns(struct hosts *, struct source *);
void turn_comes(struct hosts *, u32 end);

/* packets.c */
struct segment {
    u32 number, offset; /* the second in bytes, from the subflow's first */
    u32 message, bytes;
};

struct cell *make_packet(struct hosts *, const struct source *, enum cell_kind, struct segment,
                         u32 entropy);
/* From a sink that expects `next`, and has just had `segment` with `entropy`. */
struct cell *make_answer(struct hosts *, const struct sink *, enum cell_kind, struct segment next,
                         u32 segment, u32 entropy, int is_echo);
struct cell *make_roce_packet(struct hosts *, const struct source *, struct segment, u32 entropy,
                              u32 place_in_message);
/* To the packet that has just arrived. */
struct cell *make_roce_answer(struct hosts *, const struct sink *, enum cell_kind, u32 expected,
                              const struct cell *cause, u32 flags);
/* Those that the answer which has just arrived echoes. Returns their number. */
u32 read_hops(struct hosts *, struct hop *into);
int arrives_marked(const struct cell *);
int echoes_mark(const struct cell *answer);

/* windows.c, between a recovery and congestion control */
void measure_rtt(struct source *, u64 rtt);
void start_window(struct hosts *, struct source *);
void report_ack(struct hosts *, struct source *, struct ack, double bytes_in_flight);
void report_congestion(struct hosts *, struct source *, struct congestion, double bytes_in_flight);
/* Whether it is the first sign of congestion since the window that held the last. */
int opens_episode(struct source *);
/* The packets that may be in flight. */
double window_of(const struct source *);
/* If it must wait before its next packet, it will be woken. */
int is_held_by_pacing(struct hosts *, struct source *);
void pace(struct hosts *, struct source *, u32 wire_bytes);

/* balancing.c, between a recovery and the balancer. Without one, the entropy is always 0. */
struct news {
    u32 segment, entropy, in_flight, delivered, marked;
    enum verdict verdict;
    u64 round_trip; /* that packet's own; 0 if it is not known */
};

void start_balancing(struct hosts *, struct source *);
u32 ask_balancer(struct hosts *, struct source *, struct segment, int is_resent, u32 in_flight);
void tell_balancer(struct hosts *, struct source *, struct news);

/* shelves.c */
struct shelf {
    struct shelved *items;
    u32 count, mask;
};

/* The same zeroed memory for the same key and size. */
void *from_shelf(struct shelf *, u32 key, u32 bytes);
void clear_shelf(struct shelf *);
