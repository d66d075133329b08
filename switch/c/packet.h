/* A packet on its way through a pipeline. cffi reads this file too: keep it to declarations. */

/* Bytes that the caller keeps free before a packet, and readable after it. */
#define HEADROOM 512
#define TAILROOM 16

struct packet {
    uint8_t *data;
    uint32_t length;      /* of what is in memory */
    uint32_t wire_length; /* a simulator may leave the payload out of memory */
    uint32_t port;        /* in: the ingress port; out: the egress port */
    uint64_t time;        /* microseconds */
    struct packet *more;  /* out: copies to send as well, which the caller frees one by one */
    struct memo *memo;    /* in: optional; see memo.h */
};

struct pipeline;

/* Returns 1 if the packet is to be sent, and 0 if it was dropped. */
typedef int (*process_function)(struct pipeline *, struct packet *);
