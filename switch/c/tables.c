#include <stdlib.h>

#include "runtime.h"

static size_t entry_words(const struct table *table) {
    return table->key_words * (table->range_count ? 3 : 1) + table->data_words;
}

static size_t shape_bytes(const struct table *table) {
    return sizeof(struct shape) + 8 * table->key_words;
}

static size_t slot_bytes(const struct table *table) {
    return sizeof(struct table_slot) + 8 * (table->key_words + table->data_words);
}

static struct table_slot *slot_for(const struct table *table, const struct shape *shape,
                                   const u64 *key) {
    return probe(shape->slots, shape->shift, key, form_of(table));
}

/* Its number, or the count of shapes if it has none. */
static int find_shape(const struct table *table, const void *mask) {
    int number = 0;
    while (number < table->shape_count &&
           memcmp(nth_shape(table, number)->mask, mask, 8 * table->key_words))
        number++;
    return number;
}

static int add_shape(struct table *table, const void *mask) {
    struct shape *shapes = realloc(table->shapes, (table->shape_count + 1) * shape_bytes(table));
    if (!shapes) return 0;
    table->shapes = shapes;
    struct shape *shape = nth_shape(table, table->shape_count);
    *shape = (struct shape){calloc(4, slot_bytes(table)), 62, INT32_MIN};
    if (!shape->slots) return 0;
    memcpy(shape->mask, mask, 8 * table->key_words);
    return ++table->shape_count;
}

static void raise_shape(struct table *table, int number, int32_t priority) {
    const size_t size = shape_bytes(table);
    if (priority <= nth_shape(table, number)->top_priority) return;
    nth_shape(table, number)->top_priority = priority;
    void *raised = memcpy(alloca(size), nth_shape(table, number), size);
    for (; number && nth_shape(table, number - 1)->top_priority < priority; number--)
        memcpy(nth_shape(table, number), nth_shape(table, number - 1), size);
    memcpy(nth_shape(table, number), raised, size);
}

static void copy_first_entry(const struct table *table, struct table_slot *slot) {
    slot->priority = slot->entry->priority;
    slot->action = slot->entry->action;
    memcpy(slot->words, slot->entry->words, slot_bytes(table) - sizeof *slot);
}

static int grow(const struct table *table, struct shape *shape) {
    const size_t old_count = slot_count(shape);
    struct table_slot *old = shape->slots, *fresh = calloc(2 * old_count, slot_bytes(table));
    if (!fresh) return 0;
    shape->slots = fresh;
    shape->shift--;
    for (size_t n = 0; n < old_count; n++) {
        const struct table_slot *slot = slot_at(old, n, form_of(table));
        if (slot->entry) memcpy(slot_for(table, shape, slot->words), slot, slot_bytes(table));
    }
    free(old);
    return 1;
}

struct entry *table_add(struct table *table, const void *words, const void *mask, int32_t priority,
                        u32 action) {
    struct entry *entry = calloc(1, sizeof *entry + 8 * entry_words(table));
    const int number = find_shape(table, mask);
    const int has_shape = entry && (number < table->shape_count || add_shape(table, mask));
    struct shape *shape = has_shape ? nth_shape(table, number) : 0;
    if (!shape || (2 * shape->keys >= slot_count(shape) && !grow(table, shape))) {
        free(entry);
        return 0;
    }
    memcpy(entry->words, words, 8 * entry_words(table));
    entry->priority = priority;
    entry->action = action;
    struct table_slot *slot = slot_for(table, shape, entry->words);
    struct entry **link = &slot->entry;
    shape->keys += !*link;
    while (*link && (*link)->priority > priority) link = &(*link)->next;
    entry->next = *link;
    *link = entry;
    copy_first_entry(table, slot);
    raise_shape(table, number, priority);
    return entry;
}

struct entry *table_find(const struct table *table, const u64 *key) {
    return table->shape_count ? slot_for(table, table->shapes, key)->entry : 0;
}

/* A probe stops at a free slot, so each key after the gap that belongs before it moves up. */
static void close_gap(const struct table *table, const struct shape *shape,
                      struct table_slot *gap) {
    const u64 last = slot_count(shape) - 1;
    u64 free_at = ((u8 *)gap - (u8 *)shape->slots) / slot_bytes(table);
    for (u64 at = (free_at + 1) & last;; at = (at + 1) & last) {
        struct table_slot *slot = slot_at(shape->slots, at, form_of(table));
        if (!slot->entry) break;
        const u64 home = home_of(slot->words, table->key_words, shape->shift);
        if (((at - home) & last) < ((at - free_at) & last)) continue;
        memcpy(gap, slot, slot_bytes(table));
        gap = slot, free_at = at;
    }
    memset(gap, 0, slot_bytes(table));
}

void table_remove(struct table *table, struct entry *entry, const void *mask) {
    const int number = find_shape(table, mask);
    struct shape *shape = nth_shape(table, number);
    struct table_slot *slot = slot_for(table, shape, entry->words);
    struct entry **link = &slot->entry;
    while (*link != entry) link = &(*link)->next;
    *link = entry->next;
    free(entry);
    if (slot->entry) {
        copy_first_entry(table, slot);
    } else if (--shape->keys) {
        close_gap(table, shape, slot);
    } else {
        free(shape->slots);
        memmove(shape, nth_shape(table, number + 1),
                (--table->shape_count - number) * shape_bytes(table));
    }
}

