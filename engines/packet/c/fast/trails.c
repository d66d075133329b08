#include "fast/trails.h"

#define PACKETS_BEFORE_SCOUTING 16
#define PACKETS_AFTER_FAILING 256
#define EVENTS_PER_REVIEW 1500 /* for each host */
#define REVIEWS_PER_PAUSE 64
#define MOST_TRAILS (1 << 17)
#define BYTES(first, count) ((((u64)1 << (count)) - 1) << (first))
/* TCP's sequence and acknowledgement numbers and flags, which each packet keeps for itself. */
#define TCP_NUMBERS BYTES(38, 10)
/* RoCE's likewise: its opcode, its notice and its PSN. */
#define ROCE_NUMBERS (BYTES(42, 1) | BYTES(46, 1) | BYTES(50, 4))
#define PROTOCOL_AT (ETHERNET_BYTES + 9)
#define TRAFFIC_CLASS_AT (ETHERNET_BYTES + 1)

static struct step_record *record_at(const struct trails *trails, u32 step) {
    return trails->records + (step >> STEP_BITS) * TRAIL_STEPS + step % (1 << STEP_BITS);
}

static u32 shape_of(const struct cell *cell) {
    return (u32)cell->wire_length << 16 | cell->headers[TRAFFIC_CLASS_AT] << 8 | cell->kind;
}

static int is_roce(const struct cell *cell) {
    return !(cell->handling & IS_DATAGRAM) && cell->headers[PROTOCOL_AT] == 17;
}

/* UDP has only its length and checksum, which its shape fixes. */
static u64 varying_bytes(const struct cell *cell) {
    if (cell->handling & IS_DATAGRAM) return 0;
    return is_roce(cell) ? ROCE_NUMBERS : TCP_NUMBERS;
}

static u32 new_trail(struct trails *trails) {
    if (!trails->first_free) {
        const u32 old = trails->count, count = old ? 2 * old : 64;
        if (count > MOST_TRAILS) return 0;
        struct trail *all = large_array(count, sizeof *all);
        if (old) memcpy(all, trails->all, old * sizeof *all);
        free(trails->all);
        trails->all = all;
        trails->count = count;
        trails->records = resized(trails->records, count * TRAIL_STEPS * sizeof *trails->records);
        trails->first_free = old ?: 1;
        for (u32 n = trails->first_free; n + 1 < count; n++) all[n].users = n + 1;
    }
    const u32 number = trails->first_free;
    trails->first_free = trails->all[number].users;
    return number;
}

static void count_packets(struct trails *trails, u32 number) {
    struct step *step = step_at(trails, number);
    struct count *const *counted = record_at(trails, number)->counted;
    for (int n = 0; step->uncounted && n < MOST_COUNTED && counted[n]; n++) {
        counted[n]->packets += step->uncounted;
        counted[n]->bytes += (u64)step->uncounted * step->wire_length;
    }
    step->uncounted = 0;
}

static void release_trail(struct trails *trails, u32 step) {
    struct trail *trail = trail_of(trails, step);
    if (--trail->users) return;
    const u32 number = step >> STEP_BITS;
    for (u32 n = 1; n < trail->length; n++) count_packets(trails, number << STEP_BITS | n);
    trail->users = trails->first_free;
    trails->first_free = number;
}

void leave_trail(struct trails *trails, u32 step) {
    trails->travellers--;
    release_trail(trails, step);
}

void abandon_way(struct trails *trails, struct way *way) {
    if (way->trail) release_trail(trails, way->trail << STEP_BITS);
    way->trail = 0;
}

u32 join_trail(struct trails *trails, struct way *way, const struct cell *cell) {
    if (!way->trail || trails->pause) return 0;
    struct trail *trail = trails->all + way->trail;
    if (likely(trail->state == READY && trail->shape == shape_of(cell) &&
               trail->entropy == cell->entropy)) {
        trail->users++, trails->travellers++;
        return way->trail << STEP_BITS;
    }
    /* A trail that is still being scouted has two users, until its scout is lost. */
    if (trail->state == SCOUTING && trail->users > 1) return 0;
    way->sent_without = trail->state == FAILED ? -PACKETS_AFTER_FAILING : 0;
    abandon_way(trails, way);
    return 0;
}

u32 start_scouting(struct trails *trails, struct way *way, const struct cell *cell, u32 uplink) {
    if (way->trail || trails->pause || ++way->sent_without < PACKETS_BEFORE_SCOUTING) return 0;
    way->sent_without = 0;
    if (!(way->trail = new_trail(trails))) return 0;
    trails->travellers++;
    trails->all[way->trail] =
        (struct trail){2, shape_of(cell), SCOUTING, 1, cell->entropy, {{.link = uplink}}};
    memcpy(record_at(trails, way->trail << STEP_BITS)->headers, cell->headers, SENT_HEADERS);
    return way->trail << STEP_BITS;
}

int extend_trail(struct trails *trails, u32 step, struct step next, const struct fate *fate,
                 const struct cell *cell) {
    struct trail *trail = trail_of(trails, step);
    /* The receiver reads a packet's own traffic class, so no switch may have changed that. */
    if (fate->origins == EVERYTHING || fate->origins & varying_bytes(cell) ||
        shape_of(cell) != trail->shape || trail->length == TRAIL_STEPS) {
        trail->state = FAILED;
        return 0;
    }
    struct step_record *record = record_at(trails, step + 1);
    memcpy(record->counted, fate->counted, sizeof record->counted);
    memcpy(record->headers, cell->headers, SENT_HEADERS);
    trail->steps[trail->length++] = next;
    if (next.is_last) trail->state = READY;
    return 1;
}

void restore_headers(const struct trails *trails, u32 step, struct cell *cell) {
    u8 headers[SENT_HEADERS];
    memcpy(headers, record_at(trails, step)->headers, SENT_HEADERS);
    for (u64 own = varying_bytes(cell); own; own &= own - 1)
        headers[__builtin_ctzll(own)] = cell->headers[__builtin_ctzll(own)];
    memcpy(cell->headers, headers, SENT_HEADERS);
}

void note_uncounted(struct trails *trails, u32 step) {
    if (trails->uncounted_steps == trails->uncounted_room) {
        trails->uncounted_room = 2 * trails->uncounted_room + 64;
        trails->uncounted = resized(trails->uncounted, trails->uncounted_room * sizeof step);
    }
    trails->uncounted[trails->uncounted_steps++] = step;
}

void settle_counters(struct trails *trails) {
    while (trails->uncounted_steps)
        count_packets(trails, trails->uncounted[--trails->uncounted_steps]);
}

void review_trails(struct trails *trails, u32 more_events, u32 hosts) {
    if ((trails->events += more_events) < (u64)EVENTS_PER_REVIEW * hosts) return;
    if (!trails->pause && 2 * trails->hops_without > trails->events)
        trails->pause = REVIEWS_PER_PAUSE;
    else if (trails->pause != NONE)
        trails->pause -= trails->pause > 0;
    trails->events = trails->hops_without = 0;
}

void free_trails(struct trails *trails) {
    void *parts[] = {trails->all, trails->records, trails->versions, trails->uncounted};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}
