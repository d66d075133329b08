/* A packet's way from host to host, and the loop that runs the events. */
#include "links.h"

#define EVENTS_PER_CALL 2000000 /* Python shows progress and hears Ctrl-C between calls */
#define LOOK_AHEAD 8
#define LINE 64
#define MOST_PORTS 128

/* A packet that no trail guides has set out on this link. */
INLINE void expect(struct simulator *sim, struct cell *cell, u32 index, u64 time) {
    const struct link *link = sim->links + index;
    const u64 key = (u64)(2 * cell->subflow + (cell->kind == ACK)) << 32 | link->to;
    const u32 memo = key * 0x9e3779b97f4a7c15u >> sim->memo_shift;
    enum event_kind kind = link->to < sim->work->switch_count ? REACHES_SWITCH : REACHES_HOST;
    cell->link = index;
    schedule(&sim->events, new_event(time, kind, cell - sim->cells, memo, link->outage));
}

/* Hosts add up to a frame's time at random. In lockstep, a full queue would drop the same flow's
 * packets every time. */
u64 host_sends(struct simulator *sim, u32 host, struct cell *cell, struct way *way) {
    const u32 index = sim->work->hosts[host].uplink;
    struct link *link = sim->links + index;
    if (!link->per_byte) {
        free_cell(sim, cell);
        return sim->now;
    }
    u64 left = departure(sim, link, cell->wire_length), *last = sim->last_arrivals + host;
    u64 arrival =
        left + link->delay + (u64)(random_bits(sim) * 0x1p-32 * FRAME_BYTES * link->per_byte);
    *last = arrival > *last ? arrival : *last + 1;
    u32 step = join_trail(&sim->trails, way, cell);
    const enum event_kind kind = step ? FOLLOWS_TRAIL : SCOUTS;
    if (step || (step = start_scouting(&sim->trails, way, cell, index)))
        schedule(&sim->events, new_event(*last, kind, cell - sim->cells, step, link->outage));
    else
        expect(sim, cell, index, *last);
    return left;
}

static void set_ip_checksum(u8 *ip) {
    u32 words[5];
    ip[10] = ip[11] = 0;
    memcpy(words, ip, sizeof words);
    uint16_t checksum = fold_checksum((u64)words[0] + words[1] + words[2] + words[3] + words[4]);
    memcpy(ip + 10, &checksum, 2);
}

static int is_markable(const struct cell *cell) {
    const u8 *ip = cell->headers + ETHERNET_BYTES;
    return load_bits(ip - 2, 0, 24) == 0x080045 && ip[1] & ECN_MARKED;
}

INLINE void send_on(struct simulator *sim, struct cell *cell, u32 link, struct passage passage) {
    if (unlikely(!passage.arrival)) {
        free_cell(sim, cell);
        return;
    }
    if (passage.is_congested && is_markable(cell)) {
        cell->headers[ETHERNET_BYTES + 1] |= ECN_MARKED;
        set_ip_checksum(cell->headers + ETHERNET_BYTES);
    }
    expect(sim, cell, link, passage.arrival);
}

static void note_digest(struct simulator *sim, u32 node) {
    sim->pipelines[node]->has_news = 0;
    if (!sim->is_reporting[node]) sim->reporting[sim->reporting_count++] = node;
    sim->is_reporting[node] = 1;
    if (sim->reports_due == NEVER) sim->reports_due = sim->now + sim->patience;
    if (sim->reports_due < sim->stop) sim->stop = sim->reports_due;
}

/* Runs the pipeline at the end of the packet's link. Returns the port, or 0 for a drop. */
INLINE u32 process(struct simulator *sim, process_function function, struct cell *cell,
                   struct memo *memo) {
    const u32 node = sim->links[cell->link].to, port = sim->links[cell->link].to_port;
    u8 scratch[HEADROOM + 2 * HEADER_ROOM + TAILROOM];
    memcpy(scratch + HEADROOM, cell->headers, HEADER_ROOM);
    struct packet packet = {
        scratch + HEADROOM, cell->length, cell->wire_length, port, sim->now / 1000000, 0, memo};
    struct pipeline *pipeline = sim->pipelines[node];
    int sent = function(pipeline, &packet);
    if (unlikely(pipeline->has_news)) note_digest(sim, node);
    if (unlikely(sent && packet.length > HEADER_ROOM)) sim->overflowed = 1, sim->stop = 0, sent = 0;
    if (unlikely(!sent || packet.port > MOST_PORTS)) return 0;
    memcpy(cell->headers, packet.data, HEADER_ROOM);
    cell->length = packet.length;
    cell->wire_length = packet.wire_length;
    return packet.port;
}

