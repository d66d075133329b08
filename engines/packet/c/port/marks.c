/* A congested queue marks the packets that allow it. */
#include "port/ports.h"

static int draws_mark(struct ports *ports, u32 link, u32 depth) {
    const struct port_policy *policy = &ports->policy;
    const u32 room = ports->links[link].queue, ramp = policy->last_mark - policy->first_mark;
    const double scaled =
        room < policy->full_queue ? (double)depth * policy->full_queue / room : depth;
    return scaled > policy->first_mark &&
           scaled - policy->first_mark > random_share(ports->core, node_before(ports, link)) * ramp;
}

HOT int is_congested(struct ports *ports, u32 link, u32 depth) {
    const struct port_policy *policy = &ports->policy;
    if (policy->first_mark == policy->last_mark && !policy->full_queue)
        return depth > policy->first_mark;
    return depth && draws_mark(ports, link, depth);
}

HOT int has_too_many_bytes(struct ports *ports, u32 link) {
    const struct port_sizes *sizes = ports->buffer_policy.sizes + link;
    const u32 bytes = ports->lines[link].bytes;
    if (likely(bytes <= sizes->first_mark)) return 0;
    const double chance = ports->buffer_policy.mark_chance * (bytes - sizes->first_mark);
    return bytes > sizes->last_mark ||
           chance > random_share(ports->core, node_before(ports, link)) *
                        (sizes->last_mark - sizes->first_mark);
}

HOT int is_markable(struct cell *cell) {
    const u8 *ip = ip_header(cell);
    return ip && ip[1] & ECN_MARKED;
}

void mark(struct cell *cell) {
    u8 *ip = ip_header(cell);
    ip[1] |= ECN_MARKED;
    mend_checksum(ip);
}
