#include "sharing.h"

#include "room.h"

#define LINKS_PER_BUCKET 2

/* A link's bits per second, and the sum of the shares of the flows that are to have them. */
struct supply {
    double left, weight;
};

/* A link that a member has crossed. Elsewhere in this file, a link is a place among these. */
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

    /* Of one filling. */
    struct supply *supplies;
    double *rates;
    u8 *is_rising;
    u32 *pace_of, *buckets, *next_in_bucket, *stopping;
    struct bottleneck *heap;

    size_t links_room, whole_room, members_room, is_present_room, path_links_room, crossing_room,
        path_shares_room, supplies_room, rates_room, is_rising_room, pace_of_room, buckets_room,
        next_in_bucket_room, stopping_room, heap_room;
};

static u32 place_of(struct sharing *all, u32 link) {
    if (!all->places[link]) {
        room_for(all, links, all->link_count + 1);
        room_for(all, whole, all->link_count + 1);
        all->links[all->link_count] = (struct crossed_link){link};
        all->whole[all->link_count] = (struct supply){all->work->links[link].rate};
        all->places[link] = ++all->link_count;
    }
    return all->places[link] - 1;
}

static void add_crossing(struct sharing *all, struct crossed_link *link, u32 member) {
    if (link->count == link->room) {
        link->room = 2 * link->room + 4;
        room_for(all, crossing, (size_t)all->crossing_count + link->room);
        memcpy(all->crossing + all->crossing_count, all->crossing + link->first,
               link->count * sizeof *all->crossing);
        link->first = all->crossing_count;
        all->crossing_count += link->room;
    }
    all->crossing[link->first + link->count++] = member;
}

