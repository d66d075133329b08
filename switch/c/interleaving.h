/* Several packets, each through a pipeline of its own, by turns.
 *
 * Among hundreds of switches, most tables and registers are out of the cache. Built with
 * INTERLEAVED, a packet asks for what it is about to read and pauses, and the others run while the
 * memory answers. Its variables then live in a frame. Built without, the macros cost nothing. */
#pragma once
#include "origins.h"

#define MOST_INTERLEAVED 16
#define PUT_OFF_COUNTS 32

/* Nothing waits for a count, so it is put off until its cell has come. */
struct put_off {
    struct count *cells[PUT_OFF_COUNTS];
    u32 bytes[PUT_OFF_COUNTS], next;
};

INLINE void put_off_count(struct put_off *put_off, struct count *cell, u32 bytes) {
    const u32 at = put_off->next++ % PUT_OFF_COUNTS;
    struct count *due = put_off->cells[at];
    if (likely(due)) due->packets++, due->bytes += put_off->bytes[at];
    put_off->cells[at] = cell;
    put_off->bytes[at] = bytes;
    if (cell) __builtin_prefetch(cell, 1);
}

/* Before anything else reads or adds to those counters. */
INLINE void settle_counts(struct put_off *put_off) {
    for (int n = 0; n < PUT_OFF_COUNTS; n++) put_off_count(put_off, 0, 0);
}

/* No two packets may have the same pipeline. Returns a bit for each that is to be sent. */
typedef u32 (*interleaving_function)(struct pipeline *const *, struct packet *, u32 count,
                                     struct put_off *);

#ifdef INTERLEAVED

enum { PAUSED = -1 };

#undef COUNT
#define COUNT(cell) put_off_count(put_off, cell, wire_length)
#define PAUSE(number, is_needed)                                                                   \
    if (is_needed) return frame->resume = number, PAUSED;                                          \
    resume##number :;

INLINE int fetch_cell(const void *cell) { return __builtin_prefetch(cell, 1), 1; }

INLINE void fetch_slot(const struct table_slot *slots, u32 shift, const u64 *masked,
                       struct form form) {
    const u64 home = home_of(masked, form.key_words, shift);
    __builtin_prefetch(slot_at(slots, home, form));
    __builtin_prefetch((u8 *)slot_at(slots, home + 1, form) + sizeof *slots);
}

/* Returns whether the lookup is worth a pause. */
INLINE int fetch_slots(const struct pipeline *pipeline, u32 index, const u64 *key,
                       struct form form) {
    const struct view *view = view_of(pipeline, index);
    if (!view->shape_count || view->is_popular) return 0;
    if (form.is_exact) return fetch_slot(view->slots, view->shift, key, form), 1;
    for (u32 n = 0; n < view->shape_count; n++) {
        const struct shape *shape = shape_at(view->shapes, n, form.key_words);
        u64 masked[MAX_KEY_WORDS];
        for (int i = 0; i < form.key_words; i++) masked[i] = key[i] & shape->mask[i];
        fetch_slot(shape->slots, shape->shift, masked, form);
    }
    return 1;
}

/* What a table reads whatever its key: its shapes, or without a key its default entry. */
INLINE void fetch_view(const struct pipeline *pipeline, u32 index, int has_key) {
    const struct view *view = view_of(pipeline, index);
    const u8 *start = has_key ? (u8 *)view->shapes : (u8 *)&view->fallback->action;
    if (has_key && !view->shape_count) return;
    __builtin_prefetch(start);
    __builtin_prefetch(start + 48);
}

/* The generated code has `struct frame`, `fetch_views` and `take_turn`. */
#define DEFINE_INTERLEAVING                                                                        \
    u32 pipeline_interleave(struct pipeline *const *pipelines, struct packet *packets, u32 count,  \
                            struct put_off *put_off) {                                             \
        struct frame frames[MOST_INTERLEAVED];                                                     \
        u32 sent = 0;                                                                              \
        for (u32 n = 0; n < count; n++) frames[n].resume = 0, fetch_views(pipelines[n]);           \
        for (u32 paused = (1u << count) - 1; paused;)                                              \
            for (u32 left = paused; left; left &= left - 1) {                                      \
                const u32 n = __builtin_ctz(left);                                                 \
                const int result = take_turn(pipelines[n], packets + n, frames + n, put_off);      \
                paused ^= (u32)(result != PAUSED) << n;                                            \
                sent |= (u32)(result > 0) << n;                                                    \
            }                                                                                      \
        return sent;                                                                               \
    }

#else

#define PAUSE(number, is_needed)

#endif
