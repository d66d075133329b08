/* Digests. Repeats are filtered here, so that Python hears of a flow once, not per packet. */
#include <stdlib.h>
#include <unistd.h>

#include "runtime.h"

/* Past these, a sample is dropped; the flow's next packet offers it again. */
#define MOST_HELD 65536
#define MOST_UNREPORTED 4096

static const u64 WHOLE_KEY[MAX_KEY_WORDS] = {[0 ... MAX_KEY_WORDS - 1] = UINT64_MAX};

static int has_room(struct digest *digest) {
    if (digest->unreported_count < digest->unreported_room) return 1;
    const int room = 2 * digest->unreported_room ?: 16;
    if (room > MOST_UNREPORTED) return 0;
    u64 *grown = realloc(digest->unreported, 8 * digest->held.key_words * room);
    if (grown) digest->unreported = grown, digest->unreported_room = room;
    return grown != 0;
}

static void digest_note(struct pipeline *pipeline, int index, const u64 *sample) {
    struct digest *digest = pipeline->digests + index;
    int words = digest->held.key_words;
    if (!digest->enabled || !has_room(digest)) return;
    if (digest->held.shape_count && digest->held.shapes->keys >= MOST_HELD) return;
    if (table_find(&digest->held, sample) || !table_add(&digest->held, sample, WHOLE_KEY, 0, 0))
        return;
    memcpy(digest->unreported + words * digest->unreported_count++, sample, 8 * words);
    pipeline->has_news = 1;
    /* A write fails only when the pipe is full, and then a wake-up is already waiting. */
    if (digest->unreported_count == 1 && pipeline->wake_fd >= 0)
        (void)!write(pipeline->wake_fd, "", 1);
}

void digest_init(struct pipeline *pipeline, int index, int words) {
    pipeline->digests[index].held.key_words = words;
    pipeline->digests[index].note = digest_note;
}

void digest_enable(struct pipeline *pipeline, int index, int enabled) {
    struct digest *digest = pipeline->digests + index;
    pthread_mutex_lock(&pipeline->lock);
    table_clear(&digest->held);
    free(digest->unreported);
    digest->unreported = 0;
    digest->unreported_count = digest->unreported_room = 0;
    digest->enabled = enabled;
    pthread_mutex_unlock(&pipeline->lock);
}

int digest_take(struct pipeline *pipeline, int index, char *into, int most) {
    struct digest *digest = pipeline->digests + index;
    size_t words = digest->held.key_words;
    pthread_mutex_lock(&pipeline->lock);
    int taken = digest->unreported_count < most ? digest->unreported_count : most;
    if (taken) {
        digest->unreported_count -= taken;
        memcpy(into, digest->unreported, 8 * words * taken);
        memmove(digest->unreported, digest->unreported + words * taken,
                8 * words * digest->unreported_count);
    }
    pthread_mutex_unlock(&pipeline->lock);
    return taken;
}

void digest_forget(struct pipeline *pipeline, int index, const char *sample) {
    struct digest *digest = pipeline->digests + index;
    u64 key[MAX_KEY_WORDS];
    memcpy(key, sample, 8 * digest->held.key_words);
    pthread_mutex_lock(&pipeline->lock);
    struct entry *entry = table_find(&digest->held, key);
    if (entry) table_remove(&digest->held, entry, WHOLE_KEY);
    pthread_mutex_unlock(&pipeline->lock);
}
