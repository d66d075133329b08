/* A packet on a trail: it sets out, scouts or follows, and comes off. */
#include "fast/fast.h"

INLINE void expect_at_step(struct fast *fast, enum event_kind kind, u32 cell, u32 step, u32 link,
                           u64 time) {
    const u32 outage = outage_on(fast->switches->ports, link);
    schedule(fast->core, new_event(time, kind, cell, step, outage));
}

int take_trail(void *context, struct way *way, struct cell *cell, u32 uplink, u64 arrival) {
    struct fast *fast = context;
    u32 step = join_trail(&fast->trails, way, cell);
    const enum event_kind kind = step ? FOLLOWS_TRAIL : SCOUTS;
    if (!step && !(step = start_scouting(&fast->trails, way, cell, uplink))) return 0;
    expect_at_step(fast, kind, number_of(&fast->core->cells, cell), step, uplink, arrival);
    return 1;
}

void give_up_trail(void *context, struct way *way) {
    abandon_way(&((struct fast *)context)->trails, way);
}

/* The event as it would be without the trail. */
INLINE struct event off_trail(const struct fast *fast, struct event event) {
    const u32 link = step_at(&fast->trails, detail_of(event))->link;
    const struct event plain = arrival_by(fast->switches->ports, link, 0, 0);
    return new_event(event.time, kind_of(plain), subject_of(event), detail_of(plain),
                     outage_of(event));
}

struct event unmask(const void *fast, struct event event) { return off_trail(fast, event); }

static struct decision decide_tracking(struct fast *fast, struct event hop, struct fate *fate) {
    const struct programs *programs = &fast->switches->programs;
    if (is_lost_at_switch(programs, hop)) return LOST_ON_THE_WAY;
    return decide_by(programs, fast->process_tracking, cell_of(fast->core, hop), hop, fate);
}

INLINE void escort_through_line(struct fast *fast, struct event event, enum event_kind kind,
                                u32 link) {
    struct ports *ports = fast->switches->ports;
    struct cell *cell = cell_of(fast->core, event);
    struct place place = new_place(ports, cell, 0, step_at(&fast->trails, detail_of(event))->link);
    place.step = detail_of(event) + 1, place.arrives_as = kind;
    join_line(ports, link, cell, place, 0);
}

/* Whether the scout is to go on, once it has noted this hop. */
static int note_hop(struct fast *fast, struct event event, u32 node, struct decision decision,
                    const struct fate *fate) {
    struct cell *cell = cell_of(fast->core, event);
    const struct step next = {.link = decision.link,
                              .version = fast->trails.versions[node],
                              .node = node,
                              .is_datagram = decision.is_datagram,
                              .wire_length = cell->wire_length,
                              .is_markable = is_markable(cell),
                              .is_last = leads_to_host(fast->switches->ports, decision.link)};
    return node < 1 << 15 && extend_trail(&fast->trails, detail_of(event), next, fate, cell) &&
           !next.is_last;
}

void scout(struct fast *fast, struct event event) {
    struct ports *ports = fast->switches->ports;
    struct cell *cell = cell_of(fast->core, event);
    const struct event hop = off_trail(fast, event);
    const u32 step = detail_of(event), node = node_of(hop);
    struct fate fate = {0};
    const struct decision decision = decide_tracking(fast, hop, &fate);
    const int link = decision.link;
    if (!has_fifos(ports)) {
        if (link >= 0 && note_hop(fast, event, node, decision, &fate)) {
            heed(fast->switches, hop, decision);
            escort_through_line(fast, event, SCOUTS, link);
        } else {
            leave_trail(&fast->trails, step);
            carry_out(fast->switches, hop, decision);
        }
        return;
    }
    heed(fast->switches, hop, decision);
    struct passage passage = {0};
    if (link >= 0) passage = join_fifo(ports, link, decision.wire_length, decision.is_datagram);
    if (passage.arrival && !(passage.is_congested && is_markable(cell)) &&
        note_hop(fast, event, node, decision, &fate)) {
        expect_at_step(fast, SCOUTS, subject_of(event), step + 1, link, passage.arrival);
        return;
    }
    leave_trail(&fast->trails, step);
    send_on(ports, link, cell, passage);
}

void take_off_trail(void *context, struct cell *cell, u32 step) {
    struct trails *trails = &((struct fast *)context)->trails;
    restore_headers(trails, step, cell);
    leave_trail(trails, step);
}

static void leave_stale_trail(struct fast *fast, struct event event) {
    const struct event hop = off_trail(fast, event);
    trail_of(&fast->trails, detail_of(event))->state = STALE;
    take_off_trail(fast, cell_of(fast->core, event), detail_of(event));
    fast->trails.hops_without++;
    reach_switch(fast->switches, hop);
}

static void go_on_alone(struct fast *fast, struct event event, u32 link, struct passage passage) {
    take_off_trail(fast, cell_of(fast->core, event), detail_of(event) + 1);
    send_on(fast->switches->ports, link, cell_of(fast->core, event), passage);
}

/* In the usual case the packet itself is not touched. */
HOT void follow_trail(struct fast *fast, struct event event) {
    struct ports *ports = fast->switches->ports;
    const u32 number = detail_of(event) + 1;
    struct step *step = step_at(&fast->trails, number);
    if (unlikely(step->version != fast->trails.versions[step->node] ||
                 is_lost(ports->faults, event, step[-1].link))) {
        leave_stale_trail(fast, event);
        return;
    }
    if (unlikely(!step->uncounted++)) note_uncounted(&fast->trails, number);
    if (!has_fifos(ports)) {
        escort_through_line(fast, event, step->is_last ? LEAVES_TRAIL : FOLLOWS_TRAIL, step->link);
        return;
    }
    const struct passage passage =
        join_fifo(ports, step->link, step->wire_length, step->is_datagram);
    if (unlikely(!passage.arrival | (passage.is_congested & step->is_markable))) {
        go_on_alone(fast, event, step->link, passage);
        return;
    }
    schedule(ports->core, new_event(passage.arrival, step->is_last ? LEAVES_TRAIL : FOLLOWS_TRAIL,
                                    subject_of(event), number, outage_on(ports, step->link)));
}

HOT struct event end_trail(struct fast *fast, struct event event) {
    const u32 link = step_at(&fast->trails, detail_of(event))->link;
    leave_trail(&fast->trails, detail_of(event));
    return new_event(event.time, REACHES_HOST, subject_of(event), link, outage_of(event));
}
