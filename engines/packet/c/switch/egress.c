/* A program that makes copies, or can tell when a packet leaves its queue, is run in two halves.
 * Ingress gives back each packet parked, and a port's line calls egress as it leaves. */
#include "switch/switches.h"

/* Returns whether the port has a link. */
static int park(struct switches *switches, u32 node, u32 port, void *parked,
                const struct cell *model, const struct event *hop) {
    struct ports *ports = switches->ports;
    const int link = link_at(&switches->programs, node, port);
    if (link < 0) return 0;
    const u32 input = hop ? input_of(&switches->programs, *hop) : NONE;
    struct cell *cell = new_cell(&switches->core->cells);
    *cell = *model;
    copy_telemetry(ports, cell, hop ? subject_of(*hop) : NONE);
    join_line(ports, link, cell, new_place(ports, cell, parked, input), !hop);
    return 1;
}

void park_copies(struct switches *switches, u32 node, struct packet *copies,
                 const struct cell *model, const struct event *hop) {
    for (struct packet *copy = copies, *next; copy; copy = next) {
        next = copy->more;
        copy->more = 0;
        if (!park(switches, node, copy->port, copy, model, hop)) free(copy);
    }
}

/* In place of a pointer, for a packet that a quick build has finished already: see packet.h. */
union parked_word {
    void *pointer;
    struct {
        u32 is_no_pointer : 1, port : 9, node : 22, state;
    };
};

HOT void *parked_in_a_word(u32 node, const struct packet *packet) {
    return (union parked_word){
        .is_no_pointer = 1, .port = packet->port, .node = node, .state = packet->state}
        .pointer;
}

void park_replicas(struct switches *switches, struct event hop, const struct ruling *ruling,
                   const struct cell *model) {
    union parked_word word = {ruling->parked};
    for (u32 n = 0; n < ruling->group->count; n++) {
        const u32 port = ruling->group->replicas[n].port;
        word.port = port;
        park(switches, word.node, port, word.pointer, model, &hop);
    }
}

INLINE struct packet *dequeued(const struct switches *switches, struct parked *parked,
                               const struct place *place, u32 left_depth) {
    parked->queued_at = place->joined / MICROSECOND;
    parked->enq_depth = place->found_depth, parked->deq_depth = left_depth;
    parked->packet.time = switches->core->now / MICROSECOND;
    return &parked->packet;
}

static int run_egress(void *context, u32 link, struct cell *cell, const struct place *place,
                      u32 left_depth) {
    struct switches *switches = context;
    const struct programs *programs = &switches->programs;
    const union parked_word word = {place->parked};
    if (word.is_no_pointer) {
        struct pipeline *pipeline = programs->pipelines[word.node];
        struct parked parked;
        parked.packet = (struct packet){.wire_length = cell->wire_length,
                                        .port = word.port,
                                        .stage = PARKED,
                                        .state = word.state};
        return pipeline->leave(pipeline, dequeued(switches, &parked, place, left_depth));
    }
    const u32 node = node_before(switches->ports, link);
    struct packet *packet = dequeued(switches, place->parked, place, left_depth);
    packet->wire_length -= place->trimmed_bytes;
    packet->tallies = &switches->tallies;
    int is_sent = run_quick_build(programs->pipelines[node], packet);
    if (is_sent == UNFORESEEN) is_sent = programs->process(programs->pipelines[node], packet);
    if (!is_sent) return 0;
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
