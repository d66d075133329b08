/* pcap and pcapng, a chunk at a time. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "capture.h"

typedef const uint8_t *bytes;
#define LARGEST_BLOCK (1 << 24)
#define SECTION 0x0a0d0d0a

static uint32_t big16(bytes at) { return at[0] << 8 | at[1]; }
static uint32_t big32(bytes at) { return big16(at) << 16 | big16(at + 2); }

static uint32_t get32(const struct reader *reader, bytes at) {
    return reader->swapped ? big32(at) : __builtin_bswap32(big32(at));
}

static uint32_t get16(const struct reader *reader, bytes at) {
    return reader->swapped ? big16(at) : (uint32_t)at[1] << 8 | at[0];
}

static uint64_t mix(uint64_t hash, uint64_t value) {
    hash = (hash ^ value) * 0xbf58476d1ce4e5b9u;
    hash = (hash ^ hash >> 29) * 0x94d049bb133111ebu;
    return hash ^ hash >> 32;
}

static uint64_t ipv6_address(bytes at) {
    uint64_t halves[2];
    memcpy(halves, at, 16);
    return mix(mix(1, halves[0]), halves[1]) | (uint64_t)1 << 63;
}

#define NOT_IP (-1)
#define UNKNOWN (-2)

/* Where the IP header starts. */
static long network_offset(uint32_t link_type, bytes frame, uint32_t length) {
    uint32_t type_at, at;
    switch (link_type) {
    case 0: /* BSD loopback, whose address family differs between systems */
    case 108:
        return 4;
    case 12:
    case 14:
    case 101:
    case 228:
    case 229:
        return 0;
    case 1:
        type_at = 12, at = 14;
        break;
    case 113:
        type_at = 14, at = 16;
        break; /* Linux cooked */
    case 276:
        type_at = 0, at = 20;
        break;
    default:
        return UNKNOWN;
    }
    for (; at <= length; type_at = at + 2, at += 4) {
        uint32_t type = big16(frame + type_at);
        if (type == 0x0800 || type == 0x86dd) return at;
        if (type == 0x8847) {
            while (at + 4 <= length && !(frame[at + 2] & 1)) at += 4;
            return at + 4;
        }
        if (type != 0x8100 && type != 0x88a8 && type != 0x9100) break;
    }
    return NOT_IP;
}

/* Returns whether it is IP. A fragment, or a packet cut before its ports, has ports 0. */
static int decode(bytes ip, uint32_t length, uint32_t on_wire, struct record *record) {
    uint32_t at, total, is_fragment = 0;
    if (length >= 20 && ip[0] >> 4 == 4) {
        at = 4 * (ip[0] & 15), total = big16(ip + 2), is_fragment = big16(ip + 6) & 0x3fff;
        record->protocol = ip[9], record->src = big32(ip + 12), record->dst = big32(ip + 16);
    } else if (length >= 40 && ip[0] >> 4 == 6) {
        at = 40, total = big16(ip + 4) ? 40 + big16(ip + 4) : 0;
        uint8_t next = ip[6];
        while (at + 8 <= length && !is_fragment &&
               (next == 0 || next == 43 || next == 44 || next == 60)) {
            is_fragment = next == 44;
            next = ip[at];
            at += is_fragment ? 8 : 8 + 8 * ip[at + 1];
        }
        record->protocol = next;
        record->src = ipv6_address(ip + 8), record->dst = ipv6_address(ip + 24);
    } else {
        return 0;
    }
    /* Segmentation offload leaves the length 0. */
    if (!total || total > on_wire) total = on_wire;
    record->src_port = record->dst_port = 0;
    if (!is_fragment && (record->protocol == 6 || record->protocol == 17)) {
        if (at + 4 <= length)
            record->src_port = big16(ip + at), record->dst_port = big16(ip + at + 2);
        at += record->protocol == 17 ? 8 : at + 13 <= length ? 4 * (ip[at + 12] >> 4) : 20;
    }
    record->payload_bytes = total > at ? total - at : 0;
    uint64_t rest =
        (uint64_t)record->protocol << 32 | (uint32_t)record->src_port << 16 | record->dst_port;
    record->flow = mix(mix(mix(1, record->src), record->dst), rest);
    return 1;
}

