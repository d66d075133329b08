/* libFuzzer's entry to the capture reader. */
#include "capture.c"

#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    /* Under the sanitizers, a fresh megabyte for every input would take most of the time. */
    static struct sighting recent[RECENT_PACKETS];
    struct reader *reader = calloc(1, sizeof *reader);
    reader->recent = recent;
    struct record *records = malloc((size / 16 + 1) * sizeof *records);
    if (read_packets(reader, (const char *)data, size, records) > size) abort();
    for (uint32_t n = 0; n < reader->record_count; n++)
        recent[records[n].identity % RECENT_PACKETS] = (struct sighting){0};
    free(records);
    free(reader);
    return 0;
}
