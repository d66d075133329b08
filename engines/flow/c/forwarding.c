/* Where a flow goes: p4src/flowloom.p4's decisions, for all of a flow's packets at once.
 * A test holds the two to the same ports. */
#include "fluid.h"
#include "hashes.h"
#include "port_groups.h"

#define BUCKETS 1024
#define TTL 64
#define ROCE_PORT 4791
#define MOST_VISITS 1000000 /* a split flow in a forwarding loop would never end */

enum selection { FLOW_HASH, ROUND_ROBIN, RANDOM, FLOWLET };
enum learn { NOTHING, FLOWS, DESTINATIONS, HOST_FLOWS, MARKED_HOST_FLOWS, FAST_HOST_FLOWS };

static struct rule **bucket_of(const struct simulator *sim, const struct rule *key) {
    u64 hash = ((u64)key->src << 32 | key->dst) * 0x9e3779b97f4a7c15u;
    hash = (hash ^ hash >> 29 ^ ((u64)key->ports << 32 | key->node << 2 | key->kind)) *
           0xbf58476d1ce4e5b9u;
    return sim->rules + (hash >> 32 & sim->rule_mask);
}

void simulator_add_rule(struct simulator *sim, struct rule *rule) {
    if (sim->rule_count++ > sim->rule_mask) {
        struct rule **old = sim->rules;
        u32 old_count = sim->rule_mask + 1;
        sim->rule_mask = 4 * old_count - 1;
        sim->rules = zeroed(4 * old_count, sizeof *old);
        for (u32 n = 0; n < old_count; n++)
            for (struct rule *moved = old[n], *next; moved; moved = next) {
                next = moved->next;
                moved->next = *bucket_of(sim, moved);
                *bucket_of(sim, moved) = moved;
            }
        free(old);
    }
    rule->next = *bucket_of(sim, rule);
    *bucket_of(sim, rule) = rule;
}

void simulator_remove_rule(struct simulator *sim, struct rule *rule) {
    simulator_count(sim); /* while the flows that count into it still may */
    struct rule **link = bucket_of(sim, rule);
    while (*link != rule) link = &(*link)->next;
    *link = rule->next;
    sim->rule_count--;
}

static int same_key(const struct rule *a, const struct rule *b) {
    return a->kind == b->kind && a->node == b->node && a->src == b->src && a->dst == b->dst &&
           a->protocol == b->protocol && a->ports == b->ports;
}

static struct rule *best_rule(const struct simulator *sim, const struct rule *key, u32 value) {
    struct rule *best = 0;
    if (!sim->rule_count) return 0;
    for (struct rule *rule = *bucket_of(sim, key); rule; rule = rule->next) {
        int fits = key->kind == WEIGHTED_RANGE ? rule->value <= value && value <= rule->mask
                                               : (value & rule->mask) == rule->value;
        if (fits && same_key(rule, key) && (!best || rule->priority > best->priority)) best = rule;
    }
    return best;
}

struct tracer {
    struct simulator *sim;
    struct live_flow *flow;
    const struct flow_spec *spec;
    struct rule key;
    u32 hash, rack, marked, hops, tallies, visits;
    size_t probed; /* the virtual port that `group_port` last took, as a place in `groups` */
};

/* The packets of a flow that have come the same way. */
struct part {
    double share;
    u32 node, ingress, deroutes, ttl, parent;
    u32 bits, known; /* what their sequence numbers have in common */
    u32 is_steered;  /* as in p4src/v1model/steering.p4 */
};

static void visit(struct tracer *, struct part);

static void add_tally(struct tracer *tracer, double *bytes, double share) {
    room_for(tracer->sim, tallies, tracer->tallies + 1);
    tracer->sim->tallies[tracer->tallies++] = (struct tally){bytes, share};
}

static void cross(struct tracer *tracer, struct part part, u32 link) {
    struct simulator *sim = tracer->sim;
    struct link_work *seen = sim->link_work + link;
    const struct link_spec *spec = sim->work->links + link;
    /* A flow's parts may meet again. */
    const int may_merge = part.share < 1 && !tracer->flow->is_fixed;
    u32 hop = may_merge && seen->stamp == sim->stamp ? seen->hop : NONE;
    if (hop == NONE) {
        room_for(sim, hops, tracer->hops + 1);
        sim->hops[hop = tracer->hops++] = (struct hop){.link = link, .parent = part.parent};
        if (may_merge) seen->stamp = sim->stamp, seen->hop = hop;
    }
    sim->hops[hop].share += part.share;
    tracer->flow->one_way += part.share * spec->delay;
    part.parent = hop;
    part.node = spec->to;
    part.ingress = spec->to_port;
    if (spec->to >= sim->work->switch_count) {
        tracer->flow->is_blocked |= spec->to != sim->work->switch_count + tracer->spec->dst;
        tracer->flow->steered_share += part.is_steered * part.share;
    } else if (sim->switches) {
        visit(tracer, part);
    } else {
        cross(tracer, part, sim->work->hosts[tracer->spec->dst].uplink ^ 1);
    }
}

