/* A host's NIC: all that the host sends goes through it.
 *
 * TCP and UDP queue their packets, as Linux does. Other sources take turns, and make a packet only
 * when the link is free for it. Answers wait for no turn, and so pass their data. */
#include "host/hosts.h"

INLINE const struct link *link_of_host(const struct hosts *hosts, u32 host) {
    return hosts->ports->links + hosts->nics[host].link;
}

u64 host_sends(struct hosts *hosts, struct end *end, struct cell *cell) {
    const struct shortcut *shortcut = &hosts->shortcut;
    const u32 link = end->link;
    const u64 arrival = leave_host(hosts->ports, link, cell);
    if (unlikely(tracer_of(hosts->core)))
        trace_passage(hosts->ports, link, cell, (struct passage){arrival},
                      earlier(hosts->core->tracer->ready_since, hosts->core->now), 0,
                      TRACE_DROPPED);
    if (!arrival || !shortcut->is_open ||
        !shortcut->take(shortcut->fast, &end->way, cell, link, arrival))
        send_on(hosts->ports, link, cell, (struct passage){arrival});
    return arrival ? hosts->ports->links[link].free_at : hosts->core->now;
}

void hand_to_peer(struct hosts *hosts, const struct end *end, struct cell *cell) {
    struct nic *nic = hosts->nics + end->peer;
    nic->handed_at = later(nic->handed_at, hosts->core->now) + 1;
    const u32 link = nic->link ^ 1, number = number_of(&hosts->core->cells, cell);
    schedule(hosts->core, new_event(nic->handed_at, REACHES_HOST, number, link,
                                    hosts->ports->faults->outages[link]));
}

double backlog_of(const struct hosts *hosts, const struct end *end) {
    const struct link *link = link_of_host(hosts, end->host);
    const u64 now = hosts->core->now;
    if (link->free_at <= now) return 0;
    return (link->free_at - now) / (hosts->core->frame_bytes * link->per_byte);
}

static void call_first(struct hosts *hosts, u32 host) {
    hosts->nics[host].is_stalled = 0;
    const u64 time = later(link_of_host(hosts, host)->free_at, hosts->core->now);
    schedule(hosts->core, new_event(time, TURN_COMES, hosts->nics[host].first->end.number, 0, 0));
}

void await_turn(struct hosts *hosts, struct source *source) {
    struct nic *nic = hosts->nics + source->end.host;
    source->waits_for_turn = 1;
    source->waits_since = hosts->core->now;
    source->behind = 0;
    *(nic->first ? &nic->last->behind : &nic->first) = source;
    nic->last = source;
    if (nic->first == source) call_first(hosts, source->end.host);
}

HOT void await_paced_turn(struct hosts *hosts, struct source *source) {
    /* At the link's own rate, the two times differ only by rounding. */
    if (source->paced_until <= hosts->ports->links[source->end.link].free_at + 1 ||
        !is_held_by_pacing(hosts, source))
        await_turn(hosts, source);
}

INLINE int is_nic_paused(const struct hosts *hosts, const struct source *source) {
    return hosts->ports->buffers && is_paused(hosts->ports, source->end.link);
}

HOT int is_nic_idle(const struct hosts *hosts, const struct source *source) {
    return hosts->ports->links[source->end.link].free_at <= hosts->core->now &&
           !hosts->nics[source->end.host].first && !is_nic_paused(hosts, source);
}

void resume_nic(struct hosts *hosts, u32 uplink) {
    const u32 host = node_before(hosts->ports, uplink) - hosts->core->switch_count;
    if (hosts->nics[host].is_stalled && hosts->nics[host].first) call_first(hosts, host);
}

void leave_turns(struct hosts *hosts, struct source *source) {
    struct nic *nic = hosts->nics + source->end.host;
    struct source *ahead = 0, **link = &nic->first;
    for (; *link != source; link = &ahead->behind) ahead = *link;
    *link = source->behind;
    source->waits_for_turn = 0;
    if (!source->behind) nic->last = ahead;
    if (!ahead && nic->first) call_first(hosts, source->end.host);
}

void turn_comes(struct hosts *hosts, u32 number) {
    struct source *source = (struct source *)hosts->ends[number];
    if (!source) return;
    if (link_of_host(hosts, source->end.host)->free_at > hosts->core->now) {
        call_first(hosts, source->end.host);
        return;
    }
    if (unlikely(is_nic_paused(hosts, source))) {
        hosts->nics[source->end.host].is_stalled = 1;
        return;
    }
    struct tracer *tracer = tracer_of(hosts->core);
    if (unlikely(tracer)) tracer->ready_since = source->waits_since;
    source->end.calls->take_turn(hosts, source);
    if (unlikely(tracer)) tracer->ready_since = NEVER;
    leave_turns(hosts, source);
    source->end.calls->wake(hosts, source);
}
