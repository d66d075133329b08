/* Making a simulator and its shards, and freeing them. */
#include "recovery/recoveries.h"
#include "simulator/rooms.h"

#define LEAST_EVENTS_PER_SLOT 48
#define EVENTS_PER_FRAME 6 /* for each frame time of a host, in a busy fabric */
/* In a window. */
#define LEAST_EVENTS_FOR_LANES 48
#define LEAST_EVENTS_PER_SHARD 48
#define MOST_EVENTS 1e6 /* so that Python hears Ctrl-C */

static u32 least_frame(const struct workload *work) {
    for (u32 n = 0; n < work->flow_count; n++)
        if (work->flows[n].rate) return UDP_HEADERS;
    return work->header_bytes;
}

static double events_per_tick(const struct workload *work) {
    double frames = 0;
    for (const struct link_spec *spec = work->links; spec < work->links + work->link_count; spec++)
        if (spec->from >= work->switch_count) frames += spec->rate / (8 * work->frame_bytes);
    return EVENTS_PER_FRAME * frames / SECOND;
}

/* No link is ever faster than at first. A pause, and what a program makes, may be of any size. */
static u64 least_crossing(const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    const u32 bytes = parts->parks_packets || parts->buffers.pauses ? 0 : least_frame(work);
    u64 least = NEVER;
    for (const struct link_spec *spec = work->links; spec < work->links + work->link_count; spec++)
        least = earlier(least, ticks(spec->delay) +
                                   (spec->rate ? (u64)(bytes * (8 * SECOND / spec->rate)) : 0));
    return least;
}

/* It ends before Python is due to hear a digest from within it. 0 if it would not pay. */
static u64 longest_window(const struct simulator_parts *parts) {
    const u64 length = fmin(earlier(least_crossing(parts), ticks(parts->patience)),
                            MOST_EVENTS / events_per_tick(parts->work));
    return parts->takes_shortcuts && length * events_per_tick(parts->work) >= LEAST_EVENTS_FOR_LANES
               ? length
               : 0;
}

u32 simulator_most_shards(const struct simulator_parts *parts) {
    const double events = longest_window(parts) * events_per_tick(parts->work);
    return fmax(1, fmin(events / LEAST_EVENTS_PER_SHARD, MOST_SHARDS));
}

/* The pace of the fabric sizes the event queues. A window is a whole number of their slots. */
static void make_lanes(struct simulator *sim, const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    double horizon = 0;
    for (const struct link_spec *spec = work->links; spec < work->links + work->link_count; spec++)
        horizon =
            fmax(horizon, spec->delay + (spec->queue + 2.0) * 8 * work->frame_bytes / spec->rate);
    u64 width =
        fmin(fmax(LEAST_EVENTS_PER_SLOT, work->link_count / 8.0) / events_per_tick(work), SECOND);
    const u64 window = longest_window(parts);
    if (window >= LEAST_SLOT_WIDTH) {
        sim->slots_per_window = later(window / later(width, LEAST_SLOT_WIDTH), 1);
        width = window / sim->slots_per_window;
    }
    FOR_EACH_SHARD(shard, sim) {
        for (int lane = 0; lane < 2; lane++) {
            const int is_own = !lane || sim->slots_per_window;
            if (is_own) events_init(shard->queues + lane, width, ticks(horizon));
            shard->core.lanes[lane] = shard->queues + (is_own ? lane : 0);
        }
    }
}

static void make_cores(struct simulator *sim, const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    const u32 nodes = work->switch_count + work->host_count;
    struct core core = {.cells.first_free = NONE,
                        .least_crossing = least_crossing(parts),
                        .shard_of = sim->shard_count > 1 ? parts->shard_of : 0,
                        .seed = parts->seed,
                        .random_states = zeroed(nodes, sizeof(u64)),
                        .frame_bytes = work->frame_bytes,
                        .least_frame = least_frame(work),
                        .switch_count = work->switch_count};
    for (u32 node = 0; node < nodes; node++) core.random_states[node] = bits_named(&core, node);
    if (parts->trace)
        core.tracer = new_tracer((struct tracer_parts){
            parts->trace, &work->outcomes->finish, sizeof *work->outcomes / sizeof(double),
            work->flow_count, work->link_count, parts->hosts.subflows, RETRANSMITTED});
    FOR_EACH_SHARD(shard, sim) shard->sim = sim, shard->core = core, core.shard++;
    make_lanes(sim, parts);
}

