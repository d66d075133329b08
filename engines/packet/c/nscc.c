/* A mark and the queueing delay choose what an ACK does to the window:
 *
 *                 delay under the target           delay over it
 *     unmarked    grow by the room that is left    grow by a fixed step
 *     marked      nothing; the balancer is to act  shrink by the mean delay's excess
 *
 * Quick adapt overrides them when a whole period has delivered next to nothing. */
#include "nscc.h"

/* The constants are stated for a network of this round trip, at 100 Gbps. */
#define REFERENCE_RTT 12e-6
#define REFERENCE_BDP 150000

#define BDPS_PER_WINDOW 1.5
#define DELAY_GAIN 0.0125
#define PROPORTIONAL_STEP 4 /* segments, as are the next two */
#define FAIR_STEP 5
#define STEP_PER_ROUND 0.15
#define PACKETS_PER_GROWTH 8
#define PROMPT_DELAY 1e-6
#define RACING_GAIN 0.25
#define CUT_GAIN 0.8
#define DEEPEST_CUT 0.5
#define STARVED_SHARE 0.125 /* of the largest window, in a period */
#define STARVING_TARGETS 4

static double scale(const struct simulator *sim) { return sim->hosts.nscc.bdp / REFERENCE_BDP; }

static void clamp(const struct simulator *sim, struct nscc *cc) {
    cc->window = fmax(fmin(cc->window, cc->most_window), sim->frame_bytes);
}

static void lower_base_rtt(struct nscc *cc, double rtt) {
    if (rtt >= cc->base_rtt) return;
    cc->base_rtt = rtt;
    cc->most_window = BDPS_PER_WINDOW * rtt * cc->link_rate;
}

void nscc_start(const struct simulator *sim, struct nscc *cc, double link_rate) {
    *cc = (struct nscc){.link_rate = link_rate,
                        .base_rtt = INFINITY,
                        .cut_at = -INFINITY,
                        .grown_at = sim->now / SECOND,
                        .window = INFINITY};
    lower_base_rtt(cc, sim->hosts.nscc.base_rtt);
    clamp(sim, cc);
}

static void sample_delay(struct nscc *cc, double delay) {
    cc->mean_delay += DELAY_GAIN * (delay - cc->mean_delay);
}

/* Returns whether that ends the step. */
static int adapt_quickly(const struct simulator *sim, struct nscc *cc, int is_bad_news,
                         double delay, double in_flight) {
    const double now = sim->now / SECOND, target = sim->hosts.nscc.target_delay;
    /* What was sent before the last one tells nothing of the new window. */
    int is_done = is_bad_news && cc->to_ignore > 0;
    if (!is_done && now > cc->period_end) {
        is_done = cc->period_end && (cc->has_lost || delay > STARVING_TARGETS * target) &&
                  cc->achieved < STARVED_SHARE * cc->most_window;
        if (is_done) {
            cc->window = fmax(cc->achieved, sim->frame_bytes);
            cc->to_ignore = in_flight;
            cc->has_lost = 0;
        }
        cc->achieved = 0;
        cc->period_end = now + cc->base_rtt + target;
    }
    if (is_done) cc->growth = cc->grown_on = 0;
    return is_done;
}

static void grow_into_room(const struct simulator *sim, struct nscc *cc, double bytes,
                           double delay) {
    cc->prompt_bytes = delay < PROMPT_DELAY ? cc->prompt_bytes + bytes : 0;
    cc->is_racing = delay < PROMPT_DELAY && (cc->is_racing || cc->prompt_bytes > cc->window);
    const double room = (sim->hosts.nscc.target_delay - delay) / REFERENCE_RTT;
    if (cc->is_racing)
        cc->window += RACING_GAIN * scale(sim) * bytes;
    else
        cc->growth += PROPORTIONAL_STEP * tcp_payload(sim) * scale(sim) * bytes * room;
}

static void cut(const struct simulator *sim, struct nscc *cc) {
    const double now = sim->now / SECOND, excess = cc->mean_delay - sim->hosts.nscc.target_delay;
    cc->is_racing = cc->prompt_bytes = 0;
    if (excess <= 0 || now - cc->cut_at <= cc->base_rtt) return;
    cc->window *= fmax(DEEPEST_CUT, 1 - CUT_GAIN * excess / cc->mean_delay);
    cc->cut_at = now;
}

static void add_growth(const struct simulator *sim, struct nscc *cc) {
    const double now = sim->now / SECOND;
    const int is_new_round = now - cc->grown_at > sim->hosts.nscc.base_rtt;
    if (!is_new_round && cc->grown_on <= PACKETS_PER_GROWTH * sim->frame_bytes) return;
    cc->window += cc->growth / cc->window;
    cc->growth = cc->grown_on = 0;
    if (!is_new_round) return;
    cc->window += STEP_PER_ROUND * tcp_payload(sim) * scale(sim);
    cc->grown_at = now;
}

void nscc_acknowledged(const struct simulator *sim, struct nscc *cc, double bytes, double rtt,
                       int is_marked, double in_flight) {
    if (rtt) lower_base_rtt(cc, rtt);
    const double delay = rtt ? rtt - cc->base_rtt : cc->mean_delay;
    const int is_late = delay >= sim->hosts.nscc.target_delay;
    /* Late but unmarked, it met a queue that has since gone. */
    if (rtt) sample_delay(cc, is_late && !is_marked ? cc->base_rtt / 4 : delay);
    cc->achieved += bytes, cc->grown_on += bytes, cc->to_ignore -= bytes;
    if (adapt_quickly(sim, cc, is_marked, delay, in_flight)) return;
    if (!is_marked && !is_late) grow_into_room(sim, cc, bytes, delay);
    if (!is_marked && is_late) cc->growth += FAIR_STEP * tcp_payload(sim) * scale(sim) * bytes;
    if (is_marked && is_late) cut(sim, cc);
    clamp(sim, cc);
    add_growth(sim, cc);
    clamp(sim, cc);
}

void nscc_trimmed(const struct simulator *sim, struct nscc *cc, double bytes, double rtt,
                  double in_flight) {
    lower_base_rtt(cc, rtt);
    /* A full queue holds a round trip's worth. */
    sample_delay(cc, sim->hosts.nscc.base_rtt);
    cc->to_ignore -= bytes;
    cc->has_lost = 1;
    if (!adapt_quickly(sim, cc, 1, 0, in_flight)) cc->window -= bytes;
    clamp(sim, cc);
}

void nscc_timed_out(const struct simulator *sim, struct nscc *cc, double bytes) {
    cc->window -= bytes;
    clamp(sim, cc);
}
