/* What Python calls. cffi reads this file too: keep it to declarations. */

enum { MOST_SHARDS = 64 };

/* All that it points to must outlive the simulator. */
struct simulator_parts {
    struct workload *work;
    uint64_t seed;
    double patience; /* from a switch's digest until Python is to hear it */
    struct port_policy ports;
    struct buffer_policy buffers;
    struct host_settings hosts;
    const char *recovery;
    const void *congestion_control, *balancer; /* the second may be absent */
    uint64_t *plugin_call;                     /* see `struct hosts` */

    struct trace *trace; /* absent unless the run is traced, which allows no shortcut */

    void **pipelines;
    void *process;
    uint32_t parks_packets; /* the program makes copies, or reads its queue */
    int32_t orders_array;   /* see `struct switches` */
    void *process_tracking; /* without it there are no trails, which need a single shard */

    uint32_t takes_shortcuts; /* or else it runs every event in the order of time */
    uint32_t shard_count;
    const uint8_t
        *shard_of; /* by node. Hosts that anything but a link ties are all in the first. */
};

/* Frames that a host would not take, or that a link lost in silence. */
struct refusals {
    uint64_t too_long, unreadable_at_host, lost_in_silence;
};

/* A sender's timer ran out; a packet arrived marked; one met a link that is down. */
struct incidents {
    uint64_t timeouts, marks, lost_on_dead_links;
};

/* What simulator_run returns in place of a time. */
enum { HEADERS_TOO_LONG = -1, BAD_WINDOW = -2 };

/* That would each have enough to do between two meetings. */
uint32_t simulator_most_shards(const struct simulator_parts *);
struct simulator *simulator_new(const struct simulator_parts *);
void simulator_free(struct simulator *);

/* Runs to `until`, or to `patience` after a digest, or to the last flow's end, or until it has
 * worked for a while. Returns the time. */
double simulator_run(struct simulator *, double until);
void simulator_set_rate(struct simulator *, uint32_t link, double rate);
void simulator_set_loss(struct simulator *, uint32_t link, double share);
/* The frame enters the switch by `port` now and in every period. Returns a number to stop it by. */
uint32_t simulator_start_probe(struct simulator *, uint32_t node, uint32_t port, const char *frame,
                               uint32_t length, double period);
void simulator_stop_probe(struct simulator *, uint32_t node, uint32_t number);
struct refusals simulator_refusals(struct simulator *);
struct incidents simulator_incidents(struct simulator *);
/* Of the windows so far: all their events, and those of the busiest shard in each. */
struct work_done {
    uint64_t events, in_a_row;
};

struct work_done simulator_work(struct simulator *);
/* Links that PFC has paused for ever, each of which waits for the next. */
struct deadlock {
    uint32_t length;      /* 0 if there is none */
    double since;         /* the last of them was paused */
    double last_delivery; /* anywhere */
};

/* `cycle` has room for every link. */
struct deadlock simulator_deadlock(struct simulator *, uint32_t *cycle);
/* Brings the workload's outcomes up to date. */
void simulator_report(struct simulator *);
void simulator_restart_queue_statistics(struct simulator *);
/* Once they are due, moves the switches with digests into `into`, and returns their number. */
uint32_t simulator_take_reporting(struct simulator *, uint32_t *into);
