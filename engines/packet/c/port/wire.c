/* A packet crosses a link, unless the link fails or loses it. */
#include "port/ports.h"

double bytes_waiting(const struct ports *ports, u32 index) {
    const struct link *link = ports->links + index;
    const struct backlog *old = ports->backlogs + index;
    const u64 now = ports->core->now, since = later(old->until, now);
    return (since > now ? (since - now) / old->per_byte : 0) +
           (link->free_at > since ? (link->free_at - since) / link->per_byte : 0);
}

void set_link_rate(struct ports *ports, u32 index, double rate) {
    struct link *link = ports->links + index;
    const double waiting = bytes_waiting(ports, index);
    ports->backlogs[index] = (struct backlog){0};
    if (rate && waiting)
        ports->backlogs[index] =
            (struct backlog){link->free_at, (link->free_at - ports->core->now) / waiting};
    if (!rate && link->per_byte) {
        link->bytes -= (u64)waiting;
        link->waited -= wait_ahead(ports, index, &(u32){0});
        ports->faults->outages[index] = (outage_on(ports, index) + 1) % 4;
        link->arrival ^= outage_on(ports, index) ^ ports->faults->outages[index];
        link->free_at = 0;
        ports->faults->has_had_any = 1;
        if (comes_from_host(ports, index))
            ports->last_arrivals[node_before(ports, index) - ports->core->switch_count] = 0;
    }
    link->per_byte = rate ? 8 * SECOND / rate : 0;
    if (ports->buffers) restart_line(ports, index);
}

void set_link_loss(struct ports *ports, u32 link, double share) {
    ports->faults->has_had_any = 1;
    ports->faults->losses[link] = share * 0x1p32;
}

/* A full link evens out its senders' wandering, so its datagrams lag by up to a frame's time of
 * their own. Each step is less than a datagram's time, which keeps them in order. */
static u64 datagram_lag(struct ports *ports, u32 index, u32 wire_length) {
    struct link *link = ports->links + index;
    const u32 frame_bytes = ports->core->frame_bytes;
    const double lag = (double)link->lag / UINT16_MAX, most = DRIFT * wire_length / frame_bytes;
    link->lag = UINT16_MAX * wander(ports->core, node_before(ports, index), lag, most);
    return lag * frame_bytes * link->per_byte;
}

HOT u64 cross(struct ports *ports, u32 index, u32 wire_length, int is_datagram) {
    struct link *link = ports->links + index;
    const u64 lag = unlikely(is_datagram) ? datagram_lag(ports, index, wire_length) : 0;
    const u64 now = ports->core->now, start = later(link->free_at, now);
    link->waited += (start - now) >> 10;
    link->packets++;
    link->bytes += wire_length;
    link->free_at = start + (u64)(i64)(wire_length * link->per_byte);
    return link->free_at + link->delay + lag;
}

HOT void send_on(struct ports *ports, u32 link, struct cell *cell, struct passage passage) {
    struct core *core = ports->core;
    if (unlikely(!passage.arrival)) {
        free_cell(&core->cells, cell);
        return;
    }
    if (passage.is_congested && is_markable(cell)) mark(cell);
    const struct event arrival =
        arrival_by(ports, link, number_of(&core->cells, cell), passage.arrival);
    if (likely(ports->links[link].far_shard == core->shard))
        schedule(core, arrival);
    else
        mail_packet(ports, ports->links[link].far_shard, arrival, cell);
}

/* The draw hangs on the link and the time, so it is the same whenever and wherever it is made. */
static int is_lost_in_silence(const struct faults *faults, struct event event, u32 link) {
    if (!faults->losses[link]) return 0;
    return scrambled(scrambled(faults->seed + link) + event.time) >> 32 < faults->losses[link];
}

HOT int is_lost(const struct faults *faults, struct event event, u32 link) {
    return unlikely(faults->has_had_any) &&
           (outage_of(event) != faults->outages[link] || is_lost_in_silence(faults, event, link));
}

void count_loss(struct ports *ports, struct event event, u32 link) {
    if (is_lost_in_silence(ports->faults, event, link))
        ports->lost_in_silence++;
    else
        ports->lost_on_dead_links++;
}
