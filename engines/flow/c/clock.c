/* Flows start, send and end, and the counters follow.
 *
 * Setting rates takes time in proportion to the live flows. Beyond BATCH of them it is therefore
 * not done at every event, but once a BATCH-th of them have come or changed, or after a wait of
 * SECONDS_PER_LIVE_FLOW for each. The cost of an event then does not grow with their number. */
#include "fluid.h"

#define BATCH 64
#define SECONDS_PER_LIVE_FLOW 5e-8
#define SHARE_OF_A_JOB 1e-3
#define MANY_FLOWS 4096
#define ROUTES_PER_SWITCH 16 /* that are remembered */
#define MANY_DATAGRAMS 100
#define VISITS_PER_CALL 4000000 /* Python shows progress and hears Ctrl-C between calls */

void count_sent(struct simulator *sim, struct live_flow *flow) {
    const double bytes = flow->uncounted;
    if (!bytes) return;
    flow->uncounted = 0;
    sim->sent_bytes += bytes;
    sim->steered_bytes += bytes * flow->steered_share;
    for (u32 n = 0; n < flow->hop_count; n++) {
        const struct hop *hop = flow->hops + n;
        const struct passage *passage = flow->is_fixed ? passages_of(flow) + n : 0;
        sim->offered[hop->link] += bytes * (passage ? passage->arriving : hop->share);
        if (passage)
            sim->work->link_outcomes[hop->link].drops +=
                bytes * (passage->arriving - passage->leaving) / sim->work->frame_bytes;
    }
    for (u32 n = 0; n < flow->tally_count; n++)
        *tallies_of(flow)[n].bytes += bytes * tallies_of(flow)[n].share;
}

/* Sets the flow to send so many bytes more, or without end if that is 0. */
static void take_on(struct simulator *sim, struct live_flow *flow, int64_t bytes, int headers) {
    const int64_t payload = sim->work->frame_bytes - headers;
    const int64_t sample = bytes ? (bytes - 1) / steps_of(sim, flow) + 1 : payload;
    flow->size = bytes ? flow->sent + bytes : INFINITY;
    flow->payload_share = sample / (sample + (double)((sample - 1) / payload + 1) * headers);
}

/* A UDP flow's rate spaces its datagrams, so the last one leaves as fast as the links allow.
 * Returns its bytes, or 0 in a long flow, where that is not worth another event. */
static int64_t unpaced_bytes(const struct simulator *sim, const struct flow_spec *spec) {
    const int64_t payload = sim->work->frame_bytes - UDP_HEADERS;
    if (!spec->rate || !spec->size || spec->size > MANY_DATAGRAMS * payload) return 0;
    return (spec->size - 1) % payload + 1;
}

static void send_last_datagram(struct simulator *sim, struct live_flow *flow) {
    const struct flow_spec *spec = sim->work->flows + flow->index;
    count_sent(sim, flow);
    take_on(sim, flow, spec->size - flow->sent, UDP_HEADERS);
    flow->is_fixed = flow->has_lost || flow->is_blocked;
    flow->getting_through = 1;
    flow->rate = 0;
}

static double handshake(const struct simulator *sim, const struct live_flow *flow) {
    const struct workload *work = sim->work;
    const int is_opened = work->first_messages[flow->index] == flow->index;
    return is_opened && !work->flows[flow->index].rate && !work->ends_on_ack ? 2 * flow->one_way
                                                                             : 0;
}

static void enter_phase(struct simulator *sim, struct live_flow *flow, enum phase phase) {
    flow->phase = phase;
    renew_share(sim, flow);
    sim->rates_are_stale = 1;
}

