/* The lists that members.c keeps, and from which filling.c works out the rates. */
#pragma once
#include "room.h"
#include "sharing.h"

/* A link's bits per second, and the sum of the shares of the flows that are to have them. */
struct supply {
    double left, weight;
};

/* A link that a member has crossed. Elsewhere in these files, a link is a place among these. */
struct crossed_link {
    u32 link, first, count, room; /* its members are in `crossing` */
};

struct member {
    u32 first;                    /* in `path_links` and `path_shares` */
    u32 count : 31, is_split : 1; /* unless it is, all its shares are 1 */
};

struct bottleneck {
    double share;
    u32 link; /* or past the links, a pace */
};

struct sharing {
    const struct workload *work;
    u32 *places; /* by the workload's link: 1 more than its place in `links`, or 0 */
    u32 link_count, member_count, gone_count, hop_count, crossing_count;
    struct crossed_link *links;
    struct supply *whole; /* by link */
    struct member *members;
    u8 *is_present;
    u32 *path_links, *crossing;
    double *path_shares;
    double *rates; /* by member */

    /* The links whose flows may need new rates. */
    u32 *affected, affected_count;
    u8 *is_affected;
    u32 whole_fillings; /* that are to come, whatever is affected */

    /* Of one filling. */
    struct supply *supplies;
    u8 *is_rising;
    u32 *pace_of, *buckets, *next_in_bucket, *stopping;
    struct bottleneck *heap;

    size_t links_room, whole_room, members_room, is_present_room, path_links_room, crossing_room,
        path_shares_room, supplies_room, rates_room, is_rising_room, pace_of_room, buckets_room,
        next_in_bucket_room, stopping_room, heap_room, affected_room, is_affected_room;
};

INLINE void affect(struct sharing *all, u32 link) {
    all->affected[all->affected_count] = link;
    all->affected_count += !all->is_affected[link];
    all->is_affected[link] = 1;
}

INLINE void affect_path(struct sharing *all, u32 member) {
    const struct member path = all->members[member];
    for (u32 n = 0; n < path.count; n++) affect(all, all->path_links[path.first + n]);
}

INLINE void take(struct supply *supply, double rate, double share) {
    *supply = (struct supply){supply->left - rate * share, supply->weight - share};
}

INLINE void take_from(struct supply *supplies, const struct sharing *all, u32 member, double rate) {
    const struct member path = all->members[member];
    const u32 *links = all->path_links + path.first;
    const double *shares = all->path_shares + path.first;
    if (path.is_split)
        for (u32 n = 0; n < path.count; n++) take(supplies + links[n], rate, shares[n]);
    else
        for (u32 n = 0; n < path.count; n++) take(supplies + links[n], rate, 1);
}