static u32 member_of(const struct switch_state *state, u32 port, u32 flow_hash) {
    u32 hash = ((flow_hash & 0x3fff) ^ state->seed) * 0x9e3779b1u;
    hash = (hash ^ hash >> 15) * 0x2c1b3c6du;
    return state->lag_members[port * BUCKETS + (hash >> 22)];
}

static void leave(struct tracer *tracer, struct part part, u32 port) {
    const struct switch_state *state = tracer->sim->switches + part.node;
    const u32 cable = state->lag_members ? member_of(state, port, tracer->hash) : port;
    int link = tracer->sim->work->link_of[part.node * PORT_ROW + cable];
    if (link < 0 || port == part.ingress)
        tracer->flow->is_blocked = 1;
    else
        cross(tracer, part, link);
}

static u32 mixed(u32 hash, u32 seed, u32 salt, u32 deroutes) {
    hash = (hash ^ seed) + (salt * 16 + deroutes) * 0x9e3779b1u;
    hash = (hash ^ hash >> 15) * 0x85ebca6bu;
    return (hash ^ hash >> 15) * 0xc2b2ae35u;
}

static u32 mice_group(const struct tracer *tracer, u32 node) {
    return 1 + (tracer->sim->switches[node].mice_by_host ? tracer->spec->dst : tracer->rack);
}

/* The port for these virtual ports, plus PORT_ROW if a weighted group chose it. */
static u32 group_port(struct tracer *tracer, u32 node, const struct route *route, u128 allowed,
                      u32 hash, u32 first) {
    if (!route->elephant) {
        struct rule key = {.kind = WEIGHTED_RANGE, .node = node, .dst = mice_group(tracer, node)};
        const struct rule *weighted = best_rule(tracer->sim, &key, hash >> 12 & 1023);
        if (weighted && allowed & PORT_BIT(weighted->port)) return PORT_ROW + weighted->port;
    }
    const struct switch_state *state = tracer->sim->switches + node;
    if (!(allowed & (allowed - 1))) return lowest_port(allowed);
    const size_t start = (size_t)route->group * state->group_stride * VIRTUAL_PORTS;
    for (u32 n = 0; n < VIRTUAL_PORTS; n += 64) __builtin_prefetch(state->groups + start + n);
    const u32 port = allowed_port(state->groups + start, allowed, hash, &first);
    tracer->probed = start + first;
    return port;
}

static int was_remapped(const struct switch_state *state, size_t probed) {
    return state->untouched && state->untouched[probed] != state->groups[probed];
}

static void leave_group(struct tracer *tracer, struct part part, const struct route *route,
                        u32 choice) {
    const struct switch_state *state = tracer->sim->switches + part.node;
    const u32 port = choice % PORT_ROW;
    if (choice < PORT_ROW && state->group_bytes)
        add_tally(tracer,
                  state->group_bytes + route->group * state->group_stride * PORTS + port - 1,
                  part.share);
    part.deroutes = (part.deroutes + !(route->shortest & PORT_BIT(port))) % 16;
    leave(tracer, part, port);
}

