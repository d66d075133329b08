/* Water-filling: all rates rise together, and a link that becomes full stops its flows. A link's
 * fair share only grows as flows stop elsewhere. So links wait in buckets, by the share that they
 * last had, and only those that still belong in the lowest bucket are put in order. */
#include "members.h"

#define LINKS_PER_BUCKET 2
#define FILLINGS_PER_SEARCH 16 /* while the searches find that most flows are affected */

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
static void fill_buckets(struct filling *fill, const u32 *links, u32 count) {
    struct sharing *all = fill->all;
    double least = INFINITY, most = 0, heaviest = 1;
    for (u32 n = 0; n < count; n++) {
        const struct supply *supply = all->supplies + links[n];
        if (supply->left > 1e-3 && supply->left < least) least = supply->left;
        if (supply->left > most) most = supply->left;
        if (supply->weight > heaviest) heaviest = supply->weight;
    }
    fill->lowest = bits_of(fmin(least / heaviest, most));
    const u64 span = bits_of(most * (1 + 1e-6)) - fill->lowest;
    fill->shift = 64 - __builtin_clzll(span / (count / LINKS_PER_BUCKET + 1) | 1);
    fill->bucket_count = (span >> fill->shift) + 1;
    room_for(all, buckets, fill->bucket_count + 1);
    memset(all->buckets, 0xff, (fill->bucket_count + 1) * sizeof *all->buckets);
    for (u32 n = 0; n < count; n++)
        put_in_bucket(all, links[n], bucket_of(fill, fair_share(all->supplies[links[n]])));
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

/* A change spreads from a link to its flows, and on to their other links. Under a light load it
 * soon stops. Returns the number of flows that it reaches, or NONE if that is over half. */
static u32 spread_changes(struct sharing *all) {
    const u32 most = (all->member_count - all->gone_count) / 2;
    u32 found = 0;
    memcpy(all->is_rising, all->is_present, all->member_count);
    for (u32 n = 0, followed = 0; n < all->affected_count; n++) {
        const struct crossed_link *link = all->links + all->affected[n];
        found = find_rising(all, found, all->crossing + link->first, link->count);
        if (found > most) {
            all->whole_fillings = FILLINGS_PER_SEARCH;
            return NONE;
        }
        while (followed < found) affect_path(all, all->stopping[followed++]);
    }
    return found;
}

/* Leaves their links in `affected`, with fresh supplies, and returns their number. */
static u32 flows_to_fill(struct sharing *all, u32 paces) {
    const u32 reached = all->whole_fillings || paces ? NONE : spread_changes(all);
    for (u32 n = 0; n < all->affected_count; n++) {
        all->is_affected[all->affected[n]] = 0;
        all->supplies[all->affected[n]] = all->whole[all->affected[n]];
    }
    if (reached != NONE) return reached;
    /* The next filling must undo the paces. */
    all->whole_fillings = paces ? 1 : all->whole_fillings - 1;
    all->affected_count = all->link_count + paces;
    room_for(all, affected, all->affected_count);
    for (u32 link = 0; link < all->affected_count; link++) all->affected[link] = link;
    memcpy(all->supplies, all->whole, all->link_count * sizeof *all->whole);
    return all->member_count - all->gone_count;
}

const double *share_fairly(struct sharing *all, const struct pace *paces, u32 pace_count,
                           const u32 *paced) {
    const u32 links = all->link_count + pace_count;
    room_for(all, rates, all->member_count);
    all->rates[0] = 0;
    if (all->member_count == all->gone_count) return all->rates;
    room_for(all, is_rising, all->member_count);
    room_for(all, stopping, all->member_count);
    room_for(all, supplies, links);
    room_for(all, next_in_bucket, links);
    room_for(all, heap, links + 1);
    struct filling fill = {all, pace_count ? paces : 0, paced,
                           .rising = flows_to_fill(all, pace_count)};
    memcpy(all->is_rising, all->is_present, all->member_count);
    if (pace_count) add_paces(all, paces, pace_count, paced);
    fill_buckets(&fill, all->affected, all->affected_count);
    all->affected_count = 0;
    for (u32 bucket = 0; fill.rising && bucket <= fill.bucket_count; bucket++) {
        if (all->buckets[bucket] == NONE) continue;
        open_bucket(&fill, bucket);
        empty_heap(&fill, bucket);
    }
    return all->rates;
}
