/* Links, queues and switches, and the loop that runs them. */
#include "network.h"

#define EVENTS_PER_SLOT 48
#define EVENTS_PER_FRAME 6      /* for each frame time of a host, in a busy fabric */
#define EVENTS_PER_CALL 2000000 /* Python shows progress and hears Ctrl-C between calls */
#define LOOK_AHEAD 6
#define MOST_PORTS 128

static u64 ticks(double seconds) {
    return seconds < 1e6 ? (u64)llround(seconds * SECOND) : NEVER - 1;
}

struct cell *new_cell(struct simulator *sim) {
    if (unlikely(sim->free_cell == NONE)) {
        u32 old = sim->cell_count;
        sim->cell_count = 2 * old + 1024;
        struct cell *cells = aligned_alloc(64, (size_t)sim->cell_count * sizeof *cells);
        if (!cells) abort();
        if (old) memcpy(cells, sim->cells, (size_t)old * sizeof *cells);
        free(sim->cells);
        sim->cells = cells;
        for (u32 n = old; n < sim->cell_count; n++)
            cells[n].link = n + 1 < sim->cell_count ? n + 1 : NONE;
        sim->free_cell = old;
    }
    struct cell *cell = sim->cells + sim->free_cell;
    sim->free_cell = cell->link;
    return cell;
}

INLINE void free_cell(struct simulator *sim, struct cell *cell) {
    cell->link = sim->free_cell;
    sim->free_cell = cell - sim->cells;
}

INLINE u64 departure(struct simulator *sim, struct link *link, struct cell *cell) {
    u64 start = link->free_at > sim->now ? link->free_at : sim->now;
    link->waited += (start - sim->now) >> 10;
    link->packets++;
    link->bytes += cell->wire_length;
    cell->link = link - sim->links;
    cell->outage = link->outage;
    return link->free_at = start + (u64)(i64)(cell->wire_length * link->per_byte);
}

/* Hosts add up to a frame's time at random. In lockstep, a full queue would drop the same flow's
 * packets every time. */
u64 host_sends(struct simulator *sim, u32 host, struct cell *cell) {
    struct link *link = sim->links + sim->work->hosts[host].uplink;
    if (!link->per_byte) {
        free_cell(sim, cell);
        return sim->now;
    }
    u64 left = departure(sim, link, cell);
    u64 arrival =
        left + link->delay + (u64)(random_bits(sim) * 0x1p-32 * FRAME_BYTES * link->per_byte);
    link->last_arrival = arrival > link->last_arrival ? arrival : link->last_arrival + 1;
    schedule(&sim->events, link->last_arrival, PACKET_ARRIVES, cell - sim->cells);
    return left;
}

void set_ip_checksum(u8 *ip) {
    u32 words[5];
    ip[10] = ip[11] = 0;
    memcpy(words, ip, sizeof words);
    uint16_t checksum = fold_checksum((u64)words[0] + words[1] + words[2] + words[3] + words[4]);
    memcpy(ip + 10, &checksum, 2);
}

static void mark_congestion(struct cell *cell) {
    u8 *ip = cell->headers + ETHERNET_BYTES;
    if (load_bits(ip - 2, 0, 24) != 0x080045 || !(ip[1] & ECN_MARKED)) return;
    ip[1] |= ECN_MARKED;
    set_ip_checksum(ip);
}

INLINE void enqueue(struct simulator *sim, struct link *link, struct cell *cell) {
    if (link->free_at <= sim->now)
        link->head = link->tail;
    else
        while (link->departures[link->head & sim->ring_mask] <= sim->now) link->head++;
    /* The packet on the wire has left the queue. */
    u32 depth = link->tail - link->head;
    if (unlikely(depth > sim->queue || !link->per_byte)) {
        link->drops += link->per_byte != 0;
        free_cell(sim, cell);
        return;
    }
    if (depth > link->peak) link->peak = depth;
    if (unlikely(depth > sim->hosts.mark_depth)) mark_congestion(cell);
    u64 left = link->departures[link->tail++ & sim->ring_mask] = departure(sim, link, cell);
    schedule(&sim->events, left + link->delay, PACKET_ARRIVES, cell - sim->cells);
}

