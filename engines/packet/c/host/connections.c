/* A connection opens with its first message, and closes when its last has been acknowledged. */
#include "host/hosts.h"

#define SUBFLOW_PORT_STEP 509

static u32 first_end_of(const struct hosts *hosts, u32 flow) {
    return 2 * flow * hosts->settings.subflows;
}

static struct end *new_end(struct hosts *hosts, struct end like, size_t more_bytes) {
    struct end *end = aligned_zeroed(like.calls->state_bytes + more_bytes);
    *end = like;
    end->link = hosts->nics[end->host].link;
    end->own_address = hosts->work->hosts[end->host].address;
    end->peer_address = hosts->work->hosts[end->peer].address;
    end->timer_at = NEVER;
    hosts->end_shards[end->number] = shard_of(hosts->core, node_of_host(hosts, end->host));
    return hosts->ends[end->number] = end;
}

static struct source *new_subflow(struct hosts *hosts, struct connection *connection, u32 subflow) {
    const struct flow_spec *spec = hosts->work->flows + connection->message;
    const struct recovery *recovery = spec->rate ? hosts->unreliable : hosts->reliable;
    const u32 number = first_end_of(hosts, connection->message) + 2 * subflow;
    struct end end = {recovery->source,
                      number,
                      spec->src,
                      spec->dst,
                      .first_sequence = bits_named(hosts->core, ~(u64)number),
                      .src_port = spec->src_port,
                      .dst_port = spec->dst_port + subflow * SUBFLOW_PORT_STEP};
    const size_t gap = -end.calls->state_bytes % _Alignof(max_align_t);
    struct source *source =
        (struct source *)new_end(hosts, end, gap + hosts->congestion_control.state_bytes);
    source->congestion_state = (u8 *)source + end.calls->state_bytes + gap;
    source->connection = connection;
    source->wake_at = NEVER;
    start_balancing(hosts, source);
    end.calls = recovery->sink, end.number++, end.host = spec->dst, end.peer = spec->src;
    new_end(hosts, end, 0);
    return source;
}

static void load_message(struct hosts *hosts, struct connection *connection, u32 flow) {
    if (connection->unacknowledged_of_message)
        hosts->unacknowledged[connection->message] = connection->unacknowledged_of_message;
    connection->message = flow;
    connection->unsent = hosts->work->flows[flow].size ?: INT64_MAX;
    connection->unacknowledged += connection->unacknowledged_of_message = connection->unsent;
    begin_delivery(hosts, flow);
}

static void open_connection(struct hosts *hosts, u32 flow) {
    const u32 count = hosts->work->flows[flow].rate ? 1 : hosts->settings.subflows;
    struct connection *connection = zeroed(1, sizeof *connection + count * sizeof(void *));
    struct source **sources = connection->sources;
    connection->source_count = count;
    load_message(hosts, connection, flow);
    for (u32 n = 0; n < count; n++) {
        sources[n] = new_subflow(hosts, connection, n);
        sources[n]->flow.first_subflow = &sources[0]->flow;
        if (n) sources[n - 1]->flow.next_subflow = &sources[n]->flow;
    }
    for (u32 n = 0; n < count; n++) sources[n]->end.calls->open(hosts, &sources[n]->end);
}

void start_message(struct hosts *hosts, u32 flow) {
    hosts->started++;
    const u32 first = hosts->work->first_messages[flow];
    if (first == flow) {
        open_connection(hosts, flow);
        return;
    }
    struct connection *connection =
        ((struct source *)hosts->ends[first_end_of(hosts, first)])->connection;
    load_message(hosts, connection, flow);
    for (u32 n = 0; n < connection->source_count; n++)
        connection->sources[n]->end.calls->wake(hosts, connection->sources[n]);
}

HOT u32 take_bytes(struct hosts *hosts, struct connection *connection, u32 most) {
    const u32 bytes = earlier(connection->unsent, most);
    connection->unsent -= bytes;
    connection->sent += bytes;
    if (unlikely(!connection->unsent))
        flow_has_left(hosts->work, connection->message, hosts->core->now / SECOND);
    return bytes;
}

HOT void acknowledge_bytes(struct hosts *hosts, struct connection *connection, u32 message,
                           u32 bytes) {
    connection->unacknowledged -= bytes;
    i64 *left = likely(message == connection->message) ? &connection->unacknowledged_of_message
                                                       : hosts->unacknowledged + message;
    if (unlikely(!(*left -= bytes)))
        flow_is_acknowledged(hosts->work, message, hosts->core->now / SECOND);
}

double ticks_to_send(const struct hosts *hosts, u32 flow) {
    const struct source *source =
        (struct source *)hosts->ends[first_end_of(hosts, hosts->work->first_messages[flow])];
    if (!source || source->connection->message != flow) return 0;
    return source->connection->unsent * hosts->ports->links[source->end.link].per_byte;
}

void close_end(struct hosts *hosts, u32 number) {
    struct end *end = hosts->ends[number];
    if (!end) return;
    hosts->ends[number] = 0;
    if (hosts->shortcut.fast) hosts->shortcut.give_up(hosts->shortcut.fast, &end->way);
    if (end->calls->close) end->calls->close(end);
    if (!is_sink(number)) {
        struct source *source = (struct source *)end;
        if (source->waits_for_turn) leave_turns(hosts, source);
        if (!--source->connection->source_count) free(source->connection);
        free(source->balancing);
    }
    free(end);
}

HOT int close_if_done(struct hosts *hosts, struct connection *connection) {
    if (likely(connection->unacknowledged) || has_next_message(hosts->work, connection->message))
        return 0;
    const u32 first = connection->sources[0]->end.number, count = connection->source_count;
    /* Its sinks hear of that as if by a packet, which takes no room on any link. */
    const struct core *core = hosts->core;
    const struct link *link = hosts->ports->links + connection->sources[0]->end.link;
    const u64 time = later(core->now + link->delay + core->frame_bytes * link->per_byte,
                           core->now + core->least_crossing);
    const u32 peer = node_of_host(hosts, connection->sources[0]->end.peer);
    for (u32 number = first; number < first + 2 * count; number += 2) {
        close_end(hosts, number);
        send_event(hosts->ports, peer, new_event(time, SINK_CLOSES, number ^ 1, 0, 0));
    }
    return 1;
}

void close_own_ends(struct hosts *hosts) {
    const u32 count = first_end_of(hosts, hosts->work->flow_count);
    for (u32 number = 0; number < count; number++)
        if (hosts->ends[number] &&
            is_ours(hosts->core, node_of_host(hosts, hosts->ends[number]->host)))
            close_end(hosts, number);
}
