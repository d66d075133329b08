/* A pipeline's lifetime. */
#include <stdlib.h>

#include "runtime.h"

struct pipeline *pipeline_new(int tables, int arrays, int digests, u32 drop_port, u64 seed,
                              int wake_fd) {
    size_t parts = tables * sizeof(struct table) + arrays * sizeof(void *) +
                   digests * sizeof(struct digest);
    struct pipeline *pipeline = calloc(1, sizeof *pipeline + parts);
    if (!pipeline) return 0;
    pipeline->tables = (struct table *)(pipeline + 1);
    pipeline->arrays = (void **)(pipeline->tables + tables);
    pipeline->digests = (struct digest *)(pipeline->arrays + arrays);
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
    for (int i = 0; i < pipeline->array_count; i++) free(pipeline->arrays[i]);
    for (int i = 0; i < pipeline->digest_count; i++) digest_enable(pipeline, i, 0);
    for (struct group *group = pipeline->groups, *next; group; group = next) {
        next = group->next;
        free(group);
    }
    pthread_mutex_destroy(&pipeline->lock);
    free(pipeline);
}

void *array_new(struct pipeline *pipeline, int array, size_t bytes) {
    return pipeline->arrays[array] = calloc(1, bytes + 1);
}

int pipeline_process_locked(struct pipeline *pipeline, struct packet *packet) {
    pthread_mutex_lock(&pipeline->lock);
    int sent = pipeline_process(pipeline, packet);
    pthread_mutex_unlock(&pipeline->lock);
    return sent;
}

void packet_free(struct packet *copy) { free(copy); }
