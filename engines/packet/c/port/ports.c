/* Making the ports, choosing a packet's queue, and reading their counts. */
#include "port/ports.h"

void ports_init(struct ports *ports, struct core *core, struct port_policy policy,
                struct buffer_policy buffer_policy, u32 link_count, u32 longest_queue,
                u32 host_count, int has_parked_packets) {
    *ports = (struct ports){.faults = zeroed(1, sizeof(struct faults)),
                            .core = core,
                            .links = large_array(link_count, sizeof(struct link)),
                            .senders = zeroed(link_count, sizeof(u32)),
                            .first_mail = NEVER,
                            /* A trace has every packet's true depth. */
                            .unmarked_depth = tracer_of(core) ? 0 : policy.first_mark,
                            .link_count = link_count,
                            .policy = policy,
                            .last_arrivals = zeroed(host_count, sizeof(u64)),
                            .backlogs = zeroed(link_count, sizeof(struct backlog)),
                            .drops = zeroed(link_count, sizeof(u64))};
    *ports->faults = (struct faults){.outages = zeroed(link_count, 1),
                                     .losses = zeroed(link_count, sizeof(u64)),
                                     .seed = core->seed};
    buffers_init(ports, buffer_policy);
    /* An odd number of cache lines, or their starts would all compete for a few of its sets. */
    ports->departures_per_link = ((2 * longest_queue + 2) / 8 + 1 | 1) * 8;
    if (has_fifos(ports))
        ports->departures =
            on_huge_pages((size_t)link_count * ports->departures_per_link * sizeof(u64));
    if (has_parked_packets || !has_fifos(ports))
        ports->lines = large_array(link_count, sizeof *ports->lines);
}

void join_link(struct ports *ports, u32 link, u32 to, u32 to_port, u64 delay, u32 queue) {
    const struct port_policy *policy = &ports->policy;
    const struct event arrival = to < ports->core->switch_count
                                     ? new_event(0, REACHES_SWITCH, 0, to * PORT_ROW + to_port, 0)
                                     : new_event(0, REACHES_HOST, 0, link, 0);
    ports->links[link] = (struct link){.delay = delay,
                                       .queue = queue,
                                       .far_shard = shard_of(ports->core, to),
                                       .arrival = arrival.what >> 32};
    ports->senders[link ^ 1] = to;
    if (policy->full_queue)
        ports->unmarked_depth =
            earlier(ports->unmarked_depth, (u64)policy->first_mark * queue / policy->full_queue);
}

void free_waiting(struct ports *ports) {
    free_holds(ports);
    free_lines(ports);
    free(ports->telemetry);
}

void ports_free(struct ports *ports) {
    void *parts[] = {
        ports->faults->losses, ports->links,           ports->departures, ports->last_arrivals,
        ports->drops,          ports->backlogs,        ports->buffers,    ports->inputs,
        ports->pauses,         ports->faults->outages, ports->faults,     ports->senders,
        ports->lines};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}

HOT void enqueue(struct ports *ports, u32 link, struct cell *cell, u32 wire_length, int is_datagram,
                 u32 input) {
    if (!has_fifos(ports)) {
        join_line(ports, link, cell, new_place(ports, cell, 0, input), 0);
        return;
    }
    const struct passage passage = join_fifo(ports, link, wire_length, is_datagram);
    if (unlikely(tracer_of(ports->core))) {
        const uint16_t depth = ports->links[link].tail - ports->links[link].head;
        trace_passage(ports, link, cell, passage, ports->core->now, depth, TRACE_DROPPED);
    }
    send_on(ports, link, cell, passage);
}

struct port_counts count_port(const struct ports *ports, u32 index) {
    const struct link *link = ports->links + index;
    const u64 now = ports->core->now;
    /* Packets are counted as they join the queue; what still waits has not been sent. */
    const double waiting = bytes_waiting(ports, index);
    const u64 waited =
        link->waited - wait_ahead(ports, index, &(u32){0}) + wait_uncounted(ports, index);
    const double mean = 1024.0 * waited / fmax(now - ports->counted_since, 1); /* Little's law */
    struct pauses pauses = ports->pauses ? ports->pauses[index] : (struct pauses){0};
    if (pauses.count && ports->lines[index].is_paused) pauses.time += now - pauses.since;
    return (struct port_counts){link->packets, link->bytes - waiting, ports->drops[index], mean,
                                link->peak,    pauses.count,          pauses.time / SECOND};
}

void restart_depth_counts(struct ports *ports) {
    ports->counted_since = ports->core->now;
    for (u32 n = 0; n < ports->link_count; n++) {
        u32 depth;
        ports->links[n].waited = wait_ahead(ports, n, &depth);
        ports->links[n].peak = depth;
        if (!ports->lines) continue;
        ports->links[n].peak = earlier(depth + ports->lines[n].data.depth, UINT16_MAX);
        ports->lines[n].counted_at = ports->core->now;
    }
}
