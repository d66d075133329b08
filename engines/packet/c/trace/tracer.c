#include "trace/tracer.h"

#define RECENT_PACKETS 2048 /* a longer queue's first are put down to the oldest that is known */
#define COLD __attribute__((noinline, cold))

struct tracer *new_tracer(struct tracer_parts parts) {
    struct tracer *tracer = zeroed(1, sizeof *tracer);
    *tracer = (struct tracer){parts, zeroed(parts.link_count, sizeof(struct recent)),
                              zeroed(parts.flow_count, sizeof(u32)), NEVER};
    return tracer;
}

void free_tracer(struct tracer *tracer) {
    if (!tracer) return;
    for (u32 link = 0; link < tracer->parts.link_count; link++) free(tracer->recent[link].ring);
    free(tracer->recent);
    free(tracer->latest_chosen);
    free(tracer);
}

static u32 connection_of_end(const struct tracer *tracer, u32 end) {
    return end / 2 / tracer->parts.subflows;
}

/* Answers and windows belong to a connection. They count as a chosen message's until it ends. */
static u32 flow_of_end(const struct core *core, u32 end, int *is_chosen) {
    const struct tracer *tracer = core->tracer;
    const u32 connection = connection_of_end(tracer, end),
              latest = tracer->latest_chosen[connection];
    const double *finishes = tracer->parts.finishes;
    *is_chosen = latest && !(finishes[(size_t)(latest - 1) * tracer->parts.finish_stride] <
                             core->now / SECOND);
    return *is_chosen ? latest - 1 : connection;
}

static u32 flow_of_cell(const struct core *core, const struct cell *cell, int *is_chosen) {
    struct tracer *tracer = core->tracer;
    *is_chosen = 0;
    if (cell->end == NONE) return NONE;
    if (!(cell->end & 1)) return flow_of_end(core, cell->end, is_chosen);
    u32 *latest = tracer->latest_chosen + connection_of_end(tracer, cell->end);
    *is_chosen = tracer->parts.trace->flows[cell->message];
    if (*is_chosen && cell->message >= *latest) *latest = cell->message + 1;
    return cell->message;
}

static struct trace_record *record_packet(const struct core *core, enum trace_event event, u64 time,
                                          u32 link, const struct cell *cell, u32 *flow) {
    const struct tracer_parts *parts = &core->tracer->parts;
    int is_chosen;
    *flow = flow_of_cell(core, cell, &is_chosen);
    if (!is_chosen && !parts->trace->links[link]) return 0;
    struct trace_record *record = add_record(parts->trace, event, time / SECOND, *flow, link);
    if (!record) return 0;
    record->end = cell->end, record->segment = cell->segment, record->kind = cell->kind;
    record->stamp = scrambled(cell->stamp);
    record->bytes = cell->wire_length, record->entropy = cell->entropy;
    record->flags = (cell->flags & parts->resent_flag ? TRACE_IS_RESENT : 0) |
                    (cell->handling & IS_TRIMMED ? TRACE_IS_HEADER : 0);
    return record;
}

static u32 flow_on_link_at(const struct recent *recent, u64 time) {
    if (!recent->count) return NONE;
    u64 low = recent->count - earlier(recent->count, RECENT_PACKETS), high = recent->count - 1;
    while (low < high) {
        const u64 middle = (low + high) / 2;
        if (recent->ring[middle % RECENT_PACKETS].sent > time)
            high = middle;
        else
            low = middle + 1;
    }
    return recent->ring[low % RECENT_PACKETS].flow;
}

static void capture(struct trace *trace, const struct cell *cell) {
    struct trace_frame *frame = trace->frames + trace->frame_count++;
    *frame = (struct trace_frame){trace->record_count - 1, cell->length};
    memcpy(frame->headers, cell->headers, cell->length);
}

COLD void trace_crossing(const struct core *core, u32 link, const struct cell *cell,
                         struct crossing crossing) {
    struct trace *trace = core->tracer->parts.trace;
    struct recent *recent = core->tracer->recent + link;
    u32 flow;
    struct trace_record *record =
        record_packet(core, TRACE_SENT, crossing.joined, link, cell, &flow);
    if (record) {
        const u64 times[] = {crossing.departure, crossing.sent, crossing.arrival};
        const u64 wait = crossing.departure - crossing.joined;
        for (int n = 0; n < 3; n++) record->values[n] = times[n] / SECOND;
        for (int n = 0; wait && n < TRACE_SAMPLES; n++)
            record->ahead[n] =
                flow_on_link_at(recent, crossing.joined + wait * (2 * n + 1) / (2 * TRACE_SAMPLES));
        record->depth = crossing.depth;
        record->flags |= crossing.is_marked ? TRACE_IS_MARKED : 0;
        if (trace->frames && trace->links[link]) capture(trace, cell);
    }
    if (!recent->ring) recent->ring = resized(0, RECENT_PACKETS * sizeof *recent->ring);
    recent->ring[recent->count++ % RECENT_PACKETS] = (struct sending){crossing.sent, flow};
}

COLD void trace_loss(const struct core *core, enum trace_event event, u32 link,
                     const struct cell *cell) {
    record_packet(core, event, core->now, link, cell, &(u32){0});
}

/* On any link, since a chosen flow may wait for it. */
COLD void trace_pause(const struct core *core, u32 link, int is_paused) {
    add_record(core->tracer->parts.trace, is_paused ? TRACE_PAUSED : TRACE_RESUMED,
               core->now / SECOND, NONE, link);
}

COLD void trace_hold(const struct core *core, u32 link, const struct cell *cell, u64 since) {
    struct trace_record *record = record_packet(core, TRACE_HELD, since, link, cell, &(u32){0});
    if (record) record->values[0] = core->now / SECOND;
}

COLD void trace_window(const struct core *core, enum trace_event event, u32 end, double window,
                       double rate, double round_trip) {
    int is_chosen;
    const u32 flow = flow_of_end(core, end, &is_chosen);
    struct trace *trace = core->tracer->parts.trace;
    struct trace_record *record =
        is_chosen ? add_record(trace, event, core->now / SECOND, flow, NONE) : 0;
    if (!record) return;
    record->end = end;
    record->values[0] = window, record->values[1] = rate, record->values[2] = round_trip;
}
