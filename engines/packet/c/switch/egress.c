/* A program that makes copies, or can tell when a packet leaves its queue, is run in two halves.
 * Ingress gives back each packet parked, and a port's line calls egress as it leaves. */
#include "switch/switches.h"

void park_copies(struct switches *switches, u32 node, struct packet *copies,
                 const struct cell *model, const struct event *hop) {
    struct ports *ports = switches->ports;
    const u32 input = hop ? input_of(&switches->programs, *hop) : NONE;
    for (struct packet *copy = copies, *next; copy; copy = next) {
        next = copy->more;
        copy->more = 0;
        const int link = link_at(&switches->programs, node, copy->port);
        if (link < 0) {
            free(copy);
            continue;
        }
        struct cell *cell = new_cell(&switches->core->cells);
        *cell = *model;
        copy_telemetry(ports, cell, hop ? subject_of(*hop) : NONE);
        join_line(ports, link, cell, new_place(ports, cell, copy, input), !hop);
    }
}

static int run_egress(void *context, u32 link, struct cell *cell, const struct place *place,
                      u32 left_depth) {
    struct switches *switches = context;
    struct parked *parked = place->parked;
    struct packet *packet = &parked->packet;
    parked->queued_at = place->joined / MICROSECOND;
    parked->enq_depth = place->found_depth, parked->deq_depth = left_depth;
    packet->wire_length -= place->trimmed_bytes;
    packet->time = switches->core->now / MICROSECOND;
    const struct programs *programs = &switches->programs;
    if (!programs->process(programs->pipelines[node_before(switches->ports, link)], packet))
        return 0;
    if (packet->length > HEADER_ROOM) {
        note_overflow(switches);
        return 0;
    }
    memcpy(cell->headers, packet->data, packet->length);
    cell->length = packet->length;
    cell->wire_length = packet->wire_length;
    return 1;
}

static void finish_egress(void *context, u32 link, const struct cell *model, void *parked) {
    struct switches *switches = context;
    const u32 node = node_before(switches->ports, link);
    struct pipeline *pipeline = switches->programs.pipelines[node];
    if (pipeline->has_news) note_digest(switches, node);
    pipeline->has_news = 0;
    park_copies(switches, node, ((struct parked *)parked)->packet.more, model, 0);
    free(parked);
}

struct egress egress_of(struct switches *switches) {
    return (struct egress){run_egress, finish_egress, switches};
}
