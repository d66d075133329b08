/* Fixed records from the ports, the NICs and congestion control. While `core->tracer` is null,
 * each place that would record costs one branch. Recording changes nothing else. */
#pragma once
#include "core/core.h"
#include "recording.h"

/* What the tracer must know of the hosts. */
struct tracer_parts {
    struct trace *trace;
    const double *finishes; /* of flow 0, and `finish_stride` further on for each next flow */
    u32 finish_stride, flow_count, link_count, subflows;
    u8 resent_flag; /* among a cell's `flags` */
};

/* A packet's turn on a link. */
struct crossing {
    u64 joined, departure, sent, arrival;
    u32 depth;
    u8 is_marked;
};

/* The packets that have lately crossed a link, the oldest first. */
struct recent {
    struct sending {
        u64 sent;
        u32 flow;
    } *ring;
    u64 count;
};

struct tracer {
    struct tracer_parts parts;
    struct recent *recent; /* by link */
    u32 *latest_chosen;    /* by connection, 1 + its last chosen message to have sent anything */
    u64 ready_since;       /* of a source that is taking its NIC's turn; else NEVER */
};

/* The macro is for the benchmark that measures those branches. */
INLINE struct tracer *tracer_of(const struct core *core) {
#ifdef WITHOUT_TRACING
    return 0;
#else
    return core->tracer;
#endif
}

struct tracer *new_tracer(struct tracer_parts);
void free_tracer(struct tracer *);
void trace_crossing(const struct core *, u32 link, const struct cell *, struct crossing);
/* The packet goes no further, or only its header does. */
void trace_loss(const struct core *, enum trace_event, u32 link, const struct cell *);
void trace_pause(const struct core *, u32 link, int is_paused);
void trace_hold(const struct core *, u32 link, const struct cell *, u64 since);
void trace_window(const struct core *, enum trace_event, u32 end, double window, double rate,
                  double round_trip);
