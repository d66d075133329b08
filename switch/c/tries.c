/* Making the tries. */
#include <stdlib.h>

#include "runtime.h"

#define MOST_WORDS (1 << (16 - TRIE_ACTION_BITS))
#define MOST_ROOT_STEPS 2048
#define NODE_STEPS (1 << TRIE_STRIDE)

struct builder {
    union {
        struct trie trie;
        u64 words[MOST_WORDS];
    };
    u32 used; /* words; more than there are, if it does not fit */
    uint16_t leaves[MOST_WORDS];
    u32 leaf_count;
};

static u32 new_step(struct builder *builder, u32 action, const void *contents, u32 words) {
    const u32 place = builder->used;
    if ((builder->used += words) >= MOST_WORDS) return TRIE_MISS;
    memcpy(builder->words + place, contents, 8 * words);
    return place << TRIE_ACTION_BITS | action;
}

/* Entries with the same call share its arguments. */
static u32 leaf_for(struct builder *builder, u32 action, const u64 *arguments, u32 words) {
    if (!words) return action;
    for (u32 n = builder->leaf_count; n--;) {
        const u32 leaf = builder->leaves[n];
        if (trie_action(leaf) == action &&
            !memcmp(trie_words(&builder->trie, leaf), arguments, 8 * words))
            return leaf;
    }
    return builder->leaves[builder->leaf_count++] = new_step(builder, action, arguments, words);
}

/* The keys from `low` to `high` are a prefix's, and no longer prefix has come before it. */
static void cover(struct builder *builder, u32 low, u32 high, u32 leaf) {
    u32 shift = builder->trie.shift;
    uint16_t *step = builder->trie.root + ((low >> shift) - builder->trie.first);
    for (; high - low < (1u << shift) - 1; shift -= TRIE_STRIDE) {
        if (trie_action(*step) != TRIE_DEEPER) {
            uint16_t node[NODE_STEPS];
            for (int n = 0; n < NODE_STEPS; n++) node[n] = *step;
            if ((*step = new_step(builder, TRIE_DEEPER, node, sizeof node / 8)) == TRIE_MISS)
                return;
        }
        step = (uint16_t *)trie_words(&builder->trie, *step) + (u8)(low >> (shift - TRIE_STRIDE));
    }
    for (u32 n = 0; n <= (high - low) >> shift; n++) step[n] = leaf;
}

static struct trie *new_trie(const struct table *table, const struct trie_form *form) {
    const u32 all = ((u64)1 << form->key_bits) - 1;
    u32 least = all, most = 0, shift = 0;
    for (int number = 0; number < table->shape_count; number++) {
        const struct shape *shape = nth_shape(table, number);
        for (size_t n = 0; n < slot_count(shape); n++) {
            const struct table_slot *slot = slot_at(shape->slots, n, form_of(table));
            const u32 low = slot->words[0], high = low | (all & ~shape->mask[0]);
            if (!slot->entry) continue;
            if (table->shape_count > 1 && slot->priority != __builtin_popcount(shape->mask[0]))
                return 0;
            if (low < least) least = low;
            if (high > most) most = high;
        }
    }
    while ((most >> shift) - (least >> shift) >= MOST_ROOT_STEPS) shift += TRIE_STRIDE;
    struct builder builder;
    const u32 count = (most >> shift) - (least >> shift) + 1;
    builder.trie = (struct trie){least >> shift, count, shift};
    builder.used = (sizeof builder.trie + count * sizeof *builder.trie.root + 7) / 8;
    builder.leaf_count = 0;
    for (u32 n = 0; n < count; n++) builder.trie.root[n] = TRIE_MISS;
    for (int number = table->shape_count; number--;) {
        const struct shape *shape = nth_shape(table, number);
        for (size_t n = 0; n < slot_count(shape); n++) {
            const struct table_slot *slot = slot_at(shape->slots, n, form_of(table));
            if (!slot->entry) continue;
            const u32 low = slot->words[0], words = form->argument_words[slot->action];
            const u32 leaf = leaf_for(&builder, slot->action, slot->words + 1, words);
            cover(&builder, low, low | (all & ~shape->mask[0]), leaf);
            if (builder.used >= MOST_WORDS) return 0;
        }
    }
    struct trie *trie = aligned_alloc(64, (builder.used + 7) / 8 * 64);
    return trie ? memcpy(trie, builder.words, 8 * builder.used) : 0;
}

void pipeline_make_tries(struct pipeline *pipeline) {
    for (const struct trie_form *form = pipeline_trie_forms; form->key_bits; form++) {
        struct table *table = pipeline->tables + form->table;
        struct view *view = pipeline->views + form->table;
        if (table->has_been_tried || !table->shape_count) continue;
        table->has_been_tried = 1;
        struct trie **kept = table->sharers ? &table->sharers->trie : &table->trie;
        view->trie = *kept = *kept ?: new_trie(table, form);
    }
    pipeline->profile->has_changed = 0;
}
