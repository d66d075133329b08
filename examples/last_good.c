/* A host balancer: a flow keeps its entropy until it has heard bad news of it PATIENCE times. */
#include "balancer.h"

#ifndef PATIENCE
#define PATIENCE 2
#endif

struct state {
    uint16_t entropy;
    uint32_t complaints;
};

static uint16_t next_entropy(struct state *state, struct sender *sender) {
    if (state->complaints >= PATIENCE) *state = (struct state){draw(sender, 256)};
    return state->entropy;
}

static void hear(struct state *state, struct sender *sender, uint16_t entropy,
                 enum verdict verdict) {
    state->complaints += entropy == state->entropy && verdict != GOOD;
}