static void add_packet(struct reader *reader, uint32_t interface, bytes frame, uint32_t length,
                       uint32_t on_wire, struct record *records) {
    reader->packets++;
    reader->link_type = reader->interfaces[interface].link_type;
    long at = network_offset(reader->link_type, frame, length);
    reader->understood += at != UNKNOWN;
    if (at < 0 || at > (long)length) return;
    if (on_wire < length) on_wire = length;
    struct record *record = records + reader->record_count;
    record->time = reader->time, record->wire_bytes = on_wire;
    reader->record_count += decode(frame + at, length - at, on_wire - at, record);
}

/* Each of these returns the bytes that it used, or 0 if it needs more or has found a fault. */

static size_t damaged(struct reader *reader) {
    reader->is_damaged = 1;
    return 0;
}

static size_t pcap_header(struct reader *reader, bytes at, size_t length) {
    if (length < 24) return 0;
    reader->started = 1, reader->swapped = at[0] == 0xa1;
    reader->interfaces[0].tick = get32(reader, at) == 0xa1b23c4d ? 1e-9 : 1e-6;
    reader->interfaces[0].link_type = get32(reader, at + 20) & 0xffff;
    return 24;
}

static size_t pcap_packet(struct reader *reader, bytes at, size_t length, struct record *records) {
    if (length < 16) return 0;
    uint32_t captured = get32(reader, at + 8);
    if (captured > LARGEST_BLOCK) return damaged(reader);
    if (length < 16 + captured) return 0;
    reader->time = get32(reader, at) + get32(reader, at + 4) * reader->interfaces[0].tick;
    add_packet(reader, 0, at + 16, captured, get32(reader, at + 12), records);
    return 16 + captured;
}

static void add_interface(struct reader *reader, bytes body, uint32_t size) {
    __auto_type interface = reader->interfaces + reader->interface_count++;
    interface->link_type = get16(reader, body), interface->tick = 1e-6, interface->offset = 0;
    for (uint32_t at = 8; at + 8 <= size; at += 4 + (get16(reader, body + at + 2) + 3) / 4 * 4) {
        uint32_t code = get16(reader, body + at), first = body[at + 4];
        if (code == 9) interface->tick = pow(first & 128 ? 2 : 10, -(double)(first & 127));
        if (code == 14 && at + 12 <= size)
            interface->offset = (int32_t)get32(reader, body + at + (reader->swapped ? 8 : 4));
    }
}

static size_t pcapng_block(struct reader *reader, bytes at, size_t length, struct record *records) {
    if (length < 12) return 0;
    if (big32(at) == SECTION) reader->swapped = at[8] == 0x1a, reader->interface_count = 0;
    uint32_t type = get32(reader, at), whole = get32(reader, at + 4), size = whole - 12;
    if (whole < 12 || whole % 4 || whole > LARGEST_BLOCK) return damaged(reader);
    if (length < whole) return 0;
    if (get32(reader, at + whole - 4) != whole) return damaged(reader);
    bytes body = at + 8;
    if (type == 1) {
        if (size < 8 || reader->interface_count == MOST_INTERFACES) return damaged(reader);
        add_interface(reader, body, size);
    } else if (type == 6 || type == 2) { /* an enhanced packet block, or its forerunner */
        if (size < 20) return damaged(reader);
        uint32_t interface = (type == 6 ? get32 : get16)(reader, body);
        uint32_t captured = get32(reader, body + 12);
        if (interface >= reader->interface_count || captured > size - 20) return damaged(reader);
        uint64_t ticks = (uint64_t)get32(reader, body + 4) << 32 | get32(reader, body + 8);
        reader->time =
            ticks * reader->interfaces[interface].tick + reader->interfaces[interface].offset;
        add_packet(reader, interface, body + 20, captured, get32(reader, body + 16), records);
    } else if (type == 3) { /* a simple packet block */
        if (size < 4 || !reader->interface_count) return damaged(reader);
        uint32_t on_wire = get32(reader, body);
        add_packet(reader, 0, body + 4, on_wire < size - 4 ? on_wire : size - 4, on_wire, records);
    }
    return whole;
}

size_t read_packets(struct reader *reader, const char *data, size_t length,
                    struct record *records) {
    size_t used = 0;
    reader->record_count = 0;
    if (!reader->started && length >= 4 && big32((bytes)data) == SECTION)
        reader->started = reader->is_pcapng = 1;
    for (size_t step = 1; step; used += step) {
        bytes at = (bytes)data + used;
        step = !reader->started    ? pcap_header(reader, at, length - used)
               : reader->is_pcapng ? pcapng_block(reader, at, length - used, records)
                                   : pcap_packet(reader, at, length - used, records);
    }
    return used;
}
