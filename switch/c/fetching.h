/* Asking memory for what a lookup will read. See codegen/fetching.py. */
#pragma once
#include "runtime.h"

INLINE void fetch_slot(const struct table_slot *slots, u32 shift, const u64 *masked,
                       struct form form) {
    const u64 home = home_of(masked, form.key_words, shift);
    __builtin_prefetch(slot_at(slots, home, form));
    __builtin_prefetch((u8 *)slot_at(slots, home + 1, form) + sizeof *slots);
}

INLINE void fetch_slots(const struct pipeline *pipeline, u32 index, const u64 *key,
                        struct form form) {
    const struct view *view = view_of(pipeline, index);
    if (!view->shape_count) return;
    if (form.is_exact) return fetch_slot(view->slots, view->shift, key, form);
    for (u32 n = 0; n < view->shape_count; n++) {
        const struct shape *shape = shape_at(view->shapes, n, form.key_words);
        u64 masked[MAX_KEY_WORDS];
        for (int i = 0; i < form.key_words; i++) masked[i] = key[i] & shape->mask[i];
        fetch_slot(shape->slots, shape->shift, masked, form);
    }
}
