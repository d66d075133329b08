/* Between a recovery and the hosts' congestion control. */
#include "host/hosts.h"

/* RFC 6298. */
HOT void measure_rtt(struct source *source, u64 rtt) {
    if (!source->smoothed_rtt) {
        source->smoothed_rtt = source->least_rtt = rtt;
        source->rtt_variation = rtt / 2;
    }
    const i64 error = (i64)rtt - (i64)source->smoothed_rtt;
    source->rtt_variation += (llabs(error) - (i64)source->rtt_variation) / 4;
    source->smoothed_rtt += error / 8;
    source->least_rtt = earlier(source->least_rtt, rtt);
    source->flow.least_round_trip = (i64)source->least_rtt * (1 / SECOND);
    source->flow.mean_round_trip = (i64)source->smoothed_rtt * (1 / SECOND);
}

INLINE struct flow *before_control(struct hosts *hosts, struct source *source,
                                   double bytes_in_flight, enum plugin_call call) {
    source->flow.now = (i64)hosts->core->now / SECOND;
    source->flow.bytes_in_flight = bytes_in_flight;
    enter_plugin(hosts, call);
    return &source->flow;
}

INLINE void after_control(struct hosts *hosts, const struct source *source) {
    leave_plugin(hosts);
    if (likely(source->flow.window >= 0 && source->flow.rate >= 0)) return;
    hosts->has_bad_window = 1;
    hosts->core->stop = 0;
}

static void run_timer(struct hosts *hosts, struct source *source) {
    struct flow *flow = before_control(hosts, source, source->flow.bytes_in_flight, IN_EXPIRED);
    flow->timer = INFINITY;
    hosts->congestion_control.expired(source->congestion_state, flow);
    after_control(hosts, source);
    if (tracer_of(hosts->core))
        trace_window(hosts->core, TRACE_TIMER, source->end.number, flow->window, flow->rate, 0);
}

/* It needs no event, since a window or a rate matters only when it is used. */
INLINE void check_timer(struct hosts *hosts, struct source *source) {
    if (unlikely(source->flow.timer <= (i64)hosts->core->now / SECOND)) run_timer(hosts, source);
}

void start_window(struct hosts *hosts, struct source *source) {
    struct flow *flow = &source->flow;
    flow->window = FIRST_WINDOW;
    flow->timer = INFINITY;
    flow->threshold = hosts->settings.first_threshold ?: LARGEST_WINDOW;
    flow->link_rate = hosts->work->links[source->end.link].rate;
    flow->fabric = &hosts->fabric;
    hosts->congestion_control.start(source->congestion_state,
                                    before_control(hosts, source, 0, IN_START));
    after_control(hosts, source);
}

HOT void report_ack(struct hosts *hosts, struct source *source, struct ack ack,
                    double bytes_in_flight) {
    check_timer(hosts, source);
    struct flow *flow = before_control(hosts, source, bytes_in_flight, IN_ACKNOWLEDGED);
    hosts->congestion_control.acknowledged(source->congestion_state, flow, &ack);
    after_control(hosts, source);
    if (unlikely(tracer_of(hosts->core)))
        trace_window(hosts->core, TRACE_ACK, source->end.number, flow->window, flow->rate,
                     ack.round_trip);
}

void report_congestion(struct hosts *hosts, struct source *source, struct congestion news,
                       double bytes_in_flight) {
    struct flow *flow = before_control(hosts, source, bytes_in_flight, IN_CONGESTED);
    hosts->congestion_control.congested(source->congestion_state, flow, &news);
    after_control(hosts, source);
    if (tracer_of(hosts->core))
        trace_window(hosts->core, TRACE_MARK + news.cause, source->end.number, flow->window,
                     flow->rate, 0);
}

HOT int opens_episode(struct source *source) {
    if (before(source->flow.oldest, source->reduced_until)) return 0;
    source->reduced_until = source->flow.next;
    return 1;
}

HOT double window_of(const struct source *source) {
    return source->flow.window > 1 ? source->flow.window : 1;
}

HOT int is_held_by_pacing(struct hosts *hosts, struct source *source) {
    if (likely(source->paced_until <= hosts->core->now)) return 0;
    wake_at(hosts, source, source->paced_until);
    return 1;
}

HOT void pace(struct hosts *hosts, struct source *source, u32 wire_bytes) {
    if (likely(!(source->flow.rate > 0))) return;
    check_timer(hosts, source);
    source->paced_until = hosts->core->now + ticks(fmin(8 * wire_bytes / source->flow.rate, 1e5));
}
