/* RoCE's source. It sends one packet in each of its NIC's turns, from a cursor that can go back. */
#include "recovery/roce.h"

#define FEW_PACKETS 3 /* with no more in flight, the short timeout holds */

/* In a record's state, beside its place in its message. */
#define WAS_NAMED (LAST_OF_MESSAGE << 1)

struct roce_source {
    union {
        struct reliable_source sent;
        struct source source;
    };
    u32 cursor;       /* the segment to send next */
    u32 most_flight;  /* packets */
    u32 recovery_end; /* the segment after the last that was sent before it went back */
    u8 is_recovering; /* so that a selective NACK does not send it back again */
    u64 waits_from;   /* its last progress */
};

INLINE u32 flight_of(const struct roce_source *roce) {
    return roce->cursor - roce->source.flow.oldest;
}

INLINE double flight_bytes(const struct hosts *hosts, const struct roce_source *roce) {
    return (double)flight_of(roce) * hosts->fabric.frame_bytes;
}

INLINE int has_packet(struct roce_source *roce) {
    const struct source *source = &roce->source;
    while (unlikely(roce->cursor != source->flow.next) &&
           record_of(&roce->sent, roce->cursor)->state & WAS_NAMED)
        roce->cursor++;
    return (roce->cursor != source->flow.next || source->connection->unsent) &&
           flight_of(roce) < roce->most_flight && flight_of(roce) < window_of(source);
}

INLINE u64 deadline_of(const struct hosts *hosts, const struct roce_source *roce) {
    const struct flow *flow = &roce->source.flow;
    return roce->waits_from +
           (flow->next - flow->oldest > FEW_PACKETS ? hosts->timeout : hosts->short_timeout);
}

INLINE void restart_roce_timer(struct hosts *hosts, struct roce_source *roce) {
    roce->waits_from = hosts->core->now;
    expire_by(hosts, &roce->source.end, deadline_of(hosts, roce));
}

INLINE void add_roce_segment(struct hosts *hosts, struct roce_source *roce) {
    const struct connection *connection = roce->source.connection;
    const i64 size = hosts->work->flows[connection->message].size ?: INT64_MAX;
    const int is_first = connection->unsent == size;
    const u32 number = add_segment(hosts, &roce->sent);
    record_of(&roce->sent, number)->state =
        (is_first ? FIRST_OF_MESSAGE : 0) | (connection->unsent ? 0 : LAST_OF_MESSAGE);
}

static void send_roce(struct hosts *hosts, struct roce_source *roce) {
    struct source *source = &roce->source;
    const int is_resent = roce->cursor != source->flow.next;
    if (likely(!is_resent)) add_roce_segment(hosts, roce);
    if (!flight_of(roce)) restart_roce_timer(hosts, roce);
    const struct segment segment = segment_at(&roce->sent, roce->cursor);
    struct record *record = record_of(&roce->sent, roce->cursor);
    record->entropy = ask_balancer(hosts, source, segment, is_resent, flight_of(roce));
    struct cell *cell = make_roce_packet(hosts, source, segment, record->entropy, record->state);
    if (unlikely(is_resent)) {
        cell->flags = RETRANSMITTED;
        hosts->work->outcomes[segment.message].retransmissions++;
    }
    roce->cursor++;
    pace(hosts, source, cell->wire_length);
    host_sends(hosts, &source->end, cell);
}

static void offer_packet(struct hosts *hosts, struct source *source) {
    struct roce_source *roce = (struct roce_source *)source;
    if (source->waits_for_turn || !has_packet(roce)) return;
    if (source->paced_until <= hosts->core->now && is_nic_idle(hosts, source)) {
        send_roce(hosts, roce);
        if (!has_packet(roce)) return;
    }
    await_paced_turn(hosts, source);
}

static void take_roce_turn(struct hosts *hosts, struct source *source) {
    struct roce_source *roce = (struct roce_source *)source;
    if (has_packet(roce)) send_roce(hosts, roce);
}

static void open_roce(struct hosts *hosts, struct end *end) {
    struct roce_source *roce = (struct roce_source *)end;
    start_window(hosts, &roce->source);
    const double bdp = hosts->fabric.round_trip * roce->source.flow.link_rate / 8;
    roce->most_flight = hosts->settings.caps_flight
                            ? fmin(ceil(bdp / hosts->fabric.payload_bytes), LARGEST_WINDOW)
                            : LARGEST_WINDOW;
    offer_packet(hosts, &roce->source);
}

