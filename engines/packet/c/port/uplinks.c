/* A packet leaves its host. */
#include "port/ports.h"

/* In lockstep, a full queue would drop the same flow's packets every time. Jitter prevents that.
 * Datagrams have a lag of their own. */
HOT u64 leave_host(struct ports *ports, u32 index, const struct cell *cell) {
    struct core *core = ports->core;
    const struct link *link = ports->links + index;
    if (unlikely(!link->per_byte)) {
        ports->lost_on_dead_links++;
        return 0;
    }
    const u32 node = node_before(ports, index), is_datagram = cell->handling & IS_DATAGRAM;
    u64 arrival = cross(ports, index, cell->wire_length, is_datagram);
    if (!is_datagram && ports->policy.has_jitter)
        arrival += (u64)(random_share(core, node) * core->frame_bytes * link->per_byte);
    u64 *last = ports->last_arrivals + node - core->switch_count;
    return *last = later(arrival, *last + 1);
}
