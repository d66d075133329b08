/* What the generated code runs on. */
#pragma once
#include <alloca.h>
#include <pthread.h>
#include <stddef.h>

#include "hashes.h"
#include "tables.h"

#define GATED_PORTS 32 /* any more share theirs */

INLINE void settle_tallies(struct tallies *tallies) {
    for (struct tally *one = tallies->all; one < tallies->all + tallies->count; one++)
        one->cell->packets++, one->cell->bytes += one->bytes;
    tallies->count = 0;
}

typedef void (*fetch_function)(struct pipeline *, u8 *data, u32 length, u32 wire_length, u32 port);

struct fetcher {
    fetch_function fetch;
    u8 gates; /* without any of which it has nothing to do */
};

struct digest {
    struct table held; /* samples not to be reported again yet */
    u64 *unreported;
    int unreported_count, unreported_room, enabled;
    void (*note)(struct pipeline *, int digest, const u64 *sample); /* for any build to call */
};

/* A multicast group or a clone session. */
struct group {
    struct group *next;
    int is_session;
    u32 id, count, most_bytes;
    struct replica replicas[];
};

/* What every packet reads comes last, and runs on into `arrays` and then the views. */
struct pipeline {
    pthread_mutex_t lock;
    struct digest *digests;
    struct group *groups;
    u64 version; /* new at every change to a table, and never that of another pipeline */
    int table_count, array_count, digest_count, wake_fd;
    struct view *views;
    struct profile *profile;
    size_t *array_bytes;
    struct table *tables __attribute__((aligned(64)));
    /* These are absent until a quick build adopts it. */
    quick_function quick, leave;
    fetch_function fetch[2]; /* by stage */
    u64 random_state;
    uint16_t drop_port;
    u8 has_news;      /* a digest has been raised; for a caller that does not watch wake_fd */
    u8 counts_misses; /* only P4Runtime reads those, so a simulator is spared their cache lines */
    u8 fetching_gates[2];
    u8 gates[GATED_PORTS]; /* by port, of its last packet: see codegen/fetching.py */
    void *arrays[];
};

struct trie_form {
    int table, key_bits; /* the last has no bits */
    u8 argument_words[TRIE_MISS];
};

/* The generated code defines these, and so sees the count as a constant. */
#pragma GCC visibility push(hidden)
extern const u8 pipeline_table_is_exact[];
extern const struct trie_form pipeline_trie_forms[];
extern const int pipeline_array_count;
#pragma GCC visibility pop

INLINE const struct view *view_of(const struct pipeline *pipeline, u32 index) {
    return (const struct view *)(pipeline->arrays + pipeline_array_count) + index;
}

INLINE struct found find(const struct pipeline *pipeline, u32 index, const u64 *key,
                         struct form form) {
    return look_up(view_of(pipeline, index), pipeline->tables + index, key, form);
}

/* A miss takes the table's default entry. */
INLINE struct found or_default(const struct pipeline *pipeline, u32 index, struct found found,
                               struct form form) {
    if (found.entry) return found;
    const struct view *view = view_of(pipeline, index);
    return (struct found){0, view->default_action,
                          is_all_in_view(form) ? view->arguments : view->default_arguments};
}

/* RFC 2697: the excess bucket gets the tokens that the committed one has no room for. */
INLINE u64 single_rate_colour(struct bucket *buckets, u32 amount, double seconds) {
    double tokens = seconds * buckets->rate;
    for (struct bucket *bucket = buckets; bucket < buckets + 2; bucket++) {
        const double taken = tokens < bucket->used ? tokens : bucket->used;
        bucket->used -= taken;
        tokens -= taken;
    }
    for (int colour = 0; colour < 2; colour++) {
        if (buckets[colour].used + amount > buckets[colour].burst) continue;
        buckets[colour].used += amount;
        return colour;
    }
    return 2;
}

/* RFC 2698 unless it has an excess bucket; colour-blind. 0 is green, 1 yellow and 2 red. */
INLINE u64 meter_colour(struct meter *meter, u32 amount, u64 time) {
    if (!meter->is_set) return 0;
    const double seconds = time > meter->time ? (time - meter->time) * 1e-6 : 0;
    meter->time = time;
    if (meter->has_excess) return single_rate_colour(meter->buckets, amount, seconds);
    for (struct bucket *bucket = meter->buckets; bucket < meter->buckets + 2; bucket++) {
        bucket->used -= seconds * bucket->rate;
        if (bucket->used < 0) bucket->used = 0;
    }
    for (int colour = 2; colour; colour--) {
        struct bucket *bucket = meter->buckets + colour - 1;
        if (bucket->used + amount > bucket->burst) return colour;
        bucket->used += amount;
    }
    return 0;
}

/* SplitMix64. */
INLINE u64 random_between(struct pipeline *pipeline, u64 low, u64 high) {
    const u64 bits = scrambled(pipeline->random_state += 0x9e3779b97f4a7c15u);
    return low + (u64)(bits * ((u128)(high - low) + 1) >> 64);
}
