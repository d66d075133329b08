/* A trail is what the switches did with one packet of a flow, for its later packets to repeat.
 *
 * A scout crosses the fabric through a build of the pipeline that tells which bytes decided each
 * hop (origins.h). If none of them changes from packet to packet, the packets that follow need
 * only queue and be counted. At a switch whose tables have changed, or that marks it, a packet
 * takes its headers from the trail and goes through the pipelines again. No result differs. */
#pragma once
#include "core/cells.h"
#include "origins.h"

#define STEP_BITS 4
#define TRAIL_STEPS 11 /* which fill three cache lines */
#define SENT_HEADERS 54

/* A link, and the switch that chose it. A step's number is its trail's, then its place there. */
struct step {
    u32 link, version;
    u32 uncounted; /* packets that the switch's counters have yet to hear of */
    uint16_t node : 15, is_datagram : 1, wire_length : 14, is_markable : 1, is_last : 1;
};

enum trail_state { SCOUTING, READY, FAILED, STALE };

struct trail {
    u32 users; /* its sender, and the packets on it; in a free trail, the next free one */
    u32 shape; /* what may differ among a sender's packets, beside their sequence numbers */
    uint16_t state, length, entropy;
    struct step steps[TRAIL_STEPS];
} OWN_CACHE_LINES;

/* The part of a step that few packets need. */
struct step_record {
    struct count *counted[MOST_COUNTED];
    u8 headers[SENT_HEADERS];
};

struct trails {
    struct trail *all;
    struct step_record *records;
    u32 count, first_free;
    u32 *versions; /* of each switch's tables */
    u32 *uncounted, uncounted_steps, uncounted_room;
    u32 travellers;           /* the packets on all of them */
    u32 pause;                /* reviews until packets may take trails again */
    u64 events, hops_without; /* since the last review */
};

INLINE struct trail *trail_of(const struct trails *trails, u32 step) {
    return trails->all + (step >> STEP_BITS);
}
INLINE struct step *step_at(const struct trails *trails, u32 step) {
    return trail_of(trails, step)->steps + step % (1 << STEP_BITS);
}

/* Each returns the first step of a trail that the packet is now on, or 0. */
u32 join_trail(struct trails *, struct way *, const struct cell *);
u32 start_scouting(struct trails *, struct way *, const struct cell *, u32 uplink);
/* Adds the hop that a scout has just made. If others could not repeat it, returns 0. */
int extend_trail(struct trails *, u32 step, struct step next, const struct fate *,
                 const struct cell *);
void restore_headers(const struct trails *, u32 step, struct cell *);
void leave_trail(struct trails *, u32 step);
void abandon_way(struct trails *, struct way *);
void note_uncounted(struct trails *, u32 step);
/* Before anything reads a counter or changes a table. */
void settle_counters(struct trails *);
/* Pauses them while they spare few hops. */
void review_trails(struct trails *, u32 more_events, u32 hosts);
void free_trails(struct trails *);