static void make_ports(struct simulator *sim, const struct simulator_parts *parts) {
    const struct workload *work = parts->work;
    u32 longest_queue = 0;
    for (u32 n = 0; n < work->link_count; n++)
        if (work->links[n].from < work->switch_count)
            longest_queue = later(longest_queue, work->links[n].queue);
    struct ports ports;
    ports_init(&ports, &sim->shards->core, parts->ports, parts->buffers, work->link_count,
               longest_queue, work->host_count, parts->parks_packets);
    for (u32 n = 0; n < work->link_count; n++) {
        const struct link_spec *spec = work->links + n;
        join_link(&ports, n, spec->to, spec->to_port, ticks(spec->delay), spec->queue);
        set_link_rate(&ports, n, spec->rate);
    }
    FOR_EACH_SHARD(shard, sim) {
        shard->ports = ports, shard->ports.core = &shard->core;
        for (int parity = 0; parity < 2; parity++)
            shard->outboxes[parity] = aligned_zeroed(sim->shard_count * sizeof(struct mail));
    }
}

static void make_switches(struct simulator *sim, const struct simulator_parts *parts) {
    FOR_EACH_SHARD(shard, sim) {
        switches_init(&shard->switches, &shard->ports,
                      (struct programs){.pipelines = (struct pipeline **)parts->pipelines,
                                        .process = (process_function)parts->process,
                                        .link_of = parts->work->link_of,
                                        .stage = parts->parks_packets ? ARRIVING : WHOLE},
                      parts->orders_array);
        shard->switches.patience = ticks(parts->patience);
        fast_init(&shard->fast, &shard->switches, (process_function)parts->process_tracking);
    }
}

static void make_hosts(struct simulator *sim, const struct simulator_parts *parts) {
    struct shard *first = sim->shards;
    struct hosts *hosts = &first->hosts;
    *hosts = (struct hosts){.work = parts->work,
                            .settings = parts->hosts,
                            .reliable = recovery_named(parts->recovery),
                            .unreliable = &udp_recovery,
                            .congestion_control =
                                *(const struct congestion_control *)parts->congestion_control,
                            .plugin_call = parts->plugin_call};
    if (parts->balancer) hosts->balancer = *(const struct balancer *)parts->balancer;
    if (!first->fast.trails.pause)
        hosts->shortcut = (struct shortcut){take_trail, give_up_trail, &first->fast};
    hosts_init(hosts, &first->ports);
    for (u32 host = 0; host < parts->work->host_count; host++)
        sim->divides_hosts |= !is_ours(&first->core, node_of_host(hosts, host));
    FOR_EACH_SHARD(shard, sim) {
        if (shard != first) hosts_join(&shard->hosts, hosts, &shard->ports);
        if (sim->divides_hosts)
            shard->own_work = *parts->work, shard->hosts.work = &shard->own_work;
    }
}

struct simulator *simulator_new(const struct simulator_parts *parts) {
    struct simulator *sim = aligned_zeroed(sizeof *sim);
    sim->work = parts->work;
    sim->shard_count = parts->shard_count;
    sim->shards = aligned_zeroed(sim->shard_count * sizeof *sim->shards);
    make_cores(sim, parts);
    make_ports(sim, parts);
    make_switches(sim, parts);
    make_hosts(sim, parts);
    return sim;
}

static void free_shard(struct shard *shard) {
    fast_free(&shard->fast);
    switches_free(&shard->switches);
    free_waiting(&shard->ports);
    for (int n = 0; n < 2; n++) {
        for (u32 to = 0; to < shard->sim->shard_count; to++) free_mail(shard->outboxes[n] + to);
        free(shard->outboxes[n]);
        events_free(shard->queues + n);
    }
    free(shard->core.cells.all);
}

void simulator_free(struct simulator *sim) {
    struct shard *first = sim->shards;
    FOR_EACH_SHARD(shard, sim) free_own_hosts(&shard->hosts);
    hosts_free(&first->hosts);
    FOR_EACH_SHARD(shard, sim) free_shard(shard);
    ports_free(&first->ports);
    free_tracer(first->core.tracer);
    free(first->core.random_states);
    free(sim->shards);
    free(sim);
}