static void admit(struct simulator *sim, u32 index) {
    const struct flow_spec *spec = sim->work->flows + index;
    const int is_opened = sim->work->first_messages[index] == index;
    const double start = spec->trigger || !is_opened ? sim->now : spec->start;
    if (is_opened) sim->work->outcomes[index].start = start;
    room_for(sim, live, sim->live_count + 1);
    struct live_flow *flow = sim->live + sim->live_count++;
    *flow = (struct live_flow){.index = index,
                               .rack = sim->work->hosts[spec->src].rack,
                               .to_rack = sim->work->hosts[spec->dst].rack,
                               .ring = spec->ring,
                               .is_fixed = spec->rate > 0,
                               .getting_through = 1,
                               .window_start = start,
                               .stalled_since = start};
    if (!is_opened) {
        const struct history *history = sim->histories + index;
        flow->sent = history->sent, flow->is_fast = history->is_fast;
        flow->window_start = history->window_start, flow->window_sent = history->window_sent;
    }
    sim->unsorted++;
    sim->may_have_fixed |= flow->is_fixed;
    const int64_t paced = spec->size - unpaced_bytes(sim, spec);
    take_on(sim, flow, paced, spec->rate ? UDP_HEADERS : sim->work->header_bytes);
    trace(sim, flow);
    if (spec->size && !paced) send_last_datagram(sim, flow);
    /* A ring's flows must start together, so theirs is added at their end. */
    flow->due = start + (flow->ring ? 0 : handshake(sim, flow));
    if (flow->due <= sim->now) enter_phase(sim, flow, SENDING);
}

/* Flows from one rack share links and switches, which then stay in the cache. */
static void sort_by_rack(struct simulator *sim) {
    u32 *starts = zeroed(sim->work->switch_count + 1, sizeof *starts);
    for (u32 n = 0; n < sim->live_count; n++) starts[sim->live[n].rack + 1]++;
    for (u32 rack = 1; rack < sim->work->switch_count; rack++) starts[rack] += starts[rack - 1];
    struct live_flow *sorted = resized(0, sim->live_room * sizeof *sorted);
    for (u32 n = 0; n < sim->live_count; n++) sorted[starts[sim->live[n].rack]++] = sim->live[n];
    free(starts);
    free(sim->live);
    sim->live = sorted;
    sim->unsorted = 0;
}

static double nth_smallest(double *values, int count, int wanted) {
    for (int low = 0, high = count - 1; low < high;) {
        const double pivot = values[low + (high - low) / 2];
        int up = low, down = high;
        while (up <= down) {
            while (values[up] < pivot) up++;
            while (values[down] > pivot) down--;
            if (up > down) break;
            double swapped = values[up];
            values[up++] = values[down];
            values[down--] = swapped;
        }
        if (wanted > down && wanted < up) break;
        wanted <= down ? (high = down) : (low = up);
    }
    return values[wanted];
}

/* A job's delays add up along its chains, so there a wait is short beside the time so far too. */
static double longest_wait(const struct simulator *sim) {
    const double wait = sim->live_count * SECONDS_PER_LIVE_FLOW;
    return sim->work->steps_left ? fmin(wait, sim->now * SHARE_OF_A_JOB) : wait;
}

static double next_moment(struct simulator *sim, double stop) {
    struct workload *work = sim->work;
    const u32 batch = sim->live_count / BATCH;
    double first = next_start(work);
    double latest = fmin(stop, sim->now + longest_wait(sim));
    if (work->next_flow + batch < work->flow_count)
        latest = fmin(latest, work->flows[work->next_flow + batch].start);
    u32 sooner = 0;
    room_for(sim, dues, sim->live_count);
    FOR_LIVE(flow) {
        if (flow->phase == SENDING) {
            double left = (flow->alarm < flow->size ? flow->alarm : flow->size) - flow->sent;
            flow->due =
                flow->rate ? sim->now + left * 8 / (flow->rate * flow->payload_share) : INFINITY;
        }
        if (flow->due < first) first = flow->due;
        if (flow->due < latest) sim->dues[sooner++] = flow->due;
    }
    if (sooner > batch) latest = nth_smallest(sim->dues, sooner, batch);
    return fmax(sim->now, fmin(stop, fmax(first, latest)));
}

