/* Making a simulator, changing its links, and reading its results. */
#include "recovery/recoveries.h"
#include "simulator/rooms.h"

#define LEAST_EVENTS_PER_SLOT 48
#define EVENTS_PER_FRAME 6 /* for each frame time of a host, in a busy fabric */
#define LEAST_EVENTS_PER_BATCH 16

static u32 least_frame(const struct workload *work) {
    for (u32 n = 0; n < work->flow_count; n++)
        if (work->flows[n].rate) return UDP_HEADERS;
    return work->header_bytes;
}

static double events_per_second(const struct workload *work) {
    double frames = 0;
    for (const struct link_spec *spec = work->links; spec < work->links + work->link_count; spec++)
        if (spec->from >= work->switch_count) frames += spec->rate / (8 * work->frame_bytes);
    return EVENTS_PER_FRAME * frames;
}

/* The pace of the fabric sizes the event queue. */
static void make_core(struct core *core, const struct workload *work, u64 seed) {
    const u32 nodes = work->switch_count + work->host_count;
    *core = (struct core){.cells.first_free = NONE,
                          .seed = seed,
                          .random_states = zeroed(nodes, sizeof(u64)),
                          .frame_bytes = work->frame_bytes,
                          .least_frame = least_frame(work),
                          .switch_count = work->switch_count};
    for (u32 node = 0; node < nodes; node++) core->random_states[node] = bits_named(core, node);
    double horizon = 0;
    for (const struct link_spec *spec = work->links; spec < work->links + work->link_count; spec++)
        horizon =
            fmax(horizon, spec->delay + (spec->queue + 2.0) * 8 * work->frame_bytes / spec->rate);
    const double per_slot = fmax(LEAST_EVENTS_PER_SLOT, work->link_count / 8.0);
    events_init(&core->events, ticks(per_slot / events_per_second(work)), ticks(horizon));
}

static void make_ports(struct simulator *sim, const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    struct link *links = large_array(work->link_count, sizeof *links);
    for (u32 n = 0; n < work->link_count; n++) {
        const struct link_spec *spec = work->links + n;
        links[n] = (struct link){.delay = ticks(spec->delay),
                                 .queue = spec->queue,
                                 .to = spec->to,
                                 .to_port = spec->to_port};
    }
    ports_init(&sim->ports, &sim->core, parts->ports, parts->buffers, links, work->link_count,
               work->host_count, parts->parks_packets);
    for (u32 n = 0; n < work->link_count; n++) set_link_rate(&sim->ports, n, work->links[n].rate);
}

/* Of a link to a switch; 0 if so little happens in that time that batches would not pay. */
static u64 least_crossing(const struct simulator *sim) {
    u64 least = NEVER;
    for (u32 n = 0; n < sim->work->link_count; n++) {
        const struct link *link = sim->ports.links + n;
        if (!leads_to_host(&sim->ports, n))
            least = earlier(least, link->delay + (u64)(sim->core.least_frame * link->per_byte));
    }
    return events_per_second(sim->work) * least >= LEAST_EVENTS_PER_BATCH * SECOND ? least : 0;
}

static void make_hosts(struct simulator *sim, const struct simulator_parts *parts) {
    struct hosts *hosts = &sim->hosts;
    *hosts = (struct hosts){.work = parts->work,
                            .settings = parts->hosts,
                            .reliable = recovery_named(parts->recovery),
                            .unreliable = &udp_recovery,
                            .congestion_control =
                                *(const struct congestion_control *)parts->congestion_control,
                            .plugin_call = parts->plugin_call};
    /* A trail repeats one set of headers, and a balancer changes them. */
    if (parts->balancer) {
        hosts->balancer = *(const struct balancer *)parts->balancer;
        sim->fast.trails.pause = NONE;
    }
    if (!sim->fast.trails.pause)
        hosts->shortcut = (struct shortcut){take_trail, give_up_trail, &sim->fast};
    hosts_init(hosts, &sim->ports);
}