/* A memo's note is the switch and the link by which its last packet left. */
INLINE void forward(struct simulator *sim, struct cell *cell, struct memo *memo) {
    const u32 node = sim->links[cell->link].to;
    const int link = sim->work->link_of[node * PORT_ROW + process(sim, sim->process, cell, memo)];
    if (unlikely(link < 0)) {
        free_cell(sim, cell);
        return;
    }
    memo->note = (u64)node << 32 | link;
    send_on(sim, cell, link, join_queue(sim, link, cell->wire_length));
}

INLINE void reach_host(struct simulator *sim, struct cell *cell, u32 link) {
    /* The host's answer may move the cells. It reads no header past the first line. */
    struct cell packet;
    memcpy(&packet, cell, LINE);
    free_cell(sim, cell);
    host_receives(sim, sim->links[link].to - sim->work->switch_count, &packet);
}

INLINE int is_lost(const struct simulator *sim, struct event event, u32 link) {
    return unlikely(sim->has_had_outage) && outage_of(event) != sim->links[link].outage;
}

INLINE void packet_arrives(struct simulator *sim, struct event event) {
    struct cell *cell = sim->cells + subject_of(event);
    if (is_lost(sim, event, cell->link))
        free_cell(sim, cell);
    else if (kind_of(event) == REACHES_SWITCH)
        forward(sim, cell, sim->memos + detail_of(event));
    else
        reach_host(sim, cell, cell->link);
}

static void scout(struct simulator *sim, struct event event) {
    struct cell *cell = sim->cells + subject_of(event);
    const u32 step = detail_of(event);
    cell->link = step_at(&sim->trails, step)->link;
    const u32 node = sim->links[cell->link].to;
    struct memo memo = {0};
    const u32 port =
        is_lost(sim, event, cell->link) ? 0 : process(sim, sim->process_tracking, cell, &memo);
    const int link = sim->work->link_of[node * PORT_ROW + port];
    const struct passage passage =
        link < 0 ? (struct passage){0} : join_queue(sim, link, cell->wire_length);
    if (passage.arrival && !(passage.is_congested && is_markable(cell)) && node <= UINT16_MAX) {
        const struct step next = {.link = link,
                                  .version = sim->trails.versions[node],
                                  .node = node,
                                  .wire_length = cell->wire_length,
                                  .is_markable = is_markable(cell),
                                  .is_last = sim->links[link].to >= sim->work->switch_count};
        if (extend_trail(&sim->trails, step, next, &memo, cell) && !next.is_last) {
            schedule(&sim->events, new_event(passage.arrival, SCOUTS, subject_of(event), step + 1,
                                             sim->links[link].outage));
            return;
        }
    }
    leave_trail(&sim->trails, step);
    send_on(sim, cell, link, passage);
}

static void step_off_trail(struct simulator *sim, struct cell *cell, u32 step) {
    restore_headers(&sim->trails, step, cell);
    cell->link = step_at(&sim->trails, step)->link;
    leave_trail(&sim->trails, step);
}

/* In the usual case the packet itself is not touched. */
INLINE void follow_trail(struct simulator *sim, struct event event) {
    struct cell *cell = sim->cells + subject_of(event);
    const u32 number = detail_of(event) + 1;
    struct step *step = step_at(&sim->trails, number);
    if (unlikely(step->version != sim->trails.versions[step->node] ||
                 is_lost(sim, event, step[-1].link))) {
        trail_of(&sim->trails, number)->state = STALE;
        step_off_trail(sim, cell, number - 1);
        packet_arrives(
            sim, new_event(event.time, REACHES_SWITCH, subject_of(event), 0, outage_of(event)));
        return;
    }
    if (unlikely(!step->uncounted++)) note_uncounted(&sim->trails, number);
    const struct passage passage = join_queue(sim, step->link, step->wire_length);
    if (unlikely(!passage.arrival | (passage.is_congested & step->is_markable))) {
        step_off_trail(sim, cell, number);
        send_on(sim, cell, cell->link, passage);
        return;
    }
    schedule(&sim->events, new_event(passage.arrival, FOLLOWS_TRAIL + step->is_last,
                                     subject_of(event), number, sim->links[step->link].outage));
}

