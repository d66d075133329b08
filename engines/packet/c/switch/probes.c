/* Frames that a switch gives its own program, once in every period. */
#include "switch/switches.h"

u32 start_probe(struct switches *switches, u32 node, u32 port, const char *frame, u32 length,
                u64 period) {
    const u32 number = switches->probe_count++;
    switches->probes = resized(switches->probes, switches->probe_count * sizeof(struct probe));
    switches->probes[number] = (struct probe){period, node, port, length};
    memcpy(switches->probes[number].frame, frame, length);
    schedule(switches->core, new_event(switches->core->now, PROBE_IS_DUE, number, 0, 0));
    return number;
}

void send_probe(struct switches *switches, u32 number) {
    struct core *core = switches->core;
    const struct probe *probe = switches->probes + number;
    if (!probe->period) return;
    schedule(core, new_event(core->now + probe->period, PROBE_IS_DUE, number, 0, 0));
    struct cell *cell = new_cell(&core->cells);
    *cell = (struct cell){probe->length, probe->length, IS_PROBE, .end = NONE};
    memcpy(cell->headers, probe->frame, probe->length);
    enter_switch(switches, new_event(core->now, REACHES_SWITCH, number_of(&core->cells, cell),
                                     probe->node * PORT_ROW + probe->port, 0));
}
