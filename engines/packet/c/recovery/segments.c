#include "recovery/segments.h"

static void widen_records(struct reliable_source *sent) {
    const struct flow *flow = &sent->source.flow;
    const u32 mask = 2 * sent->mask + 1 | 15;
    struct record *records = zeroed(mask + 1, sizeof *records);
    for (u32 n = flow->oldest; n != flow->next; n++) records[n & mask] = *record_of(sent, n);
    free(sent->records);
    sent->records = records, sent->mask = mask;
}

HOT u32 add_segment(struct hosts *hosts, struct reliable_source *sent) {
    struct flow *flow = &sent->source.flow;
    struct connection *connection = sent->source.connection;
    if (unlikely(!sent->records || flow->next - flow->oldest > sent->mask)) widen_records(sent);
    const u32 bytes = take_bytes(hosts, connection, tcp_payload(hosts));
    *record_of(sent, flow->next) =
        (struct record){.offset = sent->next_offset, connection->message, bytes};
    sent->next_offset += bytes;
    return flow->next++;
}

HOT void retire_segment(struct hosts *hosts, struct reliable_source *sent) {
    const struct record *record = record_of(sent, sent->source.flow.oldest++);
    acknowledge_bytes(hosts, sent->source.connection, record->message, record->bytes);
}

void fetch_records(const struct end *end) {
    const struct reliable_source *sent = (const struct reliable_source *)end;
    const struct source *source = &sent->source;
    __builtin_prefetch(source->connection);
    if (source->balancing) fetch_lines(source->balancing, 4);
    if (!sent->records) return;
    fetch_lines(record_of(sent, source->flow.oldest), 2);
    fetch_lines(record_of(sent, source->flow.next), 2);
}

void free_records(struct end *end) { free(((struct reliable_source *)end)->records); }

INLINE struct early *early_at(const struct reliable_sink *got, u32 segment) {
    return got->early + (segment & got->room - 1);
}

HOT int has_arrived(const struct reliable_sink *got, u32 segment) {
    return before(segment, got->expected.number) ||
           (got->held && segment - got->expected.number < got->room &&
            early_at(got, segment)->bytes);
}

HOT u64 arrived_before(const struct reliable_sink *got, u32 segment, u32 count) {
    u64 bits = 0;
    for (u32 n = 0; n < count && before(got->expected.number, segment - 1 - n); n++)
        bits |= (u64)has_arrived(got, segment - 1 - n) << n;
    return bits;
}

static void widen_early(struct reliable_sink *got) {
    const u32 room = got->room ? 2 * got->room : 16, first = got->expected.number;
    struct early *early = zeroed(room, sizeof *early);
    for (u32 n = first; n != first + got->room; n++) early[n & room - 1] = *early_at(got, n);
    free(got->early);
    got->early = early, got->room = room;
}

HOT void note_arrival(struct hosts *hosts, struct reliable_sink *got, const struct cell *cell,
                      int delivers) {
    struct early next = {cell->message, cell->payload};
    if (cell->segment != got->expected.number) {
        while (cell->segment - got->expected.number >= got->room) widen_early(got);
        *early_at(got, cell->segment) = next;
        got->held++;
        return;
    }
    for (;; got->held--) {
        if (delivers) deliver(hosts, next.message, next.bytes);
        got->expected.number++, got->expected.offset += next.bytes;
        if (!got->held || !(next = *early_at(got, got->expected.number)).bytes) return;
        early_at(got, got->expected.number)->bytes = 0;
    }
}

void fetch_early(const struct end *end) {
    const struct reliable_sink *got = (const struct reliable_sink *)end;
    if (got->room) fetch_lines(early_at(got, got->expected.number), 2);
}

void free_early(struct end *end) { free(((struct reliable_sink *)end)->early); }
