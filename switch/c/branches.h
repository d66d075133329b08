/* The branches that packets take, and a build that has only those.
 *
 * A switch's settings, its empty tables and its traffic leave most of a program unused. Built with
 * PROFILED, the program notes each branch that it takes. Built with FORESEEN, a string with a byte
 * for each branch, it lacks the others, and so whatever only they would read. A packet that comes
 * to one has its effects undone, and is left to the whole program. So that build is right whatever
 * is written to the tables later. It is called the quick one: see `quick_function` in packet.h.
 *
 * Built with neither, the macros cost nothing. */
#pragma once
#include "runtime.h"

INLINE void add_to(struct count *count, u32 bytes) { count->packets++, count->bytes += bytes; }

#ifdef FORESEEN

/* A word, and what it held. */
struct effect {
    u64 *word, before;
};

INLINE struct effect *remember(struct effect *next, const void *cell, size_t bytes) {
    u64 *word = (u64 *)((uintptr_t)cell & ~(uintptr_t)(bytes < 8 ? 7 : 0));
    for (size_t at = 0; at < bytes; at += 8, word++) *next++ = (struct effect){word, *word};
    return next;
}

__attribute__((cold, noinline)) static int undo(const struct effect *first,
                                                const struct effect *end) {
    while (end-- > first) *end->word = end->before;
    return UNFORESEEN;
}

INLINE void tally(struct tally *tally, struct count *cell, u32 bytes) {
    *tally = (struct tally){cell, bytes};
    __builtin_prefetch(cell, 1);
}

#define MOST_SET_ASIDE 128

/* A copy of the headers, in steps of a size that needs no call. */
INLINE u8 *set_aside(u8 *aside, const u8 *data, u32 bytes) {
#pragma GCC unroll 8
    for (u32 at = 0; at < MOST_SET_ASIDE && at < bytes; at += TAILROOM)
        memcpy(aside + at, data + at, TAILROOM);
    return aside;
}

/* Its entry tells only that it is a hit. */
INLINE struct found find_in_trie(const struct trie *trie, u32 key, int key_bits) {
    const u32 step = trie_step(trie, key, key_bits), action = trie_action(step);
    return (struct found){(struct entry *)(uintptr_t)(action != TRIE_MISS), action,
                          trie_words(trie, step)};
}

__attribute__((visibility("hidden"))) extern const struct fetcher fetcher0, fetcher1;

#define DECLARE(can_give_up, most_effects)                                                         \
    enum { may_give_up = can_give_up, counts_misses = 0, drop_port = 511 };                        \
    struct effect effects[most_effects + 1], *next_effect = effects;                               \
    u32 tallied = 0, is_early = 0, gates_passed = 0
#define START(most_effects)                                                                        \
    DECLARE(1, most_effects);                                                                      \
    u8 *const gates = pipeline->gates + packet->port % GATED_PORTS;                                \
    GIVE_UP_IF(pipeline->drop_port != drop_port)
#define START_LEAVING DECLARE(0, 0)
#define START_FETCHING                                                                             \
    DECLARE(1, 0);                                                                                 \
    const u32 gates = pipeline->gates[port % GATED_PORTS] << 1
#define FINISH(is_sent)                                                                            \
    if (tallied && (packet->tallies->count += tallied) > TALLIES / 2)                              \
        settle_tallies(packet->tallies);                                                           \
    return *gates = gates_passed >> 1, is_sent

#define QUICK(...) __VA_ARGS__
#define PLAIN(...)
#define GIVE_UP_IF(condition)                                                                      \
    if (may_give_up && unlikely(condition)) goto give_up
#define TAKE(branch)                                                                               \
    GIVE_UP_IF(!FORESEEN[branch]);                                                                 \
    gates_passed |= (u8)FORESEEN[branch]
#define REMEMBER(cell)                                                                             \
    if (may_give_up) next_effect = remember(next_effect, &(cell), sizeof(cell))
#define IS_READ(counter) !UNREAD[counter]
#define ADD_TO(cell)                                                                               \
    GIVE_UP_IF(tallied == TALLIES / 2);                                                            \
    may_give_up                                                                                    \
        ? tally(packet->tallies->all + packet->tallies->count + tallied++, cell, wire_length)      \
        : add_to(cell, wire_length)

#else

#define QUICK(...)
#define PLAIN(...) __VA_ARGS__
#define GIVE_UP_IF(condition)
#define REMEMBER(cell)
#define IS_READ(counter) 1
#define ADD_TO(cell) add_to(cell, wire_length)

#ifdef PROFILED
#define START(most_effects)                                                                        \
    const int counts_misses = pipeline->counts_misses, drop_port = pipeline->drop_port;            \
    struct profile *const profile = pipeline->profile;                                             \
    profile->packets++
#define TAKE(branch) profile->taken[branch] = 1
#else
#define START(most_effects)                                                                        \
    const int counts_misses = pipeline->counts_misses, drop_port = pipeline->drop_port
#define TAKE(branch)
#endif

#endif

/* At what cannot be undone. */
#define GIVE_UP GIVE_UP_IF(1)
