/* Flows join and leave the sharing. */
#include "members.h"

static u32 place_of(struct sharing *all, u32 link) {
    if (!all->places[link]) {
        room_for(all, links, all->link_count + 1);
        room_for(all, whole, all->link_count + 1);
        room_for(all, affected, all->link_count + 2);
        room_for(all, is_affected, all->link_count + 1);
        all->is_affected[all->link_count] = 0;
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
    affect_path(all, member);
    return member;
}

void leave_sharing(struct sharing *all, u32 member) {
    take_from(all->whole, all, member, 0);
    affect_path(all, member);
    all->is_present[member] = 0;
    all->gone_count++;
}

static void clear(struct sharing *all) {
    for (u32 n = 0; n < all->link_count; n++) all->places[all->links[n].link] = 0;
    all->link_count = all->member_count = all->gone_count = 0;
    all->hop_count = all->crossing_count = all->affected_count = 0;
    all->whole_fillings += !all->whole_fillings;
    leave_sharing(all, join_sharing(all, 0, 0)); /* number 0 */
}

int clear_if_stale(struct sharing *all) {
    if (all->gone_count < 4 + all->member_count / 4) return 0;
    clear(all);
    return 1;
}

void set_capacity(struct sharing *all, u32 link, double rate) {
    if (!all->places[link]) return;
    all->whole[all->places[link] - 1].left = rate;
    affect(all, all->places[link] - 1);
}

struct sharing *sharing_new(const struct workload *work) {
    struct sharing *all = zeroed(1, sizeof *all);
    *all = (struct sharing){work, zeroed(work->link_count, sizeof *all->places)};
    clear(all);
    return all;
}

void sharing_free(struct sharing *all) {
    void *parts[] = {all->affected,
                     all->is_affected,
                     all->places,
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
