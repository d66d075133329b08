/* Packets, and the pool that holds them. */
#pragma once
#include "core/basics.h"

#define HEADER_ROOM 92
#define USUAL_HEADERS 56 /* bytes of them in a cell's first cache line */
#define ETHERNET_BYTES 14
#define ECN_CAPABLE 2
#define ECN_MARKED 3

/* All that a port knows of a packet, beside its headers. */
enum handling {
    IS_DATAGRAM = 1,
    IS_DATA = 2,   /* of a reliable transport */
    IS_URGENT = 4, /* it passes data, where ports have a queue for that */
    IS_TRIMMED = 8,
    AT_LAST_HOP = 16, /* it was trimmed there */
    IS_PROBE = 32
};

/* A packet: its real headers, and beside them what TCP's options would carry. A switch reads only
 * the first cache line, unless the headers are long. */
struct cell {
    uint16_t wire_length;
    u8 length, handling;
    union {
        u32 end; /* the one that it is for, or NONE: see host/ends.h */
        u32 next_free;
    };
    u8 headers[HEADER_ROOM];

    /* The rest is the hosts' alone. */
    u32 segment; /* in an answer, the one that caused it */
    uint16_t entropy;
    u8 kind, flags;
    union {
        u32 message;      /* whose bytes it carries */
        u32 acknowledged; /* in an answer, the next segment in order */
    };
    union {
        u64 stamp; /* when it was sent; in an answer, when the segment that caused it was */
        struct {
            u32 short_stamp, received_bytes; /* in Ultra Ethernet's answers */
        };
    };
    union {
        u32 payload;   /* bytes */
        u64 selective; /* in an answer, bit n: segment - 1 - n has arrived */
    };
} OWN_CACHE_LINES;

/* What a shortcut through the switches keeps of one end's packets: see fast/trails.h. */
struct way {
    u32 trail; /* 0 for none */
    int sent_without;
};

struct cells {
    struct cell *all;
    u32 count, room, first_free;
};

/* It may move all the others. */
struct cell *new_cell(struct cells *);

INLINE u32 number_of(const struct cells *cells, const struct cell *cell) {
    return cell - cells->all;
}

INLINE void free_cell(struct cells *cells, struct cell *cell) {
    cell->next_free = cells->first_free;
    cells->first_free = number_of(cells, cell);
}
