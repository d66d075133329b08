/* What a port tells a trace. */
#include "port/ports.h"

__attribute__((noinline, cold)) void trace_passage(struct ports *ports, u32 index,
                                                   struct cell *cell, struct passage passage,
                                                   u64 joined, u32 depth,
                                                   enum trace_event if_dropped) {
    const struct link *link = ports->links + index;
    if (!passage.arrival) {
        trace_loss(ports->core, link->per_byte ? if_dropped : TRACE_LINK_DOWN, index, cell);
        return;
    }
    /* A capture must show the mark, and making it twice does no harm. */
    const int is_marked = passage.is_congested && is_markable(cell);
    if (is_marked) mark(cell);
    const u64 sending =
        (u64)(i64)(later(cell->wire_length, ports->core->least_frame) * link->per_byte);
    const u64 departure = later(link->free_at - earlier(sending, link->free_at), ports->core->now);
    trace_crossing(
        ports->core, index, cell,
        (struct crossing){joined, departure, link->free_at, passage.arrival, depth, is_marked});
}

void trace_wire_loss(struct ports *ports, struct event event, u32 link, const struct cell *cell) {
    const int is_down = outage_of(event) != outage_on(ports, link);
    trace_loss(ports->core, is_down ? TRACE_LINK_DOWN : TRACE_LOST_IN_SILENCE, link, cell);
}