u32 join_sharing(struct sharing *all, const struct hop *hops, u32 count) {
    const u32 member = all->member_count++;
    room_for(all, members, all->member_count);
    room_for(all, is_present, all->member_count);
    room_for(all, path_links, all->hop_count + count);
    room_for(all, path_shares, all->hop_count + count);
    struct member joining = {all->hop_count, count};
    for (const struct hop *hop = hops; hop < hops + count; hop++) {
        const u32 link = place_of(all, hop->link);
        all->whole[link].weight += hop->share;
        add_crossing(all, all->links + link, member);
        all->path_links[all->hop_count] = link;
        all->path_shares[all->hop_count++] = hop->share;
        joining.is_split |= hop->share != 1;
    }
    all->members[member] = joining;
    all->is_present[member] = 1;
    return member;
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

void leave_sharing(struct sharing *all, u32 member) {
    take_from(all->whole, all, member, 0);
    all->is_present[member] = 0;
    all->gone_count++;
}

static void clear(struct sharing *all) {
    for (u32 n = 0; n < all->link_count; n++) all->places[all->links[n].link] = 0;
    all->link_count = all->member_count = all->gone_count = 0;
    all->hop_count = all->crossing_count = 0;
    leave_sharing(all, join_sharing(all, 0, 0)); /* number 0 */
}

int clear_if_stale(struct sharing *all) {
    if (all->gone_count < 4 + all->member_count / 4) return 0;
    clear(all);
    return 1;
}

void set_capacity(struct sharing *all, u32 link, double rate) {
    if (all->places[link]) all->whole[all->places[link] - 1].left = rate;
}

/* Water-filling: all rates rise together, and a link that becomes full stops its flows. A link's
 * fair share only grows as flows stop elsewhere. So links wait in buckets, by the share that they
 * last had, and only those that still belong in the lowest bucket are put in order. */
struct filling {
    struct sharing *all;
    const struct pace *paces;
    const u32 *paced;
    u64 lowest; /* the bits of a share in the first bucket */
    u32 shift, bucket_count, heap_count, rising;
};

/* They sort as the shares do. */
INLINE u64 bits_of(double share) {
    u64 bits;
    memcpy(&bits, &share, sizeof bits);
    return bits;
}

/* Infinite once all of its flows have stopped. Branches here would often be mispredicted. */
INLINE double fair_share(struct supply supply) {
    const u64 is_used = -(u64)(supply.weight > 0), has_room = -(u64)(supply.left > 1e-3);
    const u64 bits = (bits_of(supply.left / supply.weight) & has_room & is_used) |
                     (bits_of(INFINITY) & ~is_used);
    double share;
    memcpy(&share, &bits, sizeof share);
    return share;
}

/* The bucket past the last takes the links that can stop no flow. */
INLINE u32 bucket_of(const struct filling *fill, double share) {
    const u64 bits = bits_of(share);
    const u64 bucket = (bits > fill->lowest ? bits - fill->lowest : 0) >> fill->shift;
    return bucket < fill->bucket_count ? bucket : fill->bucket_count;
}

INLINE void put_in_bucket(struct sharing *all, u32 link, u32 bucket) {
    all->next_in_bucket[link] = all->buckets[bucket];
    all->buckets[bucket] = link;
}

/* They span the rates that a flow can have. All of it crosses its host's link, so that is never
 * more than a link has. */
static void fill_buckets(struct filling *fill, u32 links) {
    struct sharing *all = fill->all;
    double least = INFINITY, most = 0, heaviest = 1;
    for (const struct supply *supply = all->supplies; supply < all->supplies + links; supply++) {
        if (supply->left > 1e-3 && supply->left < least) least = supply->left;
        if (supply->left > most) most = supply->left;
        if (supply->weight > heaviest) heaviest = supply->weight;
    }
    fill->lowest = bits_of(fmin(least / heaviest, most));
    const u64 span = bits_of(most * (1 + 1e-6)) - fill->lowest;
    fill->shift = 64 - __builtin_clzll(span / (links / LINKS_PER_BUCKET + 1) | 1);
    fill->bucket_count = (span >> fill->shift) + 1;
    room_for(all, buckets, fill->bucket_count + 1);
    memset(all->buckets, 0xff, (fill->bucket_count + 1) * sizeof *all->buckets);
    for (u32 link = 0; link < links; link++)
        put_in_bucket(all, link, bucket_of(fill, fair_share(all->supplies[link])));
}

static void sift_down(struct bottleneck *heap, u32 count, u32 at) {
    struct bottleneck moved = heap[at];
    for (u32 child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child + 1].share < heap[child].share;
        if (heap[child].share >= moved.share) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

static void open_bucket(struct filling *fill, u32 bucket) {
    struct sharing *all = fill->all;
    for (u32 link = all->buckets[bucket], next; link != NONE; link = next) {
        next = all->next_in_bucket[link];
        const double share = fair_share(all->supplies[link]);
        const u32 own = bucket_of(fill, share);
        /* This bucket is not read again, so a link that stays may as well go in. */
        put_in_bucket(all, link, own);
        all->heap[fill->heap_count] = (struct bottleneck){share, link};
        fill->heap_count += own <= bucket;
        __builtin_prefetch(all->links + link);
    }
    for (const struct bottleneck *one = all->heap; one < all->heap + fill->heap_count; one++)
        if (one->link < all->link_count)
            __builtin_prefetch(all->crossing + all->links[one->link].first);
    for (u32 n = fill->heap_count / 2; n--;) sift_down(all->heap, fill->heap_count, n);
}

/* Adds those that still rise to the `found` in `stopping`, without a branch to mispredict. */
INLINE u32 find_rising(struct sharing *all, u32 found, const u32 *members, u32 count) {
    u32 *stopping = all->stopping;
    u8 *is_rising = all->is_rising;
    for (u32 n = 0; n < count; n++) {
        const u32 member = stopping[found] = members[n];
        found += is_rising[member];
        is_rising[member] = 0;
    }
    return found;
}

INLINE u32 find_paced(const struct filling *fill, u32 found, u32 pace) {
    return find_rising(fill->all, found, fill->paced + fill->paces[pace].first,
                       fill->paces[pace].count);
}

static void stop_flows(struct filling *fill, struct bottleneck full) {
    struct sharing *all = fill->all;
    u32 found;
    if (full.link < all->link_count) {
        const struct crossed_link *link = all->links + full.link;
        found = find_rising(all, 0, all->crossing + link->first, link->count);
        for (u32 n = fill->paces ? found : 0; n--;)
            if (all->pace_of[all->stopping[n]] != NONE)
                found = find_paced(fill, found, all->pace_of[all->stopping[n]]);
    } else {
        found = find_paced(fill, 0, full.link - all->link_count);
    }
    for (u32 n = 0; n < found; n++)
        __builtin_prefetch(all->path_links + all->members[all->stopping[n]].first);
    for (u32 n = 0; n < found; n++) {
        all->rates[all->stopping[n]] = full.share;
        take_from(all->supplies, all, all->stopping[n], full.share);
    }
    fill->rising -= found;
}

static void empty_heap(struct filling *fill, u32 bucket) {
    struct sharing *all = fill->all;
    for (struct bottleneck *top = all->heap; fill->heap_count;) {
        const double share = fair_share(all->supplies[top->link]);
        if (share <= top->share * (1 + 1e-12)) {
            stop_flows(fill, (struct bottleneck){share, top->link});
            *top = all->heap[--fill->heap_count];
        } else if (bucket_of(fill, share) > bucket) {
            put_in_bucket(all, top->link, bucket_of(fill, share));
            *top = all->heap[--fill->heap_count];
        } else {
            top->share = share;
        }
        sift_down(all->heap, fill->heap_count, 0);
    }
}

/* Each waits among the links, as one whose share never changes. */
static void add_paces(struct sharing *all, const struct pace *paces, u32 count, const u32 *paced) {
    room_for(all, pace_of, all->member_count);
    memset(all->pace_of, 0xff, all->member_count * sizeof *all->pace_of);
    for (u32 pace = 0; pace < count; pace++) {
        all->supplies[all->link_count + pace] = (struct supply){paces[pace].rate, 1};
        for (u32 n = 0; n < paces[pace].count; n++)
            all->pace_of[paced[paces[pace].first + n]] = pace;
    }
}

const double *share_fairly(struct sharing *all, const struct pace *paces, u32 pace_count,
                           const u32 *paced) {
    const u32 links = all->link_count + pace_count;
    struct filling fill = {all, pace_count ? paces : 0, paced,
                           .rising = all->member_count - all->gone_count};
    room_for(all, rates, all->member_count);
    all->rates[0] = 0;
    if (!fill.rising) return all->rates;
    room_for(all, is_rising, all->member_count);
    room_for(all, stopping, all->member_count);
    room_for(all, supplies, links);
    room_for(all, next_in_bucket, links);
    room_for(all, heap, links + 1);
    memcpy(all->is_rising, all->is_present, all->member_count);
    memcpy(all->supplies, all->whole, all->link_count * sizeof *all->whole);
    if (pace_count) add_paces(all, paces, pace_count, paced);
    fill_buckets(&fill, links);
    for (u32 bucket = 0; fill.rising && bucket <= fill.bucket_count; bucket++) {
        if (all->buckets[bucket] == NONE) continue;
        open_bucket(&fill, bucket);
        empty_heap(&fill, bucket);
    }
    return all->rates;
}

struct sharing *sharing_new(const struct workload *work) {
    struct sharing *all = zeroed(1, sizeof *all);
    *all = (struct sharing){work, zeroed(work->link_count, sizeof *all->places)};
    clear(all);
    return all;
}

void sharing_free(struct sharing *all) {
    void *parts[] = {all->places,
                     all->links,
                     all->whole,
                     all->members,
                     all->is_present,
                     all->path_links,
                     all->crossing,
                     all->path_shares,
                     all->supplies,
                     all->rates,
                     all->is_rising,
                     all->pace_of,
                     all->buckets,
                     all->next_in_bucket,
                     all->stopping,
                     all->heap,
                     all};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}
