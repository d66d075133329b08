/* Max-min fair rates. Few flows come or go between two fillings, so the lists of who crosses which
 * link are kept. They are small and dense, to stay in the cache. */
#pragma once
#include "graph.h"

struct hop {
    u32 link, parent; /* the hop before it, kept for fixed-rate flows only */
    double share;     /* of the flow's rate that is routed here */
};

/* Flows that all stop rising when one of them does, or at `rate`. */
struct pace {
    double rate;
    u32 first, count; /* in a list of members */
};

struct sharing *sharing_new(const struct workload *);
void sharing_free(struct sharing *);

/* Returns the flow's number as a member, which is never 0. */
u32 join_sharing(struct sharing *, const struct hop *, u32 count);
void leave_sharing(struct sharing *, u32 member);
/* Those that have left stay in the lists. Once they are many, this forgets all members and returns
 * 1, and the caller has the rest join again. */
int clear_if_stale(struct sharing *);

/* What a link has for the members, which is at first its rate. */
void set_capacity(struct sharing *, u32 link, double rate);
/* The rates by member, good until the next call of anything here. */
const double *share_fairly(struct sharing *, const struct pace *, u32 paces, const u32 *paced);
