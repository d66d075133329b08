/* Oblivious spraying: every entropy once in each pass, in an order that changes between passes. */
#include "balancer.h"

struct state {
    struct walk walk;
};

static uint16_t next_entropy(struct state *state, struct sender *sender) {
    return walk_on(&state->walk, sender, ENTROPIES);
}

static void hear(struct state *state, struct sender *sender, uint16_t entropy,
                 enum verdict verdict) {}
