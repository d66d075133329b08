/* The headers that hosts write: TCP's, UDP's or RoCEv2's. Ultra Ethernet's packets wear TCP's, so
 * that every rule and program treats both alike. */
#include "hashes.h"
#include "host/hosts.h"

#define CHOSEN_ENTROPY 0x20 /* in the source address, for p4src/v1model/steering.p4 */
#define PORTS_AT (ETHERNET_BYTES + 20)
#define TCP_FLAGS_AT (PORTS_AT + 13)
#define ECN_ECHO 0x40
#define BTH_AT (PORTS_AT + 8)
#define ACKNOWLEDGE 0x11 /* the opcode; its extended header counts as payload */
#define AETH_BYTES 4
#define BECN 0x40

enum framing { AS_TCP, AS_UDP, AS_ROCE };

/* The entropy is an offset to the source's port, in the answers too. */
INLINE u32 port_with(const struct end *end, u32 entropy) {
    return port_for_entropy(&(struct sender){.port = end->src_port}, entropy);
}

INLINE struct cell *new_ip_packet(struct hosts *hosts, const struct end *end, enum cell_kind kind,
                                  enum framing framing, u32 payload, u32 entropy, u64 class) {
    const int is_udp = framing == AS_UDP;
    struct cell *cell = new_cell(&hosts->core->cells);
    *cell =
        (struct cell){.wire_length = payload + (is_udp ? UDP_HEADERS : hosts->work->header_bytes),
                      .length = is_udp ? 42 : 54,
                      .end = end->number ^ 1,
                      .entropy = entropy,
                      .kind = kind};
    u8 *ip = cell->headers + ETHERNET_BYTES;
    cell->headers[0] = 2;
    cell->headers[6] = entropy ? 2 | CHOSEN_ENTROPY : 2;
    store_bits(ip - 2, 0, 16, 0x0800);
    /* Version and length; don't fragment; TTL and protocol. */
    const u64 words[] = {(0x4500 | class) << 48 | (u64)(cell->wire_length - ETHERNET_BYTES) << 32 |
                             0x4000,
                         (u64)(framing == AS_TCP ? 0x4006 : 0x4011) << 48 | end->own_address,
                         (u64)end->peer_address << 32};
    store_bits(ip, 0, 64, words[0]);
    store_bits(ip + 8, 0, 64, words[1] | csum16_words(words, 20) << 32);
    store_bits(ip + 16, 0, 32, end->peer_address);
    return cell;
}

INLINE void write_tcp(struct cell *cell, u32 sequence, u32 acknowledged, u32 flags) {
    store_bits(cell->headers + PORTS_AT + 4, 0, 64, (u64)sequence << 32 | acknowledged);
    store_bits(cell->headers + PORTS_AT + 12, 0, 32, (0x8000 | flags) << 16 | 0xffff);
}

INLINE struct cell *new_segment(struct hosts *hosts, const struct source *source,
                                enum cell_kind kind, enum framing framing, struct segment segment,
                                u32 entropy) {
    const struct workload *work = hosts->work;
    const struct end *end = &source->end;
    u64 class = kind == DATA && hosts->settings.uses_ecn ? ECN_CAPABLE : 0;
    if (is_marked(work, work->flows + segment.message, source->connection->sent - segment.bytes))
        class |= work->mark_dscp << 2;
    struct cell *cell = new_ip_packet(hosts, end, kind, framing, segment.bytes, entropy, class);
    cell->handling = kind == DATA ? IS_DATA : kind == DATAGRAM ? IS_DATAGRAM : 0;
    cell->segment = segment.number;
    cell->message = segment.message;
    cell->payload = segment.bytes;
    cell->stamp = hosts->core->now;
    store_bits(cell->headers + PORTS_AT, 0, 32, port_with(end, entropy) << 16 | end->dst_port);
    return cell;
}

struct cell *make_packet(struct hosts *hosts, const struct source *source, enum cell_kind kind,
                         struct segment segment, u32 entropy) {
    const struct end *end = &source->end;
    struct cell *cell =
        new_segment(hosts, source, kind, kind == DATAGRAM ? AS_UDP : AS_TCP, segment, entropy);
    if (kind == DATAGRAM)
        store_bits(cell->headers + PORTS_AT + 4, 0, 16, segment.bytes + 8);
    else
        write_tcp(cell, end->first_sequence + segment.offset, ~end->first_sequence,
                  kind == SYN ? 0x02 : 0x10);
    return cell;
}

