/* What every room of one shard shares: the clock, the events, the packets and chance. */
#pragma once
#include "core/cells.h"
#include "core/events.h"

#define DRIFT 0.25 /* of the time between two datagrams, the most that it varies */

struct core {
    u64 now;
    u64 stop; /* when Python is next due; a room may bring it forward */
    struct cells cells;
    struct events *lanes[2]; /* the switches' events and the hosts', which may be one queue */
    u64 least_crossing;      /* nothing that a node sends reaches another sooner */
    const u8 *shard_of;      /* by node; absent if there is only one */
    u32 shard;
    u64 seed;
    u64 *random_states;    /* by node, so that no node's draws depend on another's */
    u32 frame_bytes;       /* of a full frame */
    u32 least_frame;       /* bytes; no frame takes a link for less time than this one */
    struct tracer *tracer; /* null unless the run is traced */
    u32 switch_count;      /* nodes are the switches, then the hosts */
};

enum lane { OF_SWITCHES, OF_HOSTS };

INLINE u32 shard_of(const struct core *core, u32 node) {
    return core->shard_of ? core->shard_of[node] : 0;
}

INLINE int is_ours(const struct core *core, u32 node) {
    return shard_of(core, node) == core->shard;
}

/* At a node of this shard. */
INLINE void schedule(struct core *core, struct event event) {
    add_event(core->lanes[is_among(event, AT_A_HOST)], event);
}

INLINE struct cell *cell_of(const struct core *core, struct event event) {
    return core->cells.all + subject_of(event);
}

/* Random bits that hang only on the run's seed and on `name`. */
INLINE u64 bits_named(const struct core *core, u64 name) {
    return scrambled(scrambled(core->seed + 0x9e3779b97f4a7c15u) + name);
}

INLINE u32 random_bits(struct core *core, u32 node) {
    u64 *state = core->random_states + node;
    return (*state = *state * 6364136223846793005u + 1442695040888963407u) >> 32;
}

INLINE double random_share(struct core *core, u32 node) {
    return random_bits(core, node) * 0x1p-32;
}

/* Real clocks wander, and simulated ones must be made to: streams in lockstep meet a full queue in
 * the same order at every turn, and one of them takes all of the loss. This is a step of a random
 * walk between 0 and 1. */
INLINE double wander(struct core *core, u32 node, double lag, double most) {
    const double moved = fabs(lag + (2 * random_share(core, node) - 1) * most);
    return moved > 1 ? 2 - moved : moved;
}
