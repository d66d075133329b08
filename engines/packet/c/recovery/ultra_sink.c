/* Ultra Ethernet's sink: it delivers each packet as it comes, and has no timer. */
#include "recovery/ultra_ethernet.h"

#define SELECTIVE_BITS 63 /* beside the segment that caused the ACK */

struct ultra_sink {
    struct reliable_sink got;
    u32 received_bytes, unanswered_bytes; /* on the wire */
    u32 trimmed_request;                  /* the latest segment that asked, and was trimmed */
    u8 has_answered, owes_ack;
};

static void answer(struct hosts *hosts, struct ultra_sink *ultra, enum cell_kind kind,
                   const struct cell *cause) {
    struct reliable_sink *got = &ultra->got;
    struct cell *cell = make_answer(hosts, &got->sink, kind, got->expected, cause->segment,
                                    cause->entropy, arrives_marked(cause));
    cell->selective = arrived_before(got, cause->segment, SELECTIVE_BITS);
    cell->short_stamp = cause->stamp >> stamp_shift(hosts);
    cell->received_bytes = ultra->received_bytes;
    cell->flags =
        cause->flags & RETRANSMITTED | (cause->handling & AT_LAST_HOP ? TRIMMED_AT_LAST_HOP : 0);
    if (kind == ACK) ultra->unanswered_bytes = 0;
    host_sends(hosts, &got->sink.end, cell);
}

static void receive_ultra(struct hosts *hosts, struct end *end, const struct cell *cell) {
    struct ultra_sink *ultra = (struct ultra_sink *)end;
    struct reliable_sink *got = &ultra->got;
    const int is_duplicate = has_arrived(got, cell->segment);
    if (!before(got->expected.number, ultra->trimmed_request))
        ultra->trimmed_request = got->expected.number;
    if (cell->handling & IS_TRIMMED && cell->flags & ASKS_FOR_ACK &&
        before(ultra->trimmed_request, cell->segment))
        ultra->trimmed_request = cell->segment;
    if (is_duplicate || cell->handling & IS_TRIMMED) {
        answer(hosts, ultra, is_duplicate ? ACK : NACK, cell);
        return;
    }
    /* A trimmed request overtakes the data that it asked about, which would then go unanswered. */
    const int is_asked =
        cell->flags & ASKS_FOR_ACK || before(cell->segment, ultra->trimmed_request);
    note_arrival(hosts, got, cell, 0);
    deliver(hosts, cell->message, cell->payload);
    ultra->received_bytes += cell->payload + TCP_HEADERS;
    ultra->unanswered_bytes += cell->payload + TCP_HEADERS;
    /* A request earns a second ACK when the holes before it have closed. */
    const int is_urgent =
        !ultra->has_answered || arrives_marked(cell) || is_asked || (ultra->owes_ack && !got->held);
    ultra->owes_ack = got->held && (ultra->owes_ack || is_asked);
    ultra->has_answered = 1;
    if (is_urgent || ultra->unanswered_bytes >= hosts->settings.ack_bytes)
        answer(hosts, ultra, ACK, cell);
}

const struct end_calls ultra_sink_calls = {sizeof(struct ultra_sink), .receive = receive_ultra,
                                           .close = free_early, .fetch = fetch_early};
