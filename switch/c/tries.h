/* A second form of a table whose key is one short field, exact or a prefix, for a quick build.
 *
 * It takes a few cache lines where the slots take dozens, and has no collisions to guess wrong at.
 * Any change to the table drops it. It knows no entries, so it can count no hits. */
#pragma once
#include "bits.h"

#define TRIE_STRIDE 8
#define TRIE_ACTION_BITS 4
enum { TRIE_MISS = 14, TRIE_DEEPER = 15 };

/* A step has an action, or one of those two. Above it is the place, in words from the start of the
 * trie, of the action's arguments or of the steps for the key's next bits. */
struct trie {
    u32 first;             /* the root has a step for each key >> shift from this on */
    uint16_t count, shift; /* shift is a multiple of the stride */
    uint16_t root[];
};

INLINE u32 trie_action(u32 step) { return step % (1 << TRIE_ACTION_BITS); }

INLINE u64 *trie_words(const struct trie *trie, u32 step) {
    return (u64 *)trie + (step >> TRIE_ACTION_BITS);
}

INLINE u32 trie_step(const struct trie *trie, u32 key, int key_bits) {
    u32 shift = key_bits > TRIE_STRIDE + 1 ? trie->shift : 0;
    const u32 at = (key >> shift) - trie->first;
    if (unlikely(at >= trie->count)) return TRIE_MISS;
    u32 step = trie->root[at];
    while (key_bits > TRIE_STRIDE + 1 && trie_action(step) == TRIE_DEEPER)
        step = ((uint16_t *)trie_words(trie, step))[(u8)(key >> (shift -= TRIE_STRIDE))];
    return step;
}
