/* libFuzzer's entry to a generated pipeline. setup.h, which the test writes, fills its tables. */
#include <stdlib.h>
#include <string.h>

#include "runtime.h"

static struct pipeline *pipeline;

static void set_up(void) {
#include "setup.h"
}

/* The first byte is the port. The buffer has just the room that the pipeline is promised. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static uint64_t time;
    if (!pipeline) set_up();
    if (size < 1) return 0;
    uint8_t *buffer = calloc(1, HEADROOM + size - 1 + TAILROOM);
    struct packet packet = {buffer + HEADROOM, size - 1, size - 1, data[0], time += 100, 0};
    memcpy(packet.data, data + 1, size - 1);
    if (pipeline_process(pipeline, &packet))
        for (volatile uint32_t at = 0, sum = 0; at < packet.length; at++) sum += packet.data[at];
    free(buffer);
    return 0;
}
