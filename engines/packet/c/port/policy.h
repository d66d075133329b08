/* How the switches' ports queue, mark and drop. cffi reads this file too. */

struct port_policy {
    uint32_t has_urgent_queue; /* beside the data's, for ACKs, NACKs and trimmed headers */
    uint32_t urges_probes;     /* so that they use it too */
    uint32_t urgent_burst;     /* bytes that it may send in a row, while data waits */
    uint32_t trims;            /* data that finds its queue full, in place of dropping it */
    uint32_t tosses_coin;      /* for whether the newcomer loses, or the packet before it */
    uint32_t has_jitter;       /* hosts add up to a frame's time at random, to the same end */
    uint32_t marks_on_leaving; /* by the depth left behind, and not by the one found */
    /* The chance of a mark rises between these depths. A port with less than `full_queue` packets
     * of room has them that much lower. */
    uint32_t first_mark, last_mark, full_queue;
};

/* Bytes, for one direction of a link. */
struct port_sizes {
    uint32_t headroom;              /* at its far end, for what arrives once that has paused it */
    uint32_t first_mark, last_mark; /* of its own queue */
};

/* A buffer that all of a switch's ports share, in place of their own limits. */
struct buffer_policy {
    const int64_t *pools;           /* by switch, the bytes to share; absent without such buffers */
    const struct port_sizes *sizes; /* by link */
    uint32_t pauses;                /* PFC, so that no data is dropped */
    uint32_t reserved;              /* bytes that an input may hold, however full the pool is */
    double input_share;             /* of the free pool, which it may hold beside those */
    double mark_chance;    /* at a port's `last_mark`; if 0, the ports mark as without a buffer */
    uint32_t records_hops; /* in each data packet, as HPCC needs */
};
