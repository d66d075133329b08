/* Spraying that passes over an entropy for as many turns as its bad news has earned. */
#include "balancer.h"

#define MOST_PENALTY 15
static const uint8_t PENALTIES[] = {[MARKED] = 1, [TRIMMED] = 4, [TIMED_OUT] = MOST_PENALTY};

struct state {
    struct walk walk;
    uint8_t penalties[ENTROPIES];
};

/* A packet forgives only the first that it passes, or a busy spell would clear them all. If all
 * are penalised, it takes what it has after one lap. */
static uint16_t next_entropy(struct state *state, struct sender *sender) {
    uint16_t entropy = walk_on(&state->walk, sender, ENTROPIES);
    for (int passed = 0; state->penalties[entropy] && passed < ENTROPIES; passed++) {
        state->penalties[entropy] -= !passed;
        entropy = walk_on(&state->walk, sender, ENTROPIES);
    }
    return entropy;
}

static void hear(struct state *state, struct sender *sender, uint16_t entropy,
                 enum verdict verdict) {
    const int penalty = state->penalties[entropy] + PENALTIES[verdict];
    state->penalties[entropy] = penalty < MOST_PENALTY ? penalty : MOST_PENALTY;
}
