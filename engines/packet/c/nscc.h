/* NSCC, Ultra Ethernet's sender-based congestion control. Sizes are bytes on the wire, and times
 * are seconds. */
#pragma once
#include "network.h"

struct nscc {
    double window, most_window, link_rate; /* the last in bytes a second */
    double base_rtt, mean_delay;
    double growth, grown_on,
        grown_at;        /* that is pending, the bytes behind it, and when last added */
    double prompt_bytes; /* in a row that came back with next to no delay */
    double cut_at;
    double achieved, period_end, to_ignore; /* quick adapt's */
    u8 is_racing, has_lost;
};

void nscc_start(const struct simulator *, struct nscc *, double link_rate);
/* `bytes` are newly known to have arrived. Without a sure sample, `rtt` is 0. */
void nscc_acknowledged(const struct simulator *, struct nscc *, double bytes, double rtt,
                       int is_marked, double in_flight);
void nscc_trimmed(const struct simulator *, struct nscc *, double bytes, double rtt,
                  double in_flight);
void nscc_timed_out(const struct simulator *, struct nscc *, double bytes);
