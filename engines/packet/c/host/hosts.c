/* Making the hosts; and each packet and timer finds its end. */
#include "host/hosts.h"

#define SINK_LINES 3 /* of the cache, for a usual one */
#define SOURCE_LINES 8

void hosts_init(struct hosts *hosts, struct ports *ports) {
    const struct workload *work = hosts->work;
    const struct host_settings *settings = &hosts->settings;
    hosts->core = ports->core;
    hosts->ports = ports;
    hosts->fabric =
        (struct fabric_facts){settings->round_trip, settings->bdp, settings->target_delay,
                              work->frame_bytes, work->frame_bytes - work->header_bytes};
    hosts->timeout = ticks(settings->timeout);
    hosts->short_timeout = ticks(settings->short_timeout);
    hosts->nics = zeroed(work->host_count, sizeof *hosts->nics);
    for (u32 n = 0; n < work->host_count; n++) hosts->nics[n].link = work->hosts[n].uplink;
    hosts->shelves = zeroed(work->host_count, sizeof *hosts->shelves);
    hosts->ends = zeroed((size_t)2 * work->flow_count * settings->subflows, sizeof *hosts->ends);
    hosts->end_shards = zeroed((size_t)2 * work->flow_count * settings->subflows, 1);
    hosts->messages = on_huge_pages(work->flow_count * sizeof *hosts->messages);
    hosts->unacknowledged = zeroed(work->flow_count, sizeof *hosts->unacknowledged);
    hosts->under_way = zeroed(work->flow_count, sizeof *hosts->under_way);
}

void hosts_join(struct hosts *hosts, const struct hosts *first, struct ports *ports) {
    *hosts = *first;
    hosts->core = ports->core, hosts->ports = ports;
    hosts->under_way = zeroed(hosts->work->flow_count, sizeof *hosts->under_way);
    hosts->plugin_call = &hosts->plugin_calls; /* only the first shard runs a user's C */
}

void free_own_hosts(struct hosts *hosts) {
    close_own_ends(hosts);
    free(hosts->under_way);
}

void hosts_free(struct hosts *hosts) {
    for (u32 n = 0; n < hosts->work->host_count; n++) clear_shelf(hosts->shelves + n);
    void *parts[] = {hosts->nics,     hosts->shelves,        hosts->ends,
                     hosts->messages, hosts->unacknowledged, hosts->end_shards};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}

/* A program may send a packet to any host, and its end may then be another thread's. */
INLINE struct end *own_end(const struct hosts *hosts, u32 number) {
    const struct core *core = hosts->core;
    if (number == NONE || (core->shard_of && hosts->end_shards[number] != core->shard)) return 0;
    return hosts->ends[number];
}

/* A direct ACK comes too soon to be foreseen, so its source is fetched along with its sink. */
INLINE const struct end *source_to_fetch(const struct hosts *hosts, u32 number) {
    return is_sink(number) && !hosts->settings.has_direct_acks ? 0 : hosts->ends[number & ~1];
}

HOT void fetch_end(const struct hosts *hosts, u32 number, const struct cell *cell) {
    const struct end *end = own_end(hosts, number);
    if (!end) return;
    const struct end *source = source_to_fetch(hosts, number);
    if (source) fetch_lines(source, SOURCE_LINES);
    if (!is_sink(number)) return;
    fetch_lines(end, SINK_LINES);
    if (cell) __builtin_prefetch(hosts->messages + cell->message, 1);
}

HOT void fetch_behind_end(const struct hosts *hosts, u32 number) {
    const struct end *end = own_end(hosts, number);
    if (!end) return;
    const struct end *source = source_to_fetch(hosts, number), *sender = source ?: end;
    __builtin_prefetch(hosts->ports->links + sender->link, 1);
    __builtin_prefetch(hosts->nics + sender->host, 1);
    if (sender->calls->fetch) sender->calls->fetch(sender);
    if (end != sender && end->calls->fetch) end->calls->fetch(end);
}

INLINE void note_order(struct hosts *hosts, struct sink *sink, const struct cell *cell) {
    if (cell->kind == SYN || cell->handling & IS_TRIMMED) return;
    if (!before(cell->segment, sink->highest_seen))
        sink->highest_seen = cell->segment;
    else if (!(cell->flags & RETRANSMITTED))
        note_reordered(hosts, cell->message);
}

static void take_in(struct hosts *hosts, u32 link, const struct cell *cell) {
    hosts->marks += arrives_marked(cell);
    struct end *end = own_end(hosts, cell->end);
    if (!end || link != (end->link ^ 1)) return;
    if (is_sink(cell->end)) note_order(hosts, (struct sink *)end, cell);
    end->calls->receive(hosts, end, cell);
}

HOT void reach_host(struct hosts *hosts, struct event event) {
    struct core *core = hosts->core;
    const u32 link = detail_of(event);
    /* The host's answer may move the cells. */
    const struct cell packet = *cell_of(core, event);
    free_cell(&core->cells, cell_of(core, event));
    hosts->arrived = subject_of(event);
    if (is_lost(hosts->ports->faults, event, link)) {
        count_loss(hosts->ports, event, link);
        if (tracer_of(core)) trace_wire_loss(hosts->ports, event, link, &packet);
    } else if (unlikely(packet.wire_length > core->frame_bytes))
        hosts->too_long++;
    else if (unlikely(load_bits(packet.headers + ETHERNET_BYTES - 2, 0, 16) != 0x0800))
        hosts->unreadable++;
    else
        take_in(hosts, link, &packet);
}

void wake_at(struct hosts *hosts, struct source *source, u64 time) {
    if (source->wake_at != NEVER) return;
    source->wake_at = time;
    schedule(hosts->core, new_event(time, SOURCE_WAKES, source->end.number, 0, 0));
}

void source_wakes(struct hosts *hosts, u32 number) {
    struct source *source = (struct source *)hosts->ends[number];
    if (!source) return;
    source->wake_at = NEVER;
    source->end.calls->wake(hosts, source);
}

HOT void expire_by(struct hosts *hosts, struct end *end, u64 time) {
    if (likely(time >= end->timer_at)) return;
    end->timer_at = time;
    schedule(hosts->core, new_event(time, TIMER_EXPIRES, end->number, 0, 0));
}

void timer_expires(struct hosts *hosts, u32 number) {
    struct end *end = hosts->ends[number];
    if (!end || end->timer_at != hosts->core->now) return;
    end->timer_at = NEVER;
    end->calls->expire(hosts, end);
}
