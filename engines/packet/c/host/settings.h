/* How the hosts send. cffi reads this file too. */

struct host_settings {
    uint32_t subflows; /* over 1, MPTCP */
    uint32_t uses_ecn;
    uint32_t first_threshold; /* segments at which slow start ends; 0 for none */

    /* For congestion control: see `struct fabric_facts`. */
    double round_trip, bdp, target_delay;

    /* TCP's recovery. */
    double min_rto;
    uint32_t sack;            /* with it, RACK finds losses; without, NewReno does */
    uint32_t duplicate_acks;  /* that start a fast retransmit */
    uint32_t ack_every;       /* segments */
    uint32_t is_steady;       /* NewReno restarts its timeout at every partial ACK */
    uint32_t undoes;          /* a slowdown that reordering caused */
    uint32_t has_direct_acks; /* which skip the fabric */

    /* Ultra Ethernet's, and the first is RoCE's too. */
    double timeout;
    uint32_t ack_bytes;

    /* RoCE's. */
    double short_timeout, nack_interval;
    uint32_t caps_flight; /* at one bandwidth-delay product */
    uint32_t nacks_cut;   /* a NACK for an early packet is a congestion notice too */
};
