/* Match tables.
 *
 * A table is a hash table per distinct mask (tuple-space search), which serves exact, LPM and
 * ternary keys alike. Ranges are masked out of the hash, and checked along a chain of entries.
 *
 * A simulator's thousands of tables fit no cache, so a lookup follows as few pointers as it can:
 * a slot holds a copy of all that a hit needs. */
#pragma once
#include "bits.h"
#include "packet.h"
#include "pipeline.h"
#include "tries.h"

#define MAX_KEY_WORDS 16

/* The entries that have one key under one mask. Those with the same hash take the next slots. */
struct table_slot {
    struct entry *entry; /* 0 in a free slot; its chain runs from high priority to low */
    int32_t priority;
    u32 action;
    u64 words[]; /* the key, then the action's arguments */
};

/* The entries that share a mask. */
struct shape {
    struct table_slot *slots;
    u32 shift; /* 64 less the bits of a slot's number */
    int32_t top_priority;
    u64 keys;
    u64 mask[];
};

struct table {
    struct shape *shapes; /* by falling top priority */
    struct entry *fallback;
    int shape_count, key_words, data_words, range_count;
    struct range {
        int word;
        u64 mask;
    } *ranges;
    int has_been_tried; /* since its last change: not all fit a trie */
    struct trie *trie;
    struct sharers {
        u32 count;
        struct trie *trie; /* in place of their own */
    } *sharers;            /* of these very shapes, if any other table has ever held them */
};

/* Where a lookup starts. Those of a pipeline lie side by side. */
struct view {
    union {
        struct {
            union {
                const struct table_slot *slots; /* of a table with one shape that masks nothing */
                const struct shape *shapes;
            };
            const struct trie *trie; /* may be absent */
            const u64 *default_arguments;
        };
        u64 arguments[3]; /* of the default action, in a table without a key */
    };
    u32 default_action : 24, shift : 8;
    u32 shape_count;
};

/* What is known of a table when its program is compiled. */
struct form {
    int key_words, data_words, is_exact, is_ranged;
};

struct found {
    struct entry *entry; /* 0 for a miss */
    u32 action;
    const u64 *arguments;
};

INLINE int is_all_in_view(struct form form) {
    return !form.key_words && 8u * form.data_words <= sizeof (struct view){0}.arguments;
}

INLINE struct shape *shape_at(const struct shape *shapes, int number, int key_words) {
    return (struct shape *)((u8 *)shapes + number * (sizeof *shapes + 8 * key_words));
}

INLINE struct form form_of(const struct table *table) {
    return (struct form){table->key_words, table->data_words};
}

INLINE size_t slot_count(const struct shape *shape) { return (size_t)1 << (64 - shape->shift); }

INLINE struct shape *nth_shape(const struct table *table, int number) {
    return shape_at(table->shapes, number, table->key_words);
}

INLINE struct table_slot *slot_at(const struct table_slot *slots, u64 number, struct form form) {
    const size_t size = sizeof *slots + 8 * (form.key_words + form.data_words);
    return (struct table_slot *)((u8 *)slots + number * size);
}

INLINE u64 home_of(const u64 *masked, int words, u32 shift) {
    u64 hash = 0;
#pragma GCC unroll 16
    for (int i = 0; i < words; i++) hash = (hash ^ hash >> 32 ^ masked[i]) * 0x9e3779b97f4a7c15u;
    return hash >> shift;
}

/* The key's slot, or the free one that it would take. */
INLINE struct table_slot *probe(const struct table_slot *slots, u32 shift, const u64 *masked,
                                struct form form) {
    for (u64 at = home_of(masked, form.key_words, shift);; at = (at + 1) & UINT64_MAX >> shift) {
        struct table_slot *slot = slot_at(slots, at, form);
        u64 difference = 0;
#pragma GCC unroll 16
        for (int i = 0; i < form.key_words; i++) difference |= slot->words[i] ^ masked[i];
        if (likely(!difference) || !slot->entry) return slot;
    }
}

INLINE int in_ranges(const struct table *table, const struct entry *entry, const u64 *key) {
    const u64 *low = entry->words + table->key_words + table->data_words;
    const u64 *high = low + table->key_words;
    for (int i = 0; i < table->range_count; i++) {
        int word = table->ranges[i].word;
        u64 mask = table->ranges[i].mask, value = key[word] & mask;
        if (value < (low[word] & mask) || value > (high[word] & mask)) return 0;
    }
    return 1;
}

INLINE struct found look_up(const struct view *view, const struct table *table, const u64 *key,
                            struct form form) {
    const int words = form.key_words;
    struct found best = {0};
    if (!words || !view->shape_count) return best;
    if (form.is_exact) {
        const struct table_slot *slot = probe(view->slots, view->shift, key, form);
        return (struct found){slot->entry, slot->action, slot->words + words};
    }
    int32_t priority = 0;
    for (u32 n = 0; n < view->shape_count; n++) {
        const struct shape *shape = shape_at(view->shapes, n, words);
        if (best.entry && priority >= shape->top_priority) break;
        u64 masked[MAX_KEY_WORDS];
#pragma GCC unroll 16
        for (int i = 0; i < words; i++) masked[i] = key[i] & shape->mask[i];
        const struct table_slot *slot = probe(shape->slots, shape->shift, masked, form);
        struct entry *entry = slot->entry;
        while (form.is_ranged && entry && !in_ranges(table, entry, key)) entry = entry->next;
        if (!entry ||
            (best.entry && (form.is_ranged ? entry->priority : slot->priority) <= priority))
            continue;
        priority = form.is_ranged ? entry->priority : slot->priority;
        best = form.is_ranged ? (struct found){entry, entry->action, entry->words + words}
                              : (struct found){entry, slot->action, slot->words + words};
    }
    return best;
}

/* These take no lock. */
struct entry *table_add(struct table *, const void *words, const void *mask, int32_t priority,
                        u32 action);
/* Of a table with one shape. */
struct entry *table_find(const struct table *, const u64 *key);
void table_remove(struct table *, struct entry *, const void *mask);
void table_clear(struct table *);
