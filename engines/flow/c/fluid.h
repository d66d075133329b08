/* The simulator's state. A flow has one rate, of which each link on its paths carries a share. */
#pragma once
#include "graph.h"
#include "recording.h"
#include "room.h"
#include "sharing.h"
#include "simulator.h"

#define PORTS 128
#define NO_GROUP 255

/* At a hop of a fixed-rate flow: the shares of its rate before and after the queue. */
struct passage {
    double arriving, leaving;
};

/* A counter that sees a share of the flow. */
struct tally {
    double *bytes, share;
};

enum phase { CONNECTING, SENDING, LANDING, ACKNOWLEDGING };

struct live_flow {
    double due;                   /* when its phase ends or its alarm rings */
    double rate, getting_through; /* bits per second sent, and the share that arrives */
    double sent, size;            /* payload bytes, from its connection's first */
    double steered_share;         /* of its bytes, that the scheme has chosen a port for */
    double payload_share;         /* of its bytes on the wire */
    double uncounted;             /* bytes on the wire that no counter has seen yet */
    double alarm; /* bytes sent at which a switch or host will treat it differently */
    double window_start, window_sent, stalled_since, one_way;
    struct hop *hops; /* then its tallies and any passages, in the same allocation */
    u32 index, rack, to_rack, hop_count, tally_count;
    u32 ring, member; /* of the sharing, or 0 while it takes no share */
    u8 phase, is_fixed, is_blocked, is_fast, has_lost;
};

/* What a message takes over from the one before it on its connection. */
struct history {
    double sent, window_start, window_sent;
    u8 is_fast;
};

/* Scratch space for one link, valid while `stamp` is the simulator's. */
struct link_work {
    double offered, passing, left; /* by, of and after the fixed-rate flows */
    u32 stamp, hop;
};

/* Likewise for a ring whose steps are merged. */
struct ring_work {
    double hop_seconds, step_bits; /* the first is summed over the flows that are counted */
    u32 stamp, pace;
};

struct route {
    u128 shortest, wider;
    u32 port, group, elephant;
};

/* A route that was lately used, good until its switch changes. */
struct known_route {
    struct route route;
    u32 node, rack, version;
};

struct simulator {
    struct workload *work;
    struct switch_state *switches;
    double *offered;
    const double *delays; /* see simulator_set_delays */
    double now, patience, reports_due;
    double sent_bytes, steered_bytes;
    double rates_were_right; /* until then */
    int rates_are_stale, is_counted;
    int rates_are_unsafe; /* since a path or a link changed, they may overfill one */
    struct known_route *routes;
    u32 *versions;      /* by switch */
    u8 *leaves_changed; /* by link, whether its switch has; 0 outside `retrace_changed` */
    u32 route_mask, unsorted;

    struct live_flow *live;
    struct history *histories; /* by flow, once any has one */
    struct link_work *link_work;
    struct ring_work *rings;
    struct sharing *sharing;
    u32 live_count, stamp;
    int may_have_fixed; /* flows among the live */

    struct rule **rules;
    u32 rule_count, rule_mask;

    struct report *reports;
    u32 report_count;
    struct flow_tracer *tracer; /* null unless the run is traced */

    /* Arrays that grow as needed: see `room_for`. */
    struct hop *hops;
    struct tally *tallies;
    struct pace *paces;
    u32 *touched, *paced;
    double *dues;
    size_t live_room, reports_room, hops_room, tallies_room, paces_room, touched_room, paced_room,
        dues_room;
};

#define FOR_LIVE(flow)                                                                             \
    for (struct live_flow *flow = sim->live; flow < sim->live + sim->live_count; flow++)

INLINE struct tally *tallies_of(const struct live_flow *flow) {
    return (struct tally *)(flow->hops + flow->hop_count);
}

INLINE struct passage *passages_of(const struct live_flow *flow) {
    return (struct passage *)(tallies_of(flow) + flow->tally_count);
}

INLINE u32 group_to(const struct switch_state *state, u32 rack) {
    return state->group_of[rack] == NO_GROUP ? 0 : state->group_of[rack];
}

INLINE u32 steps_of(const struct simulator *sim, const struct live_flow *flow) {
    return sim->work->flows[flow->index].steps ?: 1;
}

/* For a loop over the live flows, whose hops lie anywhere in memory. */
INLINE void fetch_later_hops(const struct simulator *sim, const struct live_flow *flow) {
    if (sim->live + sim->live_count - flow <= 12) return;
    for (int line = 0; line < 4; line++) __builtin_prefetch((u8 *)flow[12].hops + 64 * line);
}

void trace(struct simulator *, struct live_flow *);
void retrace_changed(struct simulator *);
void renew_share(struct simulator *, struct live_flow *);
void allocate_rates(struct simulator *);
void record_rates(struct simulator *);
void free_flow_tracer(struct flow_tracer *);
void count_sent(struct simulator *, struct live_flow *);