static void go_back(struct hosts *hosts, struct roce_source *roce) {
    roce->is_recovering = 1;
    roce->recovery_end = roce->cursor;
    roce->cursor = roce->source.flow.oldest;
    restart_roce_timer(hosts, roce);
}

/* Returns the bytes that it newly acknowledges. */
INLINE u32 follow_answer(struct hosts *hosts, struct roce_source *roce, const struct cell *answer) {
    const struct flow *flow = &roce->source.flow;
    /* Answers can be reordered too. */
    const int is_stale = before(answer->acknowledged, flow->oldest);
    const int is_selective = answer->flags & NAMES_SEGMENT;
    u32 bytes = 0;
    while (before(flow->oldest, answer->acknowledged)) {
        bytes += record_of(&roce->sent, flow->oldest)->bytes;
        retire_segment(hosts, &roce->sent);
    }
    if (before(roce->cursor, flow->oldest)) roce->cursor = flow->oldest;
    if (bytes) restart_roce_timer(hosts, roce);
    if (is_selective && before(flow->oldest, answer->segment))
        record_of(&roce->sent, answer->segment)->state |= WAS_NAMED;
    if (unlikely(is_stale)) return bytes;
    if (answer->kind == ACK || !before(flow->oldest, roce->recovery_end)) roce->is_recovering = 0;
    if (unlikely(answer->kind == NACK) && !(is_selective && roce->is_recovering))
        go_back(hosts, roce);
    return bytes;
}

static void hear_roce(struct hosts *hosts, struct end *end, const struct cell *answer) {
    struct roce_source *roce = (struct roce_source *)end;
    struct source *source = &roce->source;
    const u32 oldest = source->flow.oldest, bytes = follow_answer(hosts, roce, answer);
    if (close_if_done(hosts, source->connection)) return;
    const u32 packets = source->flow.oldest - oldest;
    const int is_marked = (answer->flags & TELLS_OF_MARK) != 0;
    const u64 rtt = hosts->core->now - answer->stamp;
    tell_balancer(hosts, source,
                  (struct news){answer->segment, answer->entropy, flight_of(roce), packets,
                                is_marked, is_marked ? MARKED : GOOD, rtt});
    measure_rtt(source, rtt);
    struct hop hops[RECORDED_HOPS];
    report_ack(hosts, source,
               (struct ack){packets, bytes, packets, (i64)rtt * (1 / SECOND), is_marked,
                            answer->kind == ACK, hops, read_hops(hosts, hops)},
               flight_bytes(hosts, roce));
    if (unlikely(answer->flags & (TELLS_OF_MARK | TELLS_OF_GAP)))
        report_congestion(hosts, source,
                          (struct congestion){answer->flags & TELLS_OF_GAP ? BY_GAP : BY_MARK,
                                              opens_episode(source)},
                          flight_bytes(hosts, roce));
    offer_packet(hosts, source);
}

static void expire_roce(struct hosts *hosts, struct end *end) {
    struct roce_source *roce = (struct roce_source *)end;
    struct source *source = &roce->source;
    if (!flight_of(roce)) return;
    if (deadline_of(hosts, roce) > hosts->core->now) {
        expire_by(hosts, end, deadline_of(hosts, roce));
        return;
    }
    const u32 oldest = source->flow.oldest;
    hosts->timeouts++;
    tell_balancer(hosts, source,
                  (struct news){oldest, record_of(&roce->sent, oldest)->entropy, flight_of(roce),
                                .verdict = TIMED_OUT});
    report_congestion(hosts, source, (struct congestion){BY_TIMEOUT, opens_episode(source)},
                      flight_bytes(hosts, roce));
    go_back(hosts, roce);
    offer_packet(hosts, source);
}

const struct end_calls roce_source_calls = {
    .state_bytes = sizeof(struct roce_source),
    .open = open_roce,
    .receive = hear_roce,
    .expire = expire_roce,
    .close = free_records,
    .wake = offer_packet,
    .take_turn = take_roce_turn,
    .fetch = fetch_records,
};
