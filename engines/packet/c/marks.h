/* A congested queue marks the packets that allow it. */
#pragma once
#include "links.h"

#define IPV4_BYTES 20

static inline uint16_t ip_checksum(const u8 *ip) {
    u32 words[5];
    memcpy(words, ip, sizeof words);
    return fold_checksum((u64)words[0] + words[1] + words[2] + words[3] + words[4]);
}

/* Behind headers that the program has added, IPv4's is the first whose checksum is right. */
static inline u8 *ip_header(struct cell *cell) {
    u8 *ip = cell->headers + ETHERNET_BYTES;
    if (likely(load_bits(ip - 2, 0, 24) == 0x080045)) return ip;
    for (; ip + IPV4_BYTES <= cell->headers + cell->length; ip++)
        if (*ip == 0x45 && !ip_checksum(ip)) return ip;
    return 0;
}

INLINE int is_markable(struct cell *cell) {
    const u8 *ip = ip_header(cell);
    return ip && ip[1] & ECN_MARKED;
}

static inline void mend_checksum(u8 *ip) {
    ip[10] = ip[11] = 0;
    memcpy(ip + 10, &(uint16_t){ip_checksum(ip)}, 2);
}

static inline void mark(struct cell *cell) {
    u8 *ip = ip_header(cell);
    ip[1] |= ECN_MARKED;
    mend_checksum(ip);
}

INLINE void send_on(struct simulator *sim, struct cell *cell, u32 link, struct passage passage) {
    if (unlikely(!passage.arrival)) {
        free_cell(sim, cell);
        return;
    }
    if (passage.is_congested && is_markable(cell)) mark(cell);
    expect(sim, cell, link, passage.arrival);
}
