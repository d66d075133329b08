/* A PFC deadlock is a set of paused links, none of which would be resumed even if all the packets
 * that do not wait for one of them were to leave. */
#include "port/ports.h"

struct search {
    const struct ports *ports, *const *by_shard;
    u8 *is_stuck;     /* by link */
    i64 *stuck_bytes; /* by link, those that came by it and wait for a stuck one */
    u32 *waits_for;   /* by link, one such */
};

static void count_stuck_bytes(struct search *search) {
    const struct ports *ports = search->ports;
    memset(search->stuck_bytes, 0, ports->link_count * sizeof *search->stuck_bytes);
    for (u32 link = 0; link < ports->link_count; link++) {
        if (!search->is_stuck[link]) continue;
        const struct queue *data = &ports->lines[link].data;
        const struct place *places =
            search->by_shard[shard_of(ports->core, node_before(ports, link))]->places;
        for (u32 n = 0, at = data->head; n < data->depth; n++, at = places[at].behind) {
            const struct place *place = places + at;
            if (place->input == NONE) continue;
            search->stuck_bytes[place->input] += place->bytes;
            search->waits_for[place->input] = link;
        }
    }
}

/* Whether there were any. */
static int rule_out_links(struct search *search) {
    const struct ports *ports = search->ports;
    const u32 switches = ports->core->switch_count;
    i64 *most_free = resized(0, switches * sizeof *most_free);
    memcpy(most_free, ports->buffer_policy.pools, switches * sizeof *most_free);
    count_stuck_bytes(search);
    for (u32 link = 0; link < ports->link_count; link++)
        if (search->stuck_bytes[link])
            most_free[node_after(ports, link)] -=
                earlier(search->stuck_bytes[link], ports->inputs[link].in_pool);
    int has_changed = 0;
    for (u32 link = 0; link < ports->link_count; link++) {
        const i64 bytes = search->stuck_bytes[link];
        if (search->is_stuck[link] && bytes <= ports->inputs[link].in_pool &&
            input_has_room(ports, bytes + ports->core->frame_bytes,
                           most_free[node_after(ports, link)]))
            search->is_stuck[link] = 0, has_changed = 1;
    }
    free(most_free);
    return has_changed;
}

/* Every stuck link waits for another, so a walk from any of them ends in a cycle. */
static u32 walk_cycle(const struct search *search, u32 *cycle) {
    const u32 count = search->ports->link_count;
    const u8 *first = memchr(search->is_stuck, 1, count);
    if (!first) return 0;
    u32 link = first - search->is_stuck, length = 0;
    for (u32 step = 0; step < count; step++) link = search->waits_for[link];
    do link = search->waits_for[cycle[length++] = link];
    while (link != *cycle);
    return length;
}

u32 find_deadlock(const struct ports *const *by_shard, u32 *cycle) {
    const struct ports *ports = *by_shard;
    const u32 count = ports->link_count;
    struct search search = {ports, by_shard, zeroed(count, 1), zeroed(count, sizeof(i64)),
                            zeroed(count, sizeof(u32))};
    for (u32 link = 0; link < count; link++) {
        const struct input *input = ports->inputs + link;
        search.is_stuck[link] = is_paused(ports, link) && input->is_pausing &&
                                input->signal_arrives <= ports->core->now;
    }
    while (rule_out_links(&search)) {
    }
    const u32 length = walk_cycle(&search, cycle);
    free(search.is_stuck), free(search.stuck_bytes), free(search.waits_for);
    return length;
}
