/* What a reliable source keeps of the segments that it has sent, and its sink of those that have
 * come early. */
#pragma once
#include "host/hosts.h"

struct record {
    u64 sent_at;
    u32 offset, message;
    uint16_t bytes, entropy;
    u8 state, resends;
};

/* The records are a ring, from the flow's `oldest` up to its `next`. */
struct reliable_source {
    struct source source;
    struct record *records;
    u32 mask, next_offset;
};

INLINE struct record *record_of(const struct reliable_source *sent, u32 segment) {
    return sent->records + (segment & sent->mask);
}

INLINE struct segment segment_at(const struct reliable_source *sent, u32 segment) {
    const struct record *record = record_of(sent, segment);
    return (struct segment){segment, record->offset, record->message, record->bytes};
}

/* Makes the next segment from the connection's unsent bytes, and returns its number. */
u32 add_segment(struct hosts *, struct reliable_source *);
/* The oldest has been acknowledged. */
void retire_segment(struct hosts *, struct reliable_source *);
void fetch_records(const struct end *);
void free_records(struct end *);

struct reliable_sink {
    struct sink sink;
    struct segment expected; /* its number and offset */
    struct early {
        u32 message, bytes; /* no bytes until it has come */
    } *early;               /* a ring, from `expected` on */
    u32 room, held;
};

int has_arrived(const struct reliable_sink *, u32 segment);
/* Of so many segments before this one, as an answer's `selective`. */
u64 arrived_before(const struct reliable_sink *, u32 segment, u32 count);
/* Of one that had not arrived. If `delivers`, all that is now in order goes to its message. */
void note_arrival(struct hosts *, struct reliable_sink *, const struct cell *, int delivers);
void fetch_early(const struct end *);
void free_early(struct end *);
