/* Switches whose program can tell when a packet leaves its queue, or makes packets of its own.
 * A packet waits in a line between ingress and egress, at the price of a second call. */
#pragma once
#include "lines.h"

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

/* Each parked packet joins its line, with a cell like `model`. */
static void join_lines(struct simulator *sim, u32 node, struct packet *packets,
                       const struct cell *model, int is_from_egress) {
    for (struct packet *packet = packets, *next; packet; packet = next) {
        next = packet->more;
        packet->more = 0;
        const int index = link_at(sim, node, packet->port);
        if (index < 0) {
            free(packet);
            continue;
        }
        struct cell *cell = new_cell(sim);
        *cell = *model;
        join_line(sim, index, cell, (struct parked *)packet, is_from_egress);
    }
}

static int run_egress(struct simulator *sim, u32 link, struct cell *cell, struct parked *parked) {
    struct pipeline *pipeline = sim->switching.pipelines[sim->work->links[link].from];
    parked->packet.time = sim->now / MICROSECOND;
    return sim->switching.process(pipeline, &parked->packet) &&
           take_headers(sim, cell, &parked->packet);
}

static void after_egress(struct simulator *sim, u32 link, const struct cell *model,
                         struct parked *parked) {
    const u32 node = sim->work->links[link].from;
    take_news(sim, node);
    join_lines(sim, node, parked->packet.more, model, 1);
    free(parked);
}

/* Takes a packet through ingress. `model` is not one of the simulator's cells. */
static void enter_switch(struct simulator *sim, u32 node, u32 port, struct cell model) {
    u8 scratch[SCRATCH_BYTES];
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
        if (follows_ultra_ethernet(sim))
            join_line(sim, link, cell, 0, 0);
        else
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