void table_clear(struct table *table) {
    if (!table->sharers || !--table->sharers->count) {
        for (int number = 0; number < table->shape_count; number++) {
            const struct shape *shape = nth_shape(table, number);
            for (size_t n = 0; n < slot_count(shape); n++) {
                struct table_slot *slot = slot_at(shape->slots, n, form_of(table));
                for (struct entry *entry; (entry = slot->entry); free(entry))
                    slot->entry = entry->next;
            }
            free(shape->slots);
        }
        free(table->shapes);
        if (table->sharers) free(table->sharers->trie);
        free(table->sharers);
    }
    free(table->trie);
    table->trie = 0;
    table->shapes = 0, table->sharers = 0, table->shape_count = 0;
}

int table_init(struct pipeline *pipeline, int index, int key_words, int data_words, int ranges) {
    struct table *table = pipeline->tables + index;
    table->key_words = key_words;
    table->data_words = data_words;
    table->ranges = calloc(ranges + 1, sizeof *table->ranges);
    table->fallback = calloc(1, sizeof *table->fallback + 8 * entry_words(table));
    if (!table->ranges || !table->fallback) return 0;
    table->fallback->action = UINT32_MAX;
    return 1;
}

void table_add_range(struct pipeline *pipeline, int index, int word, u64 mask) {
    struct table *table = pipeline->tables + index;
    table->ranges[table->range_count++] = (struct range){word, mask};
}

static void begin_change(struct pipeline *pipeline) {
    static u64 versions;
    pthread_mutex_lock(&pipeline->lock);
    pipeline->version = __atomic_add_fetch(&versions, 1, __ATOMIC_RELAXED);
}

static void end_change(struct pipeline *pipeline, int index) {
    struct table *table = pipeline->tables + index;
    struct view *view = pipeline->views + index;
    free(table->trie);
    view->trie = table->trie = 0;
    table->has_been_tried = 0;
    pipeline->profile->has_changed = 1;
    if (table->key_words) view->shapes = table->shapes;
    if (table->key_words && table->shape_count && pipeline_table_is_exact[index])
        view->slots = table->shapes->slots, view->shift = table->shapes->shift;
    view->shape_count = table->shape_count;
    view->default_action = table->fallback->action;
    if (is_all_in_view(form_of(table)))
        memcpy(view->arguments, table->fallback->words, 8 * table->data_words);
    else
        view->default_arguments = table->fallback->words + table->key_words;
    pthread_mutex_unlock(&pipeline->lock);
}

struct entry *table_insert(struct pipeline *pipeline, int index, const char *words,
                           const char *mask, int32_t priority, u32 action) {
    begin_change(pipeline);
    struct entry *entry = table_add(pipeline->tables + index, words, mask, priority, action);
    end_change(pipeline, index);
    return entry;
}

struct entry *table_entry(struct pipeline *pipeline, int index, const char *words, const char *mask,
                          int32_t priority) {
    const struct table *table = pipeline->tables + index;
    const int number = find_shape(table, mask);
    if (number == table->shape_count) return 0;
    struct entry *entry = slot_for(table, nth_shape(table, number), (const u64 *)words)->entry;
    while (entry && entry->priority != priority) entry = entry->next;
    return entry;
}

void table_modify(struct pipeline *pipeline, int index, struct entry *entry, u32 action,
                  const char *arguments) {
    struct table *table = pipeline->tables + index;
    if (!entry) entry = table->fallback;
    begin_change(pipeline);
    entry->action = action;
    memcpy(entry->words + table->key_words, arguments, 8 * table->data_words);
    for (int number = 0; number < table->shape_count; number++) {
        struct table_slot *slot = slot_for(table, nth_shape(table, number), entry->words);
        if (slot->entry == entry) copy_first_entry(table, slot);
    }
    end_change(pipeline, index);
}

struct entry *table_default(struct pipeline *pipeline, int index) {
    return pipeline->tables[index].fallback;
}

void table_delete(struct pipeline *pipeline, int index, struct entry *entry, const char *mask) {
    begin_change(pipeline);
    table_remove(pipeline->tables + index, entry, mask);
    end_change(pipeline, index);
}

int table_share(struct pipeline *pipeline, int index, struct pipeline *other) {
    struct table *table = pipeline->tables + index, *theirs = other ? other->tables + index : 0;
    if (theirs && !theirs->sharers) {
        if (!(theirs->sharers = malloc(sizeof *theirs->sharers))) return 0;
        *theirs->sharers = (struct sharers){1};
    }
    begin_change(pipeline);
    table_clear(table);
    if (theirs) {
        table->shapes = theirs->shapes;
        table->shape_count = theirs->shape_count;
        (table->sharers = theirs->sharers)->count++;
    }
    end_change(pipeline, index);
    return 1;
}