static void note_digest(struct simulator *sim, u32 node) {
    sim->pipelines[node]->has_news = 0;
    if (!sim->is_reporting[node]) sim->reporting[sim->reporting_count++] = node;
    sim->is_reporting[node] = 1;
    if (sim->reports_due == NEVER) sim->reports_due = sim->now + sim->patience;
    if (sim->reports_due < sim->stop) sim->stop = sim->reports_due;
}

INLINE void forward(struct simulator *sim, u32 node, u32 port, struct cell *cell) {
    u8 scratch[HEADROOM + 2 * HEADER_ROOM + TAILROOM];
    memcpy(scratch + HEADROOM, cell->headers, HEADER_ROOM);
    struct packet packet = {scratch + HEADROOM, cell->length, cell->wire_length, port,
                            sim->now / 1000000};
    struct pipeline *pipeline = sim->pipelines[node];
    int sent = sim->process(pipeline, &packet);
    if (unlikely(pipeline->has_news)) note_digest(sim, node);
    if (unlikely(sent && packet.length > HEADER_ROOM)) sim->overflowed = 1, sim->stop = 0, sent = 0;
    int link =
        sent && packet.port <= MOST_PORTS ? sim->work->link_of[node * PORT_ROW + packet.port] : -1;
    if (unlikely(link < 0)) {
        free_cell(sim, cell);
        return;
    }
    memcpy(cell->headers, packet.data, HEADER_ROOM);
    cell->length = packet.length;
    cell->wire_length = packet.wire_length;
    enqueue(sim, sim->links + link, cell);
}

INLINE void packet_arrives(struct simulator *sim, struct cell *cell) {
    const struct link *link = sim->links + cell->link;
    if (unlikely(cell->outage != link->outage)) {
        free_cell(sim, cell);
    } else if (link->to < sim->work->switch_count) {
        forward(sim, link->to, link->to_port, cell);
    } else {
        /* The host's answer may move the cells. */
        struct cell packet = *cell;
        free_cell(sim, cell);
        host_receives(sim, link->to - sim->work->switch_count, &packet);
    }
}

INLINE void fetch_ahead(const struct simulator *sim) {
    const struct events *queue = &sim->events;
    if (queue->open_next + LOOK_AHEAD >= queue->open_count) return;
    const struct event *event = queue->open + queue->open_next + LOOK_AHEAD;
    if (event->kind != PACKET_ARRIVES) return;
    __builtin_prefetch(sim->cells + event->subject);
    __builtin_prefetch((const u8 *)(sim->cells + event->subject) + 64);
}

double simulator_run(struct simulator *sim, double until, double patience) {
    struct workload *work = sim->work;
    sim->stop = ticks(until) < sim->reports_due ? ticks(until) : sim->reports_due;
    sim->patience = ticks(patience);
    u32 events_left = EVENTS_PER_CALL;
    while (work->finished < work->flow_count) {
        const u64 start = ticks(next_start(work));
        const u32 finished = work->finished;
        struct event event;
        while (finished == work->finished &&
               next_event(&sim->events, start < sim->stop ? start : sim->stop, &event)) {
            sim->now = event.time;
            fetch_ahead(sim);
            if (likely(event.kind == PACKET_ARRIVES))
                packet_arrives(sim, sim->cells + event.subject);
            else
                (event.kind == SENDER_WAKES ? sender_wakes : timer_expires)(sim, event.subject);
            if (unlikely(!--events_left)) break;
        }
        if (sim->overflowed) return -1;
        if (finished == work->finished && events_left) {
            if (start > sim->stop)
                return (sim->now = sim->stop) == ticks(until) ? until : sim->now / SECOND;
            sim->now = start;
        }
        double due = sim->now >= start ? next_start(work) : -1;
        for (u32 flow; (flow = take_arrival(work, due)) != NONE;) start_flow(sim, flow);
        if (!events_left) break;
    }
    return sim->now / SECOND;
}

