/* What Python calls, and the switches' state, which it owns. cffi reads this file too. */

enum rule_kind { FLOW_RULE, SUBFLOW_RULE, METAFLOW_RULE, WEIGHTED_RANGE };

/* An entry of the flows, subflows, metaflows or weighted_groups table. */
struct rule {
    struct rule *next;
    uint32_t kind, node, src, dst, protocol,
        ports;            /* the exact key; a weighted group is in `dst` */
    uint32_t value, mask; /* for a range, its two ends */
    uint32_t priority, port;
    uint8_t elephant, split, by_count, escalate;
    double bytes;
};

enum change { UNCHANGED, SOME_ROUTES, ANYTHING };

struct switch_state {
    uint32_t seed, deroute_threshold, selection, learn, honour_mark, mice_by_host;
    double flowlet_gap, fast_bytes, fast_window;
    uint32_t rack;       /* its own, or UINT32_MAX */
    uint32_t rack_count; /* in the fabric */
    uint32_t port_count; /* of those that are up and lead to a switch */
    uint8_t *ports;
    uint8_t *extra_hops;              /* by rack and by those ports */
    uint8_t *group_of, *detours;      /* by rack */
    uint32_t group_stride;            /* rows from one group to the next, in these three: */
    uint8_t *groups;                  /* 1,024 virtual ports each */
    uint8_t *untouched;               /* the same before any remap; null while they are ECMP's */
    double *group_bytes, *mice_bytes; /* counters, where the scheduler reads them */
    /* Null without LAGs. By port: its LAG's first port, and for that one each bucket's member. */
    uint8_t *lag_firsts, *lag_members;
    /* Since the simulator last ran: anything at all, or only some groups and some racks' routes. */
    uint8_t changed, *changed_racks;
    uint64_t changed_groups;
};

struct report {
    uint32_t node, flow, of_destination;
};

/* Without switches, every host is on one that does not block. `offered` counts each link's bytes
 * before its queue. */
struct simulator *simulator_new(struct workload *, struct switch_state *, double *offered);
void simulator_free(struct simulator *);

/* Without a simulator: the outcomes' starts and the steps' ends, if each flow takes its `seconds`.
 */
void walk_graph(struct workload *, const double *seconds, double end);

/* Runs to `until`, or to `patience` after a report, or to the last flow's end, or until it has
 * worked for a while. Returns the time. */
double simulator_run(struct simulator *, double until, double patience);
/* Brings the counters up to date. */
void simulator_count(struct simulator *);
/* And the workload's outcomes too. */
void simulator_report(struct simulator *);
/* Of the bytes sent, once the counters are up to date; NaN if there are none. */
double simulator_steered_share(struct simulator *);
void simulator_set_rate(struct simulator *, uint32_t link, double rate);
/* Before it runs: each flow's one-way seconds, beyond those of its links. */
void simulator_set_delays(struct simulator *, const double *delays);
/* Likewise: the trace that it is to fill. */
void simulator_trace(struct simulator *, struct trace *);
void simulator_add_rule(struct simulator *, struct rule *);
void simulator_remove_rule(struct simulator *, struct rule *);
/* Once they are due, points `reports` at them and returns their number. */
uint32_t simulator_take_reports(struct simulator *, struct report **reports);
