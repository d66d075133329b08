/* A pipeline's lifetime. */
#include <stdlib.h>
#include <sys/mman.h>

#include "runtime.h"

/* A large array is mapped, so that only the pages in use take memory. */
#define LEAST_MAPPED_BYTES 16384

static void free_array(void *array, size_t bytes) {
    bytes < LEAST_MAPPED_BYTES ? free(array) : (void)munmap(array, bytes);
}

struct pipeline *pipeline_new(int tables, int arrays, int digests, u32 drop_port, u64 seed,
                              int wake_fd) {
    const size_t parts = tables * (sizeof(struct view) + sizeof(struct table)) +
                         arrays * (sizeof(void *) + sizeof(size_t)) +
                         digests * sizeof(struct digest) + sizeof(struct profile) +
                         pipeline_branch_count();
    const size_t bytes = (sizeof(struct pipeline) + parts + 63) / 64 * 64;
    struct pipeline *pipeline = aligned_alloc(64, bytes);
    if (!pipeline) return 0;
    memset(pipeline, 0, bytes);
    pipeline->views = (struct view *)(pipeline->arrays + arrays);
    pipeline->tables = (struct table *)(pipeline->views + tables);
    pipeline->digests = (struct digest *)(pipeline->tables + tables);
    pipeline->array_bytes = (size_t *)(pipeline->digests + digests);
    pipeline->profile = (struct profile *)(pipeline->array_bytes + arrays);
    pipeline->counts_misses = 1;
    pipeline->table_count = tables;
    pipeline->array_count = arrays;
    pipeline->digest_count = digests;
    pipeline->drop_port = drop_port;
    pipeline->random_state = seed;
    pipeline->wake_fd = wake_fd;
    pthread_mutex_init(&pipeline->lock, 0);
    return pipeline;
}

void pipeline_free(struct pipeline *pipeline) {
    for (int i = 0; i < pipeline->table_count; i++) {
        table_clear(pipeline->tables + i);
        free(pipeline->tables[i].fallback);
        free(pipeline->tables[i].ranges);
    }
    for (int i = 0; i < pipeline->array_count; i++)
        free_array(pipeline->arrays[i], pipeline->array_bytes[i]);
    for (int i = 0; i < pipeline->digest_count; i++) digest_enable(pipeline, i, 0);
    for (struct group *group = pipeline->groups, *next; group; group = next) {
        next = group->next;
        free(group);
    }
    pthread_mutex_destroy(&pipeline->lock);
    free(pipeline);
}

void *array_new(struct pipeline *pipeline, int array, size_t bytes) {
    void *cells = bytes < LEAST_MAPPED_BYTES
                      ? calloc(bytes / 8 + 1, 8) /* branches.h puts back whole words */
                      : mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!cells || cells == MAP_FAILED) return 0;
    pipeline->array_bytes[array] = bytes;
    return pipeline->arrays[array] = cells;
}

void pipeline_set_profile(struct pipeline *pipeline, struct profile *profile) {
    pipeline->profile = profile;
}

u32 pipeline_interleave(struct pipeline *const *pipelines, struct packet *packets, u32 count,
                        struct put_off *unused) {
    u32 sent = 0;
    for (u32 n = 0; n < count; n++) sent |= (u32)pipeline_process(pipelines[n], packets + n) << n;
    return sent;
}

int pipeline_process_locked(struct pipeline *pipeline, struct packet *packet) {
    pthread_mutex_lock(&pipeline->lock);
    int sent = pipeline_process(pipeline, packet);
    pthread_mutex_unlock(&pipeline->lock);
    return sent;
}

void packet_free(struct packet *copy) { free(copy); }
