/* A program picks, holds and releases queues by writing to a register, which is read after its
 * ingress. See p4src/slots/queues.p4. */
#include "switch/switches.h"

/* The register's cells. A queue's number is one more there, so that 0 is none. */
struct orders {
    u32 picked, held, microseconds, released;
};

#define ETHERTYPE_PROBE 0x88b6

INLINE u32 queue_in(u32 order) { return (order - 1) % HOLDING_QUEUES; }

static void send_packet(struct switches *switches, struct event hop, u32 link, struct cell *cell,
                        void *parked, u32 picked) {
    struct ports *ports = switches->ports;
    const u32 input = input_of(&switches->programs, hop);
    if (picked && is_held(ports, node_of(hop), queue_in(picked)))
        join_hold(ports, queue_in(picked), link, cell, new_place(ports, cell, parked, input));
    else if (parked)
        join_line(ports, link, cell, new_place(ports, cell, parked, input), 0);
    else
        enqueue(ports, link, cell, later(cell->wire_length, switches->core->least_frame),
                cell->handling & IS_DATAGRAM, input);
}

/* One that has been through egress has its own headers, and may have been made into a probe. */
static void send_copy(struct switches *switches, struct event hop, struct packet *copy,
                      const struct cell *model, u32 picked) {
    const int link = link_at(&switches->programs, node_of(hop), copy->port);
    const int is_parked = copy->stage == PARKED;
    const int is_probe = !is_parked && load_bits(copy->data + 12, 0, 16) == ETHERTYPE_PROBE;
    if (!is_parked && copy->length > HEADER_ROOM) note_overflow(switches);
    if (link < 0 || switches->has_overflowed) {
        free(copy);
        return;
    }
    struct cell *cell = new_cell(&switches->core->cells);
    *cell = is_probe ? (struct cell){.end = NONE, .handling = IS_PROBE} : *model;
    copy_telemetry(switches->ports, cell, subject_of(hop));
    if (!is_parked) {
        memcpy(cell->headers, copy->data, cell->length = copy->length);
        cell->wire_length = copy->wire_length;
        free(copy);
    }
    send_packet(switches, hop, link, cell, is_parked ? copy : 0, is_probe ? 0 : picked);
}

void follow_orders(struct switches *switches, struct event hop, struct decision decision,
                   struct packet *copies, const struct cell *model, void *parked) {
    const u32 node = node_of(hop);
    struct orders *given = switches->programs.pipelines[node]->arrays[switches->orders_array];
    const struct orders orders = *given;
    *given = (struct orders){0};
    heed(switches, hop, decision);
    if (orders.held)
        hold_queue(switches->ports, node, queue_in(orders.held),
                   (u64)orders.microseconds * MICROSECOND);
    struct cell *cell = cell_of(switches->core, hop);
    if (decision.link < 0)
        free_cell(&switches->core->cells, cell);
    else
        send_packet(switches, hop, decision.link, cell, parked, orders.picked);
    for (struct packet *copy = copies, *next; copy; copy = next) {
        next = copy->more;
        copy->more = 0;
        send_copy(switches, hop, copy, model, orders.picked);
    }
    if (orders.released) release_queue(switches->ports, node, queue_in(orders.released));
}
