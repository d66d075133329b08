/* Between a transport and the hosts' balancer. */
#include "transport.h"

struct balancing {
    struct sender sender;
    max_align_t state[];
};

void start_balancing(struct simulator *sim, struct subflow *flow) {
    if (!sim->balancer.next_entropy) return;
    flow->balancing = zeroed(1, sizeof *flow->balancing + sim->balancer.state_bytes);
    flow->balancing->sender.has_trimming = sim->hosts.nscc.trims;
    flow->balancing->sender.random_state = scrambled(flow->first_sequence);
}

u32 ask_balancer(struct simulator *sim, struct subflow *flow, u32 in_flight) {
    if (!flow->balancing) return 0;
    struct sender *sender = &flow->balancing->sender;
    sender->now = sim->now / SECOND;
    sender->in_flight = in_flight;
    return sim->balancer.next_entropy(flow->balancing->state, sender);
}

void tell_balancer(struct simulator *sim, struct subflow *flow, struct news news) {
    if (!flow->balancing) return;
    struct sender *sender = &flow->balancing->sender;
    sender->now = sim->now / SECOND;
    sender->in_flight = news.in_flight;
    sender->delivered += news.delivered;
    sender->marked += news.marked;
    if (news.round_trip) sender->round_trip = news.round_trip / SECOND;
    if (!sender->least_round_trip || sender->round_trip < sender->least_round_trip)
        sender->least_round_trip = sender->round_trip;
    sim->balancer.hear(flow->balancing->state, sender, news.entropy, news.verdict);
}