static void ring_alarm(struct simulator *sim, struct live_flow *flow, double now) {
    const struct workload *work = sim->work;
    const struct switch_state *edge = sim->switches + work->links[flow->hops->link].to;
    if (flow->sent - flow->window_sent >= edge->fast_bytes * flow->payload_share) {
        flow->is_fast |= now - flow->window_start <= edge->fast_window;
        flow->window_start = now;
        flow->window_sent = flow->sent;
    }
    trace(sim, flow);
}

static void hand_on_connection(struct simulator *sim, const struct live_flow *flow) {
    struct workload *work = sim->work;
    if (!has_next_message(work, flow->index)) return;
    if (!sim->histories) sim->histories = zeroed(work->flow_count, sizeof *sim->histories);
    sim->histories[work->next_messages[flow->index]] =
        (struct history){flow->sent, flow->window_start, flow->window_sent, flow->is_fast};
    flow_has_left(work, flow->index, sim->now);
}

static void send_until(struct simulator *sim, struct live_flow *flow, double from) {
    const double speed = flow->rate * flow->payload_share / 8, left = flow->size - flow->sent;
    const int is_due = flow->due <= sim->now;
    double bytes = speed * (sim->now - from);
    if (is_due) bytes = fmax(bytes, fmin(flow->alarm - flow->sent, left));
    if (bytes > left) bytes = left;
    flow->sent = bytes == left ? flow->size : flow->sent + bytes;
    flow->uncounted += bytes / flow->payload_share;
    if (flow->is_fixed && flow->getting_through < 1 - 1e-9) flow->has_lost = 1;
    if (flow->is_fixed) sim->work->outcomes[flow->index].delivered += bytes * flow->getting_through;
    if (!(speed * flow->getting_through > 0)) {
        struct flow_outcome *outcome = sim->work->outcomes + flow->index;
        outcome->longest_stall = fmax(outcome->longest_stall, sim->now - flow->stalled_since);
    } else {
        flow->stalled_since = sim->now;
    }
    if (bytes == left && flow->is_fixed && flow->sent < sim->work->flows[flow->index].size) {
        send_last_datagram(sim, flow);
        enter_phase(sim, flow, SENDING);
    } else if (bytes == left) {
        enter_phase(sim, flow, LANDING);
        flow->due = from + left / speed +
                    (flow->ring ? flow->one_way + handshake(sim, flow)
                                : flow->one_way * steps_of(sim, flow));
        hand_on_connection(sim, flow);
    } else if (is_due) {
        ring_alarm(sim, flow, sim->now);
    }
}

static void report_flow(struct simulator *sim, struct live_flow *flow) {
    count_sent(sim, flow);
    const double earlier = sim->histories ? sim->histories[flow->index].sent : 0;
    if (!flow->has_lost) sim->work->outcomes[flow->index].delivered = flow->sent - earlier;
}

static void pass_time(struct simulator *sim, double until) {
    const double from = sim->now;
    struct live_flow *kept = sim->live;
    sim->now = until;
    FOR_LIVE(earlier) {
        /* It moves before it changes, since a copy has to wait for fresh stores. */
        struct live_flow *flow = kept;
        *flow = *earlier;
        if (flow->phase == SENDING) send_until(sim, flow, from);
        if (flow->phase == LANDING && flow->due <= until) {
            report_flow(sim, flow);
            if (!flow->has_lost) flow_arrives(sim->work, flow->index, flow->due);
            if (!awaits_last_ack(sim->work, flow->index)) {
                free(flow->hops);
                continue;
            }
            flow->phase = ACKNOWLEDGING;
            flow->due += flow->one_way;
        }
        if (flow->phase == ACKNOWLEDGING && flow->due <= until) {
            flow_is_acknowledged(sim->work, flow->index, flow->due);
            free(flow->hops);
            continue;
        }
        if (flow->phase == CONNECTING && flow->due <= until) enter_phase(sim, flow, SENDING);
        kept++;
    }
    sim->live_count = kept - sim->live;
}