void simulator_set_rate(struct simulator *sim, u32 index, double rate) {
    struct link *link = sim->links + index;
    if (!rate && link->per_byte) {
        link->outage = (link->outage + 1) % 4;
        link->free_at = link->last_arrival = 0;
    }
    link->per_byte = rate ? 8 * SECOND / rate : 0;
}

struct simulator *simulator_new(struct workload *work, struct host_settings *hosts,
                                void **pipelines, void *process, u32 queue, u64 seed) {
    struct simulator *sim = zeroed(1, sizeof *sim);
    *sim = (struct simulator){.work = work,
                              .hosts = *hosts,
                              .pipelines = (struct pipeline **)pipelines,
                              .process = (process_function)process,
                              .queue = queue,
                              .ring_mask = 1,
                              .random_state = seed,
                              .free_cell = NONE,
                              .reports_due = NEVER,
                              .links = zeroed(work->link_count, sizeof *sim->links),
                              .reporting = zeroed(work->switch_count, sizeof *sim->reporting),
                              .is_reporting = zeroed(work->switch_count, 1)};
    while (sim->ring_mask < queue + 1) sim->ring_mask = 2 * sim->ring_mask + 1;
    double host_frames = 0, horizon = 0;
    for (u32 n = 0; n < work->link_count; n++) {
        const struct link_spec *spec = work->links + n;
        struct link *link = sim->links + n;
        *link =
            (struct link){.delay = ticks(spec->delay), .to = spec->to, .to_port = spec->to_port};
        simulator_set_rate(sim, n, spec->rate);
        if (spec->from < work->switch_count)
            link->departures = zeroed(sim->ring_mask + 1, sizeof *link->departures);
        else
            host_frames += spec->rate / (8 * FRAME_BYTES);
        horizon = fmax(horizon, spec->delay + (queue + 2.0) * 8 * FRAME_BYTES / spec->rate);
    }
    events_init(&sim->events, ticks(EVENTS_PER_SLOT / (EVENTS_PER_FRAME * host_frames)),
                ticks(horizon));
    return sim;
}

void simulator_free(struct simulator *sim) {
    free_live_flows(sim);
    events_free(&sim->events);
    for (u32 n = 0; n < sim->work->link_count; n++) free(sim->links[n].departures);
    void *parts[] = {
        sim->links,        sim->cells, sim->subflows, sim->free_subflows, sim->reporting,
        sim->is_reporting, sim};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}

void simulator_report(struct simulator *sim) {
    report_live_flows(sim);
    const double span = fmax(sim->now - sim->statistics_since, 1);
    for (u32 n = 0; n < sim->work->link_count; n++) {
        const struct link *link = sim->links + n;
        /* Packets are counted as they join the queue; what still waits has not been sent. */
        double waiting = link->free_at > sim->now ? (link->free_at - sim->now) / link->per_byte : 0;
        sim->work->link_outcomes[n] = (struct link_outcome){
            link->packets, fmax(link->bytes - waiting, sim->work->link_outcomes[n].bytes),
            link->drops, 1024.0 * link->waited / span, /* Little's law */
            link->departures ? link->peak : NAN};
    }
}

void simulator_restart_queue_statistics(struct simulator *sim) {
    sim->statistics_since = sim->now;
    for (u32 n = 0; n < sim->work->link_count; n++) sim->links[n].waited = sim->links[n].peak = 0;
}

u32 simulator_take_reporting(struct simulator *sim, u32 *into) {
    if (sim->now < sim->reports_due) return 0;
    sim->reports_due = NEVER;
    u32 count = sim->reporting_count;
    for (u32 n = 0; n < count; n++) sim->is_reporting[into[n] = sim->reporting[n]] = 0;
    sim->reporting_count = 0;
    return count;
}