/* By the rule's port, or failing that by the route. */
static void send_on(struct tracer *tracer, struct part part, const struct route *route, u32 port) {
    const struct switch_state *state = tracer->sim->switches + part.node;
    if (!port || port == part.ingress) port = route->port;
    part.is_steered |= port != route->port;
    if (port) {
        leave(tracer, part, port);
        return;
    }
    u128 allowed = part.deroutes < state->deroute_threshold ? route->wider : route->shortest;
    if (!(allowed &= ~PORT_BIT(part.ingress))) {
        tracer->flow->is_blocked = 1;
        return;
    }
    const int has_choice = (allowed & (allowed - 1)) != 0;
    part.is_steered |= (allowed & ~route->shortest) != 0;
    if (!route->elephant && state->mice_bytes)
        add_tally(tracer, state->mice_bytes + mice_group(tracer, part.node), part.share);
    if (state->selection == FLOW_HASH || state->selection == FLOWLET) {
        /* A fluid has no pauses, so a flow stays on its first flowlet's path. */
        u32 salt = state->selection == FLOWLET &&
                   tracer->sim->work->outcomes[tracer->flow->index].start > state->flowlet_gap;
        u32 hash = mixed(tracer->hash, state->seed, salt, part.deroutes);
        const u32 choice = group_port(tracer, part.node, route, allowed, hash, hash >> 22);
        if (has_choice && !part.is_steered)
            part.is_steered = choice >= PORT_ROW || was_remapped(state, tracer->probed);
        leave_group(tracer, part, route, choice);
        return;
    }
    /* Sprayed packets take every virtual port equally often. */
    part.is_steered |= has_choice;
    uint16_t turns[2 * PORT_ROW] = {0};
    for (u32 first = 0; first < VIRTUAL_PORTS; first++) {
        u32 hash =
            mixed(tracer->hash, state->seed, state->selection == RANDOM ? first : 0, part.deroutes);
        turns[group_port(tracer, part.node, route, allowed, hash, first)]++;
    }
    const double whole = part.share;
    for (u32 choice = 1; choice < 2 * PORT_ROW; choice++)
        if ((part.share = whole * turns[choice] / VIRTUAL_PORTS))
            leave_group(tracer, part, route, choice);
}

/* Halves the part on each bit that a subflow rule still needs. A byte count is this switch's
 * own, so what is learnt of it says nothing further on. */
static void split(struct tracer *tracer, struct part part, const struct route *route,
                  const struct rule *flow_rule, u32 bits, u32 known) {
    struct rule key = tracer->key;
    key.kind = SUBFLOW_RULE;
    key.node = part.node;
    for (const struct rule *rule = *bucket_of(tracer->sim, &key); rule; rule = rule->next) {
        u32 unknown = rule->mask & ~known, bit = unknown & -unknown;
        if (!unknown || (rule->value ^ bits) & rule->mask & known || !same_key(rule, &key))
            continue;
        part.share /= 2;
        split(tracer, part, route, flow_rule, bits, known | bit);
        split(tracer, part, route, flow_rule, bits | bit, known | bit);
        return;
    }
    if (!flow_rule->by_count) part.bits = bits, part.known = known;
    struct rule *subflow = best_rule(tracer->sim, &key, bits);
    if (subflow) add_tally(tracer, &subflow->bytes, part.share);
    send_on(tracer, part, route, (subflow ?: flow_rule)->port);
}

static struct route route_to(const struct switch_state *state, u32 rack) {
    const u8 *extra = state->extra_hops + (size_t)rack * state->port_count;
    const u32 detour = state->detours[rack], group = state->group_of[rack];
    struct route route = {.group = group_to(state, rack)};
    u32 shortest = 0;
    for (u32 n = 0; n < state->port_count; n++) {
        if (extra[n] > detour) continue;
        route.wider |= PORT_BIT(state->ports[n]);
        if (!extra[n])
            route.shortest |= PORT_BIT(state->ports[n]), route.port = state->ports[n], shortest++;
    }
    if (shortest > 1 || group != NO_GROUP) route.port = 0;
    return route;
}

static int find_route(const struct tracer *tracer, u32 node, struct route *route) {
    const struct workload *work = tracer->sim->work;
    const struct switch_state *state = tracer->sim->switches + node;
    if (state->rack == tracer->rack) {
        route->port = work->links[work->hosts[tracer->spec->dst].uplink].to_port;
        return 1;
    }
    const u32 version = tracer->sim->versions[node], rack = tracer->rack;
    struct known_route *known =
        tracer->sim->routes + ((node + (rack * 0x9e3779b1u >> 8)) & tracer->sim->route_mask);
    if (known->node != node || known->rack != rack || known->version != version)
        *known = (struct known_route){route_to(state, rack), node, rack, version};
    *route = known->route;
    return route->shortest != 0;
}

static void report(struct tracer *tracer, u32 node, int of_destination) {
    struct simulator *sim = tracer->sim;
    room_for(sim, reports, sim->report_count + 1);
    sim->reports[sim->report_count++] = (struct report){node, tracer->flow->index, of_destination};
    sim->reports_due = fmin(sim->reports_due, sim->now + sim->patience);
}