double simulator_run(struct simulator *sim, double until, double patience) {
    struct workload *work = sim->work;
    sim->patience = patience;
    sim->is_counted = 0;
    if (sim->live_count > MANY_FLOWS && sim->unsorted > sim->live_count / 16) sort_by_rack(sim);
    retrace_changed(sim);
    for (u64 visits = 0; visits < VISITS_PER_CALL && has_work_left(work);
         visits += sim->live_count + 8) {
        for (u32 flow; (flow = take_arrival(work, sim->now)) != NONE;) admit(sim, flow);
        if (sim->now >= fmin(until, sim->reports_due) || !has_work_left(work)) break;
        const int can_wait =
            sim->live_count > MANY_FLOWS && until - sim->rates_were_right < longest_wait(sim) / 4;
        if (sim->rates_are_unsafe || (sim->rates_are_stale && !can_wait)) allocate_rates(sim);
        const int are_right = !sim->rates_are_stale;
        pass_time(sim, next_moment(sim, fmin(until, sim->reports_due)));
        if (are_right) sim->rates_were_right = sim->now;
    }
    return sim->now;
}

void simulator_count(struct simulator *sim) {
    if (sim->is_counted) return;
    sim->is_counted = 1;
    FOR_LIVE(flow) {
        fetch_later_hops(sim, flow);
        count_sent(sim, flow);
    }
}

void simulator_report(struct simulator *sim) {
    simulator_count(sim);
    for (u32 n = 0; n < sim->live_count; n++) report_flow(sim, sim->live + n);
    for (u32 n = 0; n < sim->work->link_count; n++) {
        struct link_outcome *link = sim->work->link_outcomes + n;
        link->bytes = fmax(sim->offered[n] - link->drops * sim->work->frame_bytes, link->bytes);
        link->packets = link->bytes / sim->work->frame_bytes;
    }
}

double simulator_steered_share(struct simulator *sim) {
    return sim->steered_bytes / sim->sent_bytes;
}

void simulator_set_rate(struct simulator *sim, u32 link, double rate) {
    sim->work->links[link].rate = rate;
    set_capacity(sim->sharing, link, rate);
    sim->rates_are_unsafe = 1;
}

void simulator_set_delays(struct simulator *sim, const double *delays) { sim->delays = delays; }

u32 simulator_take_reports(struct simulator *sim, struct report **reports) {
    if (sim->now < sim->reports_due) return 0;
    const u32 count = sim->report_count;
    *reports = sim->reports;
    sim->report_count = 0;
    sim->reports_due = INFINITY;
    return count;
}

struct simulator *simulator_new(struct workload *work, struct switch_state *switches,
                                double *offered) {
    struct simulator *sim = zeroed(1, sizeof *sim);
    u32 routes = 1;
    while (routes < ROUTES_PER_SWITCH * work->switch_count) routes *= 2;
    *sim = (struct simulator){work,
                              switches,
                              offered,
                              .reports_due = INFINITY,
                              .sharing = sharing_new(work),
                              .link_work = zeroed(work->link_count, sizeof *sim->link_work),
                              .routes = zeroed(routes, sizeof *sim->routes),
                              .route_mask = routes - 1,
                              .versions = zeroed(work->switch_count, sizeof *sim->versions),
                              .leaves_changed = zeroed(work->link_count, 1),
                              .rings = zeroed(work->ring_count, sizeof *sim->rings),
                              .rules = zeroed(1, sizeof *sim->rules)};
    room_for(sim, live, 1);
    return sim;
}

void simulator_free(struct simulator *sim) {
    free_flow_tracer(sim->tracer);
    sharing_free(sim->sharing);
    for (u32 n = 0; n < sim->live_count; n++) free(sim->live[n].hops);
    void *parts[] = {sim->live,  sim->link_work, sim->rules,          sim->reports,
                     sim->hops,  sim->tallies,   sim->paces,          sim->touched,
                     sim->paced, sim->dues,      sim->routes,         sim->histories,
                     sim->rings, sim->versions,  sim->leaves_changed, sim};
    for (size_t n = 0; n < sizeof parts / sizeof *parts; n++) free(parts[n]);
}
