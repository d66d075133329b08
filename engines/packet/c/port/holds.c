/* Queues that a switch's program holds. Their packets keep their room in the switch, and join their
 * ports' queues, in order, when the program releases them or their time runs out. */
#include "port/ports.h"

static struct hold *hold_at(struct ports *ports, u32 node, u32 number) {
    if (!ports->holds) ports->holds = zeroed(ports->core->switch_count, sizeof *ports->holds);
    if (!ports->holds[node]) ports->holds[node] = zeroed(HOLDING_QUEUES, sizeof **ports->holds);
    return ports->holds[node] + number;
}

void hold_queue(struct ports *ports, u32 node, u32 number, u64 time) {
    struct hold *hold = hold_at(ports, node, number);
    const u64 until = ports->core->now + later(time, 1);
    if (!hold->until || until < hold->until)
        schedule(ports->core, new_event(until, HOLD_ENDS, node, number, 0));
    hold->until = until;
}

int is_held(struct ports *ports, u32 node, u32 number) {
    return hold_at(ports, node, number)->until != 0;
}

void join_hold(struct ports *ports, u32 number, u32 link, struct cell *cell, struct place place) {
    struct hold *hold = hold_at(ports, node_before(ports, link), number);
    const u32 at = give_place(ports, cell, place);
    ports->places[at].held_for = link;
    if (ports->buffers ? admit(ports, link, ports->places + at)
                       : hold->packets.depth < ports->links[link].queue) {
        append(ports, &hold->packets, at);
        return;
    }
    ports->drops[link]++;
    discard(ports, link, at);
}

void release_queue(struct ports *ports, u32 node, u32 number) {
    struct hold *hold = hold_at(ports, node, number);
    struct queue packets = hold->packets;
    *hold = (struct hold){0};
    while (packets.depth--) {
        struct cell *cell = ports->core->cells.all + packets.head;
        const struct place place = ports->places[packets.head];
        packets.head = place.behind;
        if (tracer_of(ports->core)) trace_hold(ports->core, place.held_for, cell, place.joined);
        if (ports->buffers)
            move_to_line(ports, place.held_for, cell);
        else if (place.parked)
            join_line(ports, place.held_for, cell, place, 0);
        else
            enqueue(ports, place.held_for, cell, place.bytes, cell->handling & IS_DATAGRAM, NONE);
    }
}

void hold_ends(struct ports *ports, u32 node, u32 number) {
    const u64 until = hold_at(ports, node, number)->until;
    if (until > ports->core->now)
        schedule(ports->core, new_event(until, HOLD_ENDS, node, number, 0));
    else
        release_queue(ports, node, number);
}

void free_holds(struct ports *ports) {
    for (u32 node = 0; ports->holds && node < ports->core->switch_count; node++) {
        for (u32 n = 0; ports->holds[node] && n < HOLDING_QUEUES; n++)
            free_parked(ports, ports->holds[node][n].packets);
        free(ports->holds[node]);
    }
    free(ports->holds);
}