static void make_tracer(struct simulator *sim, const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    sim->core.tracer = new_tracer((struct tracer_parts){
        parts->trace, &work->outcomes->finish, sizeof *work->outcomes / sizeof(double),
        work->flow_count, work->link_count, parts->hosts.subflows, RETRANSMITTED});
}

struct simulator *simulator_new(const struct simulator_parts *parts) {
    struct simulator *sim = aligned_zeroed(sizeof *sim);
    sim->work = parts->work;
    make_core(&sim->core, parts->work, parts->seed);
    if (parts->trace) make_tracer(sim, parts);
    make_ports(sim, parts);
    switches_init(&sim->switches, &sim->ports,
                  (struct programs){.pipelines = (struct pipeline **)parts->pipelines,
                                    .process = (process_function)parts->process,
                                    .link_of = parts->work->link_of,
                                    .stage = parts->parks_packets ? ARRIVING : WHOLE},
                  parts->orders_array);
    fast_init(&sim->fast, &sim->switches, (process_function)parts->process_tracking,
              least_crossing(sim));
    make_hosts(sim, parts);
    return sim;
}

void simulator_free(struct simulator *sim) {
    hosts_free(&sim->hosts);
    fast_free(&sim->fast);
    switches_free(&sim->switches);
    ports_free(&sim->ports);
    free_tracer(sim->core.tracer);
    events_free(&sim->core.events);
    free(sim->core.cells.all);
    free(sim->core.random_states);
    free(sim);
}

int simulator_wants_batches(struct simulator *sim) { return wants_batches(&sim->fast); }

void simulator_allow_batches(struct simulator *sim, void *interleave, u32 threads) {
    allow_batches(&sim->fast, (interleaving_function)interleave, threads);
}

void simulator_set_rate(struct simulator *sim, u32 link, double rate) {
    set_link_rate(&sim->ports, link, rate);
}

void simulator_set_loss(struct simulator *sim, u32 link, double share) {
    set_link_loss(&sim->ports, link, share);
}

u32 simulator_start_probe(struct simulator *sim, u32 node, u32 port, const char *frame, u32 length,
                          double period) {
    return start_probe(&sim->switches, node, port, frame, length, ticks(period));
}

void simulator_stop_probe(struct simulator *sim, u32 number) {
    sim->switches.probes[number].period = 0;
}

struct refusals simulator_refusals(struct simulator *sim) {
    return (struct refusals){sim->hosts.too_long, sim->hosts.unreadable,
                             sim->ports.lost_in_silence};
}

struct incidents simulator_incidents(struct simulator *sim) {
    return (struct incidents){sim->hosts.timeouts, sim->hosts.marks, sim->ports.lost_on_dead_links};
}

struct deadlock simulator_deadlock(struct simulator *sim, u32 *cycle) {
    const u32 length = find_deadlock(&sim->ports, cycle);
    u64 since = 0;
    for (u32 n = 0; n < length; n++) since = later(since, sim->ports.pauses[cycle[n]].since);
    return (struct deadlock){length, since / SECOND, sim->hosts.delivered_at / SECOND};
}

void simulator_report(struct simulator *sim) {
    report_messages(&sim->hosts);
    for (u32 n = 0; n < sim->work->link_count; n++) {
        const struct port_counts counts = count_port(&sim->ports, n);
        struct link_outcome *outcome = sim->work->link_outcomes + n;
        *outcome =
            (struct link_outcome){counts.packets,
                                  fmax(counts.bytes, outcome->bytes),
                                  counts.drops,
                                  counts.mean_depth,
                                  leads_to_host(&sim->ports, n ^ 1) ? NAN : counts.peak_depth,
                                  counts.pauses,
                                  counts.paused_seconds};
    }
}

void simulator_restart_queue_statistics(struct simulator *sim) {
    restart_depth_counts(&sim->ports);
}

u32 simulator_take_reporting(struct simulator *sim, u32 *into) {
    return take_reporting(&sim->switches, into);
}
