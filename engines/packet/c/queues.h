/* Switches whose program can tell when a packet leaves its queue, or makes packets of its own.
 *
 * Elsewhere a packet's departure is worked out as it arrives. Here it really waits between ingress
 * and egress, at the price of a second event and a second call. */
#pragma once
#include "decisions.h"

#define COPYING_TIME 1000 /* ticks; without any, a packet that goes round would stop the clock */

static void note_digest(struct simulator *sim, u32 node) {
    if (!sim->is_reporting[node]) sim->reporting[sim->reporting_count++] = node;
    sim->is_reporting[node] = 1;
    if (sim->reports_due == NEVER) sim->reports_due = sim->now + sim->patience;
    if (sim->reports_due < sim->stop) sim->stop = sim->reports_due;
}

static void take_news(struct simulator *sim, u32 node) {
    if (sim->switching.pipelines[node]->has_news) note_digest(sim, node);
    sim->switching.pipelines[node]->has_news = 0;
}

static int link_at(const struct simulator *sim, u32 node, u32 port) {
    return port > MOST_PORTS ? -1 : sim->work->link_of[node * PORT_ROW + port];
}

/* Whether the cell has room for the packet's headers. */
static int take_headers(struct simulator *sim, struct cell *cell, const struct packet *packet) {
    if (packet->length > HEADER_ROOM) {
        sim->overflowed = 1;
        return sim->stop = 0;
    }
    memcpy(cell->headers, packet->data, packet->length);
    cell->length = packet->length;
    cell->wire_length = packet->wire_length;
    return 1;
}

static void await_link(struct simulator *sim, u32 index, u64 earliest) {
    const u64 free_at = sim->links[index].free_at, time = free_at > earliest ? free_at : earliest;
    sim->lines[index].is_awaited = 1;
    schedule(&sim->events, new_event(time, SWITCH_WAKES, index, LINK_IS_FREE, 0));
}

static void serve_line(struct simulator *, u32 index);

/* Each parked packet joins its line, with a cell like `model`. */
static void join_lines(struct simulator *sim, u32 node, struct packet *packets,
                       const struct cell *model, int is_from_egress) {
    for (struct packet *packet = packets, *next; packet; packet = next) {
        next = packet->more;
        struct parked *parked = (struct parked *)packet;
        const int index = link_at(sim, node, packet->port);
        if (index < 0 || !sim->links[index].per_byte) {
            free(parked);
            continue;
        }
        struct link *link = sim->links + index;
        struct line *line = sim->lines + index;
        if (line->depth >= link->queue) {
            sim->work->link_outcomes[index].drops++;
            free(parked);
            continue;
        }
        struct cell *cell = new_cell(sim);
        *cell = *model;
        parked->tag = number_of(sim, cell);
        parked->joined = sim->now;
        parked->queued_at = sim->now / MICROSECOND;
        parked->enq_depth = line->depth++;
        parked->behind = 0;
        *(line->head ? &line->tail->behind : &line->head) = parked;
        line->tail = parked;
        const int must_wait = line->is_awaited || link->free_at > sim->now;
        if (must_wait && line->depth > link->peak) link->peak = line->depth;
        if (line->is_awaited) continue;
        if (must_wait || is_from_egress)
            await_link(sim, index, sim->now + COPYING_TIME * is_from_egress);
        else
            serve_line(sim, index);
    }
}

static void serve_line(struct simulator *sim, u32 index) {
    struct link *link = sim->links + index;
    struct line *line = sim->lines + index;
    struct parked *parked = line->head;
    const u32 node = sim->work->links[index].from;
    line->head = parked->behind;
    line->is_awaited = 0;
    parked->deq_depth = --line->depth;
    parked->packet.time = sim->now / MICROSECOND;
    parked->packet.more = 0;
    struct cell *cell = cell_at(sim, parked->tag);
    const struct cell model = *cell;
    struct passage passage = {0};
    if (link->per_byte && sim->switching.process(sim->switching.pipelines[node], &parked->packet) &&
        take_headers(sim, cell, &parked->packet)) {
        const u64 lag = cell->kind == DATAGRAM ? datagram_lag(sim, link, cell->wire_length) : 0;
        link->waited += (sim->now - parked->joined) >> 10;
        passage.arrival = departure(sim, link, cell->wire_length) + link->delay + lag;
        passage.is_congested =
            parked->joined < sim->now && parked->enq_depth + 1 > sim->hosts.mark_depth;
    }
    send_on(sim, cell, index, passage);
    take_news(sim, node);
    if (line->head) await_link(sim, index, sim->now);
    join_lines(sim, node, parked->packet.more, &model, 1);
    free(parked);
}

/* Takes a packet through ingress. `model` is not one of the simulator's cells. */
static void enter_switch(struct simulator *sim, u32 node, u32 port, struct cell model) {
    u8 scratch[HEADROOM + 2 * HEADER_ROOM + TAILROOM];
    struct packet packet = {memcpy(scratch + HEADROOM, model.headers, HEADER_ROOM),
                            model.length,
                            model.wire_length,
                            port,
                            sim->now / MICROSECOND,
                            .stage = ARRIVING};
    /* A program that cannot tell gives the packet back whole. */
    const int is_whole = sim->switching.process(sim->switching.pipelines[node], &packet);
    take_news(sim, node);
    const int link = is_whole ? link_at(sim, node, packet.port) : -1;
    if (link >= 0 && take_headers(sim, &model, &packet)) {
        struct cell *cell = new_cell(sim);
        *cell = model;
        send_on(sim, cell, link, join_queue(sim, link, cell->wire_length, 0));
    }
    join_lines(sim, node, packet.more, &model, 0);
}

static void send_probe(struct simulator *sim, u32 number) {
    const struct probe *probe = sim->probes + number;
    if (!probe->period) return;
    schedule(&sim->events,
             new_event(sim->now + probe->period, SWITCH_WAKES, number, PROBE_IS_DUE, 0));
    struct cell model = {
        .flow = NONE, .kind = PROBE, .length = probe->length, .wire_length = probe->length};
    memcpy(model.headers, probe->frame, probe->length);
    enter_switch(sim, probe->node, probe->port, model);
}

static void switch_wakes(struct simulator *sim, struct event event) {
    (detail_of(event) == LINK_IS_FREE ? serve_line : send_probe)(sim, subject_of(event));
}
