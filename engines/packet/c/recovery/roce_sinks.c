/* RoCE's three sinks. Each delivers in order, and none has a timer. */
#include "recovery/roce.h"

struct roce_sink {
    struct reliable_sink got;
    u64 quiet_until; /* about what it has sent a NACK for */
    u32 hole;        /* of the last NACK */
};

static void answer_roce(struct hosts *hosts, struct roce_sink *roce, enum cell_kind kind,
                        const struct cell *cause, u32 flags) {
    struct sink *sink = &roce->got.sink;
    flags |= arrives_marked(cause) ? TELLS_OF_MARK : 0;
    host_sends(hosts, &sink->end,
               make_roce_answer(hosts, sink, kind, roce->got.expected.number, cause, flags));
}

/* A NIC takes this for a congestion notice too, so reordering cuts the rate. */
static void complain(struct hosts *hosts, struct roce_sink *roce, const struct cell *early,
                     u32 flags) {
    roce->quiet_until = hosts->core->now + ticks(hosts->settings.nack_interval);
    roce->hole = roce->got.expected.number;
    answer_roce(hosts, roce, NACK, early, flags | (hosts->settings.nacks_cut ? TELLS_OF_GAP : 0));
}

static void receive_in_order(struct hosts *hosts, struct end *end, const struct cell *cell) {
    struct roce_sink *roce = (struct roce_sink *)end;
    const u32 expected = roce->got.expected.number;
    if (likely(cell->segment == expected)) note_arrival(hosts, &roce->got, cell, 1);
    if (likely(!before(expected, cell->segment)))
        answer_roce(hosts, roce, ACK, cell, 0);
    else if (roce->hole != expected || hosts->core->now >= roce->quiet_until)
        complain(hosts, roce, cell, 0);
}

static void receive_selectively(struct hosts *hosts, struct end *end, const struct cell *cell) {
    struct roce_sink *roce = (struct roce_sink *)end;
    const int is_new = !has_arrived(&roce->got, cell->segment);
    const int is_early = before(roce->got.expected.number, cell->segment);
    if (is_new) note_arrival(hosts, &roce->got, cell, 1);
    if (likely(!is_early))
        answer_roce(hosts, roce, roce->got.held ? NACK : ACK, cell, NAMES_SEGMENT);
    else if (is_new || hosts->core->now >= roce->quiet_until)
        complain(hosts, roce, cell, NAMES_SEGMENT);
}

static void receive_in_any_order(struct hosts *hosts, struct end *end, const struct cell *cell) {
    struct roce_sink *roce = (struct roce_sink *)end;
    if (!has_arrived(&roce->got, cell->segment)) note_arrival(hosts, &roce->got, cell, 1);
    answer_roce(hosts, roce, ACK, cell, NAMES_SEGMENT);
}

#define ROCE_SINK(call) {sizeof(struct roce_sink), .receive = call, .close = free_early}

const struct end_calls go_back_n_sink_calls = ROCE_SINK(receive_in_order);
const struct end_calls irn_sink_calls = ROCE_SINK(receive_selectively);
const struct end_calls out_of_order_sink_calls = ROCE_SINK(receive_in_any_order);
