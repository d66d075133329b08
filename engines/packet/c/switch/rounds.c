/* A whole slot of events at switches that have lines, in rounds.
 *
 * Within a slot no switch can hear from another, so only each one's own events need their order. A
 * round takes the next event of each of some switches. Those are independent, so they go through
 * each stage together, while the memory for the next stage comes. No result differs. */
#include "switch/switches.h"

#define WIDTH 32 /* the switches in a round */
#define AHEAD 32 /* events past those switches', whose memory has been asked for */

/* The events of a switch, or of a few, in their order. Those before `next` have been taken. */
struct course {
    struct event *first, *next, *end;
};

struct slot_in_hand {
    struct switches *switches;
    struct events *queue;
    u64 last_time;
};

INLINE void run_alone(struct switches *switches, struct event event) {
    switches->core->now = event.time;
    if (likely(kind_of(event) == LINK_IS_FREE))
        serve_line(switches->ports, subject_of(event));
    else if (kind_of(event) == HOLD_ENDS)
        hold_ends(switches->ports, subject_of(event), detail_of(event));
    else
        reach_switch(switches, event);
}

/* What the course's last event has scheduled within the slot takes the place of one that has run.
 * Without such a place, the earliest runs now. */
static __attribute__((noinline)) void adopt_events(const struct slot_in_hand *slot,
                                                   struct course *course) {
    for (struct event event; next_event(slot->queue, slot->last_time, &event);) {
        const int has_room = course->next > course->first;
        struct event *at = course->next, earliest = event;
        if (at < course->end && comes_before(slot->queue, *at, event)) {
            for (earliest = *at++; at < course->end && comes_before(slot->queue, *at, event); at++)
                at[-1] = *at;
            at[-1] = event;
        }
        if (has_room)
            *--course->next = earliest;
        else
            run_alone(slot->switches, earliest);
        slot->switches->events_adopted++;
    }
}

INLINE void finish_event(const struct slot_in_hand *slot, struct course *course) {
    if (slot->queue->heap_count && slot->queue->heap->time <= slot->last_time)
        adopt_events(slot, course);
}

/* Without a branch, which would be guessed wrong half of the time. */
INLINE void fetch_for(const struct switches *switches, struct event event) {
    const struct ports *ports = switches->ports;
    const u32 hop = -(kind_of(event) == REACHES_SWITCH);
    __builtin_prefetch(switches->core->cells.all + (subject_of(event) & hop), 1);
    fetch_line(ports, subject_of(event) & ~hop);
    fetch_pipeline(&switches->programs, event);
}

INLINE void run_round(const struct slot_in_hand *slot, struct course *const *courses, u32 count) {
    struct switches *switches = slot->switches;
    struct ports *ports = switches->ports;
    struct course *hops[WIDTH], *others[WIDTH];
    struct ruling rulings[WIDTH];
    u32 hop_count = 0, other_count = 0;
    for (u32 n = 0; n < count; n++) {
        const int is_hop = kind_of(*courses[n]->next++) == REACHES_SWITCH;
        hops[hop_count] = others[other_count] = courses[n];
        hop_count += is_hop, other_count += !is_hop;
    }
    for (u32 n = 0; n < hop_count; n++) {
        const struct event hop = hops[n]->next[-1];
        fetch_tables(&switches->programs, hop, cell_of(switches->core, hop));
    }
    for (u32 n = 0; n < other_count; n++) {
        const struct event event = others[n]->next[-1];
        if (likely(kind_of(event) == LINK_IS_FREE)) fetch_head(ports, subject_of(event));
    }
    for (u32 n = 0; n < hop_count; n++) {
        const struct event hop = hops[n]->next[-1];
        rulings[n].is_given = 0;
        if (!is_lost_at_switch(&switches->programs, hop))
            decide_quickly(switches, hop, rulings + n);
        if (likely(rulings[n].is_given && rulings[n].decision.link >= 0))
            fetch_line(ports, rulings[n].decision.link);
    }
    for (u32 n = 0; n < other_count; n++) {
        const struct event event = others[n]->next[-1];
        switches->core->now = event.time;
        if (likely(kind_of(event) == LINK_IS_FREE))
            serve_line(ports, subject_of(event));
        else
            hold_ends(ports, subject_of(event), detail_of(event));
        finish_event(slot, others[n]);
    }
    for (u32 n = 0; n < hop_count; n++) {
        const struct event hop = hops[n]->next[-1];
        switches->core->now = hop.time;
        if (likely(rulings[n].is_given))
            follow_ruling(switches, hop, rulings + n);
        else
            reach_switch(switches, hop);
        finish_event(slot, hops[n]);
    }
}

u32 run_in_rounds(struct switches *switches, struct events *queue) {
    u32 kinds = 0;
    for (u32 n = 0; n < queue->open_count; n++) kinds |= 1 << kind_of(queue->unsorted[n]);
    if (kinds & ~(1 << REACHES_SWITCH | 1 << LINK_IS_FREE)) {
        sort_open_slot(queue);
        return 0;
    }
    const u32 mask = sort_by_switch(queue, switches->core->switch_count), count = queue->open_count;
    const struct slot_in_hand slot = {switches, queue, slot_start(queue, queue->current + 1) - 1};
    struct event *next = queue->open, *fetched = next, *const end = next + count;
    queue->open_count = 0; /* so that what is scheduled within the slot goes to the heap */
    switches->events_adopted = 0;
    struct course all[mask + 1], *unused = all, *courses[WIDTH];
    for (u32 width = 0; width || next < end;) {
        for (; width < WIDTH && next < end; width++) {
            struct event *first = next;
            while (++next < end && !((node_of(*next) ^ node_of(*first)) & mask)) continue;
            *(courses[width] = unused++) = (struct course){first, first, next};
        }
        for (; fetched < end && fetched - next < AHEAD; fetched++) fetch_for(switches, *fetched);
        run_round(&slot, courses, width);
        u32 kept = 0;
        for (u32 n = 0; n < width; n++) {
            struct course *course = courses[n];
            courses[kept] = course, kept += course->next < course->end;
        }
        width = kept;
    }
    return count + switches->events_adopted;
}
