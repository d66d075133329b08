/* A packet on its way through a pipeline. cffi reads this file too: keep it to declarations. */

/* Bytes that the caller keeps free before a packet, and readable after it. */
#define HEADROOM 512
#define TAILROOM 16

/* A caller that has queues passes a packet in as ARRIVING. If the program can tell the difference,
 * the packet and each copy of it then come back in `more`, PARKED before egress. The caller passes
 * each in again when it leaves its queue. */
enum packet_stage { WHOLE, ARRIVING, PARKED };

struct packet {
    uint8_t *data;
    uint32_t length;      /* of what is in memory */
    uint32_t wire_length; /* a simulator may leave the payload out of memory */
    uint32_t port;        /* in: the ingress port; out: the egress port */
    uint64_t time;        /* microseconds */
    struct packet *more;  /* out: copies to send as well, which the caller frees one by one */
    uint32_t stage;
    struct fate *fate; /* out, of a build that tracks origins: see origins.h */

    /* The rest is for a quick build. */
    uint16_t room; /* the bytes from `data` on that it may write */
    uint16_t takes_groups;
    uint32_t state;            /* out, if it has PARKED the packet itself: all that egress needs */
    const struct group *group; /* out, in place of a port, for a caller that takes groups */
    struct tallies *tallies;
};

/* What a PARKED packet is the first member of. The caller fills in the rest. */
struct parked {
    struct packet packet;
    uint64_t queued_at;            /* microseconds */
    uint32_t enq_depth, deq_depth; /* the packets that it found waiting, and left behind */
    struct parked *behind;         /* these two are the caller's own */
    uint64_t joined;
};

struct pipeline;

/* Returns 1 if the packet is to be sent, and 0 if it was dropped. */
typedef int (*process_function)(struct pipeline *, struct packet *);

/* The same, from the build of branches.h. It needs no HEADROOM, and never moves `data`. It may
 * return UNFORESEEN, and has then changed nothing.
 *
 * If egress cannot change a packet, an ARRIVING one comes back itself: PARKED, finished, and with
 * its `state`. Its egress is then the pipeline's `leave`, which reads none of its bytes. */
enum { UNFORESEEN = -1 };
typedef process_function quick_function;