static void report_new(struct tracer *tracer, const struct part *part, const struct route *route,
                       const struct rule *metaflow) {
    const struct switch_state *state = tracer->sim->switches + part->node;
    struct live_flow *flow = tracer->flow;
    int is_new = 0;
    if (state->learn == FLOWS) {
        is_new = !route->port;
    } else if (state->learn == DESTINATIONS) {
        is_new = metaflow && metaflow->escalate;
        if (!route->port && !metaflow) report(tracer, part->node, 1);
    } else if (state->learn == FAST_HOST_FLOWS && part->ttl == TTL - 1) {
        is_new = flow->is_fast;
        if (!is_new)
            flow->alarm =
                fmin(flow->alarm, flow->window_sent + state->fast_bytes * flow->payload_share + 1);
    } else if (state->learn != NOTHING && part->ttl == TTL - 1) {
        is_new = state->learn == HOST_FLOWS || route->elephant;
    }
    if (is_new) report(tracer, part->node, 0);
}

static void visit(struct tracer *tracer, struct part part) {
    struct route route = {0};
    if (!--part.ttl || ++tracer->visits > MOST_VISITS || !find_route(tracer, part.node, &route)) {
        tracer->flow->is_blocked = 1;
        return;
    }
    const struct switch_state *state = tracer->sim->switches + part.node;
    if (state->lag_firsts) part.ingress = state->lag_firsts[part.ingress];
    route.elephant = tracer->marked && state->honour_mark;
    tracer->key.node = part.node;
    struct rule *rule = best_rule(tracer->sim, &tracer->key, 0);
    if (!rule) {
        struct rule key = {.kind = METAFLOW_RULE, .node = part.node, .dst = tracer->key.dst};
        rule = best_rule(tracer->sim, &key, tracer->spec->src_port);
        report_new(tracer, &part, &route, rule);
    }
    if (rule) add_tally(tracer, &rule->bytes, part.share), route.elephant |= rule->elephant;
    if (rule && rule->split)
        split(tracer, part, &route, rule, rule->by_count ? 0 : part.bits,
              rule->by_count ? 0 : part.known);
    else
        send_on(tracer, part, &route, rule ? rule->port : 0);
}

void trace(struct simulator *sim, struct live_flow *flow) {
    const struct workload *work = sim->work;
    count_sent(sim, flow);
    const struct flow_spec *spec = work->flows + flow->index;
    const struct host_spec *src = work->hosts + spec->src, *dst = work->hosts + spec->dst;
    struct tracer tracer = {sim,
                            flow,
                            spec,
                            {.src = src->address,
                             .dst = dst->address,
                             .protocol = spec->rate || spec->dst_port == ROCE_PORT ? 17 : 6,
                             .ports = (u32)spec->src_port << 16 | spec->dst_port},
                            .rack = dst->rack,
                            .marked = is_marked(work, spec, flow->sent + 0.5)};
    const u64 five_tuple[] = {(u64)src->address << 32 | dst->address,
                              (u64)tracer.key.protocol << 56 | (u64)tracer.key.ports << 24};
    tracer.hash = crc32_words(five_tuple, 13);
    flow->alarm =
        work->mark_dscp && flow->sent + 0.5 < work->mark_bytes ? work->mark_bytes : INFINITY;
    const int was_blocked = flow->is_blocked;
    flow->is_blocked = 0;
    flow->steered_share = 0;
    flow->one_way = sim->delays ? sim->delays[flow->index] : 0;
    sim->stamp++;
    /* UDP has no sequence number: its position reads 0. */
    cross(&tracer,
          (struct part){.share = 1, .ttl = TTL, .parent = NONE, .known = spec->rate ? ~0u : 0},
          src->uplink);

    const size_t hop_bytes = tracer.hops * sizeof *sim->hops,
                 tally_bytes = tracer.tallies * sizeof *sim->tallies;
    const int has_moved = flow->is_blocked != was_blocked || flow->hop_count != tracer.hops ||
                          memcmp(flow->hops, sim->hops, hop_bytes);
    if (flow->hop_count != tracer.hops || flow->tally_count != tracer.tallies)
        flow->hops = resized(flow->hops, hop_bytes + tally_bytes +
                                             flow->is_fixed * tracer.hops * sizeof(struct passage));
    flow->hop_count = tracer.hops;
    flow->tally_count = tracer.tallies;
    memcpy(flow->hops, sim->hops, hop_bytes);
    if (tally_bytes) memcpy(tallies_of(flow), sim->tallies, tally_bytes);
    for (u32 n = 0; flow->is_fixed && n < flow->hop_count; n++)
        passages_of(flow)[n] = (struct passage){flow->hops[n].share, flow->hops[n].share};
    if (has_moved) renew_share(sim, flow);
    sim->rates_are_unsafe |= flow->phase == SENDING;
}
