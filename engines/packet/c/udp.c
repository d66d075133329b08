/* UDP sends at its rate, and nothing twice. */
#include "transport.h"

#define BACKLOG 100 /* frames that a host queues before it may drop a datagram */

struct stream {
    struct subflow base;
    u32 next;
    double lag; /* behind its schedule, in gaps */
};

/* A sender lags its schedule by up to one gap. */
static u64 next_gap(struct simulator *sim, struct stream *stream) {
    const double lag = wander(sim, stream->lag, DRIFT), gaps = 1 + lag - stream->lag;
    stream->lag = lag;
    return ceil(gaps * 8 * sim->frame_bytes * SECOND / stream->base.connection->spec->rate);
}

static void send_datagram(struct simulator *sim, struct subflow *flow) {
    struct stream *stream = (struct stream *)flow;
    struct connection *connection = flow->connection;
    const struct flow_spec *spec = connection->spec;
    const struct link *uplink = sim->links + sim->work->hosts[spec->src].uplink;
    u32 payload =
        connection->unassigned < udp_payload(sim) ? connection->unassigned : udp_payload(sim);
    connection->unassigned -= payload;
    connection->assigned += payload;
    /* A soft limit gives all of a host's streams the same chance. */
    const double backlog = BACKLOG * (1 + random_share(sim));
    if (uplink->free_at < sim->now + backlog * sim->frame_bytes * uplink->per_byte) {
        const u32 entropy = ask_balancer(sim, flow, 0);
        host_sends(sim, spec->src, make_packet(sim, flow, DATAGRAM, stream->next, payload, entropy),
                   &flow->out);
    }
    stream->next++;
    if (connection->unassigned) wake_at(sim, flow, sim->now + next_gap(sim, stream));
}

static void receive(struct simulator *sim, struct subflow *flow, const struct cell *cell) {
    struct connection *connection = flow->connection;
    i64 size = connection->spec->size, left = size - (i64)cell->segment * udp_payload(sim);
    deliver(sim, connection, size && left < udp_payload(sim) ? left : udp_payload(sim));
    if (connection->delivered == size) close_connection(sim, connection);
}

const struct transport udp = {sizeof(struct stream), .open = send_datagram, .receive = receive,
                              .wake = send_datagram};
