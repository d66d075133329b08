/* Links, queues and switches, and the loop that runs them. */
#include <sys/mman.h>

#include "network.h"

#define LEAST_EVENTS_PER_SLOT 48
#define EVENTS_PER_FRAME 6      /* for each frame time of a host, in a busy fabric */
#define EVENTS_PER_CALL 2000000 /* Python shows progress and hears Ctrl-C between calls */
#define LOOK_AHEAD 8
#define MEMOS_PER_LINK 32
#define MOST_MEMO_BITS 19
#define LINE 64
#define HUGE_PAGE (2 << 20)
#define MOST_PORTS 128

static u64 ticks(double seconds) {
    return seconds < 1e6 ? (u64)llround(seconds * SECOND) : NEVER - 1;
}

/* Zeroed, on huge pages where the system has them: these arrays are read at random. */
static void *large_array(size_t count, size_t size) {
    const size_t bytes = (count * size / HUGE_PAGE + 1) * HUGE_PAGE;
    void *array = aligned_alloc(HUGE_PAGE, bytes);
    if (!array) abort();
#ifdef MADV_HUGEPAGE
    madvise(array, bytes, MADV_HUGEPAGE);
#endif
    return memset(array, 0, count * size);
}

struct cell *new_cell(struct simulator *sim) {
    if (unlikely(sim->free_cell == NONE)) {
        u32 old = sim->cell_count;
        sim->cell_count = 2 * old + 1024;
        struct cell *cells = large_array(sim->cell_count, sizeof *cells);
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

INLINE void schedule_arrival(struct simulator *sim, const struct link *link, struct cell *cell,
                             u64 time) {
    u32 memo = ((u64)cell->subflow << 32 | cell->link) * 0x9e3779b97f4a7c15u >> sim->memo_shift;
    enum event_kind kind = link->to < sim->work->switch_count ? REACHES_SWITCH : REACHES_HOST;
    schedule(&sim->events, new_event(time, kind, cell - sim->cells, memo));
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
    schedule_arrival(sim, link, cell, link->last_arrival);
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
    u64 *departures = sim->rings + (size_t)(link - sim->links) * (sim->ring_mask + 1);
    if (link->free_at <= sim->now)
        link->head = link->tail;
    else
        while (departures[link->head & sim->ring_mask] <= sim->now) link->head++;
    /* The packet on the wire has left the queue. */
    uint16_t depth = link->tail - link->head;
    if (unlikely(depth > sim->queue || !link->per_byte)) {
        link->drops += link->per_byte != 0;
        free_cell(sim, cell);
        return;
    }
    if (depth > link->peak) link->peak = depth;
    if (unlikely(depth > sim->hosts.mark_depth)) mark_congestion(cell);
    u64 left = departures[link->tail++ & sim->ring_mask] = departure(sim, link, cell);
    schedule_arrival(sim, link, cell, left + link->delay);
}

static void note_digest(struct simulator *sim, u32 node) {
    sim->pipelines[node]->has_news = 0;
    if (!sim->is_reporting[node]) sim->reporting[sim->reporting_count++] = node;
    sim->is_reporting[node] = 1;
    if (sim->reports_due == NEVER) sim->reports_due = sim->now + sim->patience;
    if (sim->reports_due < sim->stop) sim->stop = sim->reports_due;
}

/* A memo's note is the switch, the port and the link by which its last packet left. */
INLINE void forward(struct simulator *sim, u32 node, u32 port, struct cell *cell,
                    struct memo *memo) {
    u8 scratch[HEADROOM + 2 * HEADER_ROOM + TAILROOM];
    memcpy(scratch + HEADROOM, cell->headers, HEADER_ROOM);
    struct packet packet = {
        scratch + HEADROOM, cell->length, cell->wire_length, port, sim->now / 1000000, 0, memo};
    struct pipeline *pipeline = sim->pipelines[node];
    int sent = sim->process(pipeline, &packet);
    if (unlikely(pipeline->has_news)) note_digest(sim, node);
    if (unlikely(sent && packet.length > HEADER_ROOM)) sim->overflowed = 1, sim->stop = 0, sent = 0;
    const u64 place = (u64)node << 40 | (u64)packet.port << 32;
    int link = -1;
    if (likely(sent && packet.port - 1 < MOST_PORTS))
        link = memo->note >> 32 == place >> 32 ? (int)memo->note
                                               : sim->work->link_of[node * PORT_ROW + packet.port];
    if (unlikely(link < 0)) {
        free_cell(sim, cell);
        return;
    }
    memcpy(cell->headers, packet.data, HEADER_ROOM);
    cell->length = packet.length;
    cell->wire_length = packet.wire_length;
    memo->note = place | link;
    enqueue(sim, sim->links + link, cell);
}

INLINE void packet_arrives(struct simulator *sim, struct event event) {
    struct cell *cell = sim->cells + subject_of(event);
    const struct link *link = sim->links + cell->link;
    if (unlikely(cell->outage != link->outage)) {
        free_cell(sim, cell);
    } else if (kind_of(event) == REACHES_SWITCH) {
        forward(sim, link->to, link->to_port, cell, sim->memos + memo_of(event));
    } else {
        /* The host's answer may move the cells. */
        struct cell packet = *cell;
        free_cell(sim, cell);
        host_receives(sim, link->to - sim->work->switch_count, &packet);
    }
}

INLINE void fetch_lines(const void *start, int count) {
#pragma GCC unroll 8
    for (int n = 0; n < count; n++) __builtin_prefetch((const u8 *)start + n * LINE);
}

/* In steps: a packet and its memo, what they point to, and the queue that it is likely to join. */
INLINE void fetch_ahead(const struct simulator *sim) {
    const struct event *next = sim->events.open + sim->events.open_next;
    const u32 left = sim->events.open_count - sim->events.open_next;
    if (left > 2 * LOOK_AHEAD && kind_of(next[2 * LOOK_AHEAD]) <= REACHES_HOST) {
        fetch_lines(sim->cells + subject_of(next[2 * LOOK_AHEAD]), 2);
        if (kind_of(next[2 * LOOK_AHEAD]) == REACHES_SWITCH)
            fetch_lines(sim->memos + memo_of(next[2 * LOOK_AHEAD]), 5);
    }
    if (left > 2 && kind_of(next[2]) == REACHES_SWITCH) {
        const u32 out = sim->memos[memo_of(next[2])].note;
        const u64 *ring = sim->rings + (size_t)out * (sim->ring_mask + 1);
        __builtin_prefetch(ring + (sim->links[out].head & sim->ring_mask));
        __builtin_prefetch(ring + (sim->links[out].tail & sim->ring_mask));
    }
    if (left <= LOOK_AHEAD || kind_of(next[LOOK_AHEAD]) > REACHES_HOST) return;
    const struct cell *cell = sim->cells + subject_of(next[LOOK_AHEAD]);
    __builtin_prefetch(sim->links + cell->link);
    if (kind_of(next[LOOK_AHEAD]) == REACHES_HOST) {
        if (sim->subflows[cell->subflow]) fetch_lines(sim->subflows[cell->subflow], 6);
        return;
    }
    const struct memo *memo = sim->memos + memo_of(next[LOOK_AHEAD]);
    __builtin_prefetch(sim->links + (u32)memo->note);
    __builtin_prefetch(sim->pipelines[memo->note >> 40]);
    for (int n = 0; n < MEMO_COUNTERS; n++) __builtin_prefetch(memo->counted[n] ?: (void *)memo);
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
            if (likely(kind_of(event) <= REACHES_HOST))
                packet_arrives(sim, event);
            else
                (kind_of(event) == SENDER_WAKES ? sender_wakes : timer_expires)(sim,
                                                                                subject_of(event));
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
                              .links = large_array(work->link_count, sizeof *sim->links),
                              .reporting = zeroed(work->switch_count, sizeof *sim->reporting),
                              .is_reporting = zeroed(work->switch_count, 1)};
    while (sim->ring_mask < queue + 1) sim->ring_mask = 2 * sim->ring_mask + 1;
    int memo_bits = 10;
    while (memo_bits < MOST_MEMO_BITS && 1u << memo_bits < MEMOS_PER_LINK * work->link_count)
        memo_bits++;
    sim->memos = large_array((size_t)1 << memo_bits, sizeof *sim->memos);
    sim->memo_shift = 64 - memo_bits;
    sim->rings = large_array(work->link_count, (sim->ring_mask + 1) * sizeof *sim->rings);
    double host_frames = 0, horizon = 0;
    for (u32 n = 0; n < work->link_count; n++) {
        const struct link_spec *spec = work->links + n;
        struct link *link = sim->links + n;
        *link =
            (struct link){.delay = ticks(spec->delay), .to = spec->to, .to_port = spec->to_port};
        simulator_set_rate(sim, n, spec->rate);
        if (spec->from >= work->switch_count) host_frames += spec->rate / (8 * FRAME_BYTES);
        horizon = fmax(horizon, spec->delay + (queue + 2.0) * 8 * FRAME_BYTES / spec->rate);
    }
    events_init(&sim->events,
                ticks(fmax(LEAST_EVENTS_PER_SLOT, work->link_count / 8.0) /
                      (EVENTS_PER_FRAME * host_frames)),
                ticks(horizon));
    return sim;
}

void simulator_free(struct simulator *sim) {
    free_live_flows(sim);
    events_free(&sim->events);
    void *parts[] = {sim->links,         sim->cells,     sim->subflows,
                     sim->free_subflows, sim->reporting, sim->is_reporting,
                     sim->memos,         sim->rings,     sim};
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
            sim->work->links[n].from < sim->work->switch_count ? link->peak : NAN};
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