struct cell *make_answer(struct hosts *hosts, const struct sink *sink, enum cell_kind kind,
                         struct segment next, u32 segment, u32 entropy, int is_echo) {
    const struct end *end = &sink->end;
    struct cell *cell = new_ip_packet(hosts, end, kind, AS_TCP, 0, entropy, 0);
    cell->handling = IS_URGENT;
    cell->segment = segment;
    cell->acknowledged = next.number;
    store_bits(cell->headers + PORTS_AT, 0, 32, (u32)end->dst_port << 16 | port_with(end, entropy));
    write_tcp(cell, ~end->first_sequence, end->first_sequence + next.offset,
              (kind == SYN_ACK ? 0x12 : 0x10) | (is_echo ? ECN_ECHO : 0));
    return cell;
}

/* UDP's length and the base transport header. Each end's queue pair is its number, past the two
 * that management has. */
INLINE void write_roce(struct cell *cell, const struct end *end, u32 opcode, u32 becn,
                       u32 segment) {
    const u32 queue_pair = cell->end % 0xfffffe + 2, asks_for_ack = opcode != ACKNOWLEDGE;
    store_bits(cell->headers + PORTS_AT + 4, 0, 16, cell->wire_length - PORTS_AT);
    store_bits(cell->headers + BTH_AT, 0, 64,
               (u64)opcode << 56 | (u64)0xffff << 32 | becn << 24 | queue_pair);
    store_bits(cell->headers + BTH_AT + 8, 0, 32,
               asks_for_ack << 31 | (end->first_sequence + segment & 0xffffff));
}

HOT struct cell *make_roce_packet(struct hosts *hosts, const struct source *source,
                                  struct segment segment, u32 entropy, u32 place_in_message) {
    static const u8 sends[] = {1, [FIRST_OF_MESSAGE] = 0, [LAST_OF_MESSAGE] = 2,
                               [FIRST_OF_MESSAGE | LAST_OF_MESSAGE] = 4};
    struct cell *cell = new_segment(hosts, source, DATA, AS_ROCE, segment, entropy);
    write_roce(cell, &source->end, sends[place_in_message % sizeof sends], 0, segment.number);
    copy_telemetry(hosts->ports, cell, NONE);
    return cell;
}

/* It has the same ports as its data. An ACK bears the last PSN in order, and a NACK the next. */
HOT struct cell *make_roce_answer(struct hosts *hosts, const struct sink *sink, enum cell_kind kind,
                                  u32 expected, const struct cell *cause, u32 flags) {
    const struct end *end = &sink->end;
    struct cell *cell = new_ip_packet(hosts, end, kind, AS_ROCE, AETH_BYTES, cause->entropy, 0);
    cell->handling = IS_URGENT;
    cell->flags = flags;
    cell->segment = cause->segment;
    cell->acknowledged = expected;
    cell->stamp = cause->stamp;
    store_bits(cell->headers + PORTS_AT, 0, 32,
               port_with(end, cause->entropy) << 16 | end->dst_port);
    write_roce(cell, end, ACKNOWLEDGE, flags & (TELLS_OF_MARK | TELLS_OF_GAP) ? BECN : 0,
               expected - (kind == ACK));
    copy_telemetry(hosts->ports, cell, hosts->arrived);
    return cell;
}

_Static_assert(RECORDED_HOPS == MOST_HOPS, "congestion control has room for each");

HOT u32 read_hops(struct hosts *hosts, struct hop *into) {
    if (!hosts->ports->buffer_policy.records_hops) return 0;
    const struct telemetry *records = telemetry_of(hosts->ports, hosts->arrived);
    for (const struct hop_record *hop = records->hops; hop < records->hops + records->count; hop++)
        *into++ = (struct hop){hop->time / SECOND, hop->bytes_sent, hop->queue_bytes,
                               8 * SECOND / hop->per_byte, hop->link};
    return records->count;
}

HOT int arrives_marked(const struct cell *cell) {
    return (cell->headers[ETHERNET_BYTES + 1] & ECN_MARKED) == ECN_MARKED;
}

HOT int echoes_mark(const struct cell *answer) {
    return (answer->headers[TCP_FLAGS_AT] & ECN_ECHO) != 0;
}
