/* What each port writes into a data packet for HPCC. It lies beside the cell, which has no room. */
#include "port/ports.h"

HOT struct telemetry *telemetry_of(struct ports *ports, u32 cell) {
    if (unlikely(cell >= ports->telemetry_count)) {
        const u32 old = ports->telemetry_count, count = ports->core->cells.room;
        ports->telemetry = resized(ports->telemetry, count * sizeof *ports->telemetry);
        memset(ports->telemetry + old, 0, (count - old) * sizeof *ports->telemetry);
        ports->telemetry_count = count;
    }
    return ports->telemetry + cell;
}

HOT void copy_telemetry(struct ports *ports, const struct cell *to, u32 from) {
    if (likely(!ports->buffer_policy.records_hops)) return;
    const struct telemetry records =
        from == NONE ? (struct telemetry){0} : *telemetry_of(ports, from);
    *telemetry_of(ports, number_of(&ports->core->cells, to)) = records;
}

/* On a longer path, the last slot goes to the last hop, where an incast meets. */
void record_hop(struct ports *ports, u32 index, const struct cell *cell) {
    struct telemetry *records = telemetry_of(ports, number_of(&ports->core->cells, cell));
    const struct link *link = ports->links + index;
    records->count += records->count < RECORDED_HOPS;
    records->hops[records->count - 1] = (struct hop_record){
        ports->core->now, link->bytes, link->per_byte, ports->lines[index].bytes, index};
}