INLINE void end_trail(struct simulator *sim, struct event event) {
    const u32 link = step_at(&sim->trails, detail_of(event))->link;
    leave_trail(&sim->trails, detail_of(event));
    if (is_lost(sim, event, link))
        free_cell(sim, sim->cells + subject_of(event));
    else
        reach_host(sim, sim->cells + subject_of(event), link);
}

INLINE void fetch_lines(const void *start, int count) {
#pragma GCC unroll 8
    for (int n = 0; n < count; n++) __builtin_prefetch((const u8 *)start + n * LINE);
}

INLINE void fetch_ring(const struct simulator *sim, u32 index) {
    const struct link *link = sim->links + index;
    /* Without a branch, which would be guessed wrong half of the time. */
    const u64 *ring = ring_of(sim, index & -(link->free_at > sim->now));
    __builtin_prefetch(ring + (link->head & sim->ring_mask));
    __builtin_prefetch(ring + (link->tail & sim->ring_mask));
}

/* In stages: what an event names, what that points to, and the queue that it is likely to join. */
INLINE void fetch_ahead(const struct simulator *sim) {
    const struct event *next = sim->events.open + sim->events.open_next;
    if (sim->events.open_count - sim->events.open_next <= 2 * LOOK_AHEAD) return;
    const struct trails *trails = &sim->trails;
    const struct event far = next[2 * LOOK_AHEAD], near = next[LOOK_AHEAD], due = next[3];
    if (kind_of(far) == FOLLOWS_TRAIL) {
        __builtin_prefetch(step_at(trails, detail_of(far) + 1));
    } else if (kind_of(far) == REACHES_SWITCH) {
        fetch_lines(sim->cells + subject_of(far), 2);
        fetch_lines(sim->memos + detail_of(far), 5);
    } else if (kind_of(far) <= REACHES_HOST) {
        __builtin_prefetch(sim->cells + subject_of(far));
    }
    if (kind_of(near) == FOLLOWS_TRAIL) {
        __builtin_prefetch(sim->links + step_at(trails, detail_of(near) + 1)->link);
    } else if (kind_of(near) == REACHES_SWITCH) {
        const struct memo *memo = sim->memos + detail_of(near);
        __builtin_prefetch(sim->links + sim->cells[subject_of(near)].link);
        __builtin_prefetch(sim->links + (u32)memo->note);
        __builtin_prefetch(sim->pipelines[memo->note >> 32]);
        for (int n = 0; n < MEMO_COUNTERS; n++)
            __builtin_prefetch(memo->counted[n] ?: (void *)memo);
    } else if (kind_of(near) <= REACHES_HOST) {
        const struct subflow *flow = sim->subflows[sim->cells[subject_of(near)].subflow];
        if (flow) fetch_lines(flow, 6);
    }
    if (kind_of(due) == FOLLOWS_TRAIL)
        fetch_ring(sim, step_at(trails, detail_of(due) + 1)->link);
    else if (kind_of(due) == REACHES_SWITCH)
        fetch_ring(sim, sim->memos[detail_of(due)].note);
}

INLINE void handle(struct simulator *sim, struct event event) {
    if (kind_of(event) == FOLLOWS_TRAIL)
        follow_trail(sim, event);
    else if (kind_of(event) == LEAVES_TRAIL)
        end_trail(sim, event);
    else if (kind_of(event) <= REACHES_HOST)
        packet_arrives(sim, event);
    else if (kind_of(event) == SCOUTS)
        scout(sim, event);
    else
        (kind_of(event) == SENDER_WAKES ? sender_wakes : timer_expires)(sim, subject_of(event));
}

static double run(struct simulator *sim, double until, double patience) {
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
            handle(sim, event);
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

double simulator_run(struct simulator *sim, double until, double patience) {
    for (u32 node = 0; node < sim->work->switch_count; node++)
        sim->trails.versions[node] = sim->pipelines[node]->version;
    const double now = run(sim, until, patience);
    settle_counters(&sim->trails);
    return now;
}
