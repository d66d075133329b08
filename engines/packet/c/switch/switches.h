/* The switches. A hop has three steps: is the packet lost, decide, and carry the decision out.
 */
#pragma once
#include "origins.h"
#include "port/ports.h"

#define SCRATCH_BYTES (HEADROOM + 2 * HEADER_ROOM + TAILROOM)

/* All that deciding needs. */
struct programs {
    struct pipeline **pipelines; /* by switch */
    process_function process;
    const int32_t *link_of; /* by switch and port */
    const struct faults *faults;
    u32 least_frame;
    enum packet_stage stage; /* ARRIVING, if the program makes copies or reads its queue */
};

struct probe {
    u64 period; /* 0 once it has been stopped */
    u32 node, port, length;
    u8 frame[HEADER_ROOM];
};

struct switches {
    struct programs programs;
    struct core *core;
    struct ports *ports;
    struct tallies tallies;
    struct decision *decisions; /* of a batch */
    u32 decision_room;
    u32 events_adopted; /* in a slot that is run in rounds */
    struct probe *probes;
    u32 probe_count;
    int orders_array;   /* among a pipeline's arrays, the register of orders.c; negative if none */
    int has_overflowed; /* the program has made headers too long for a cell */

    /* The switches with digests, which Python is to hear `patience` after the first. */
    struct event *reporting; /* each with the time of its first, and the switch as its subject */
    u32 reporting_count;
    u8 *is_reporting;
    u64 patience, reports_due;
};

enum side_effect { HAS_NEWS = 1, OVERFLOWS = 2, WAS_LOST = 4 };

struct decision {
    int32_t link; /* by which the packet leaves; negative if it does not, or only as a copy */
    uint16_t wire_length;
    u8 is_datagram, side_effects;
};

/* All that a quick build has made of a packet. */
struct ruling {
    int is_given; /* else the whole program must run, and the rest is not set */
    struct decision decision;
    struct packet *copies;
    const struct group *group; /* of ports that are each to have it, finished as it is */
    void *parked;              /* if it has been finished, but its egress is still to run */
};

#define LOST_ON_THE_WAY ((struct decision){-1, .side_effects = WAS_LOST})

/* A `hop` is an event that REACHES_SWITCH. */
INLINE u32 node_of(struct event hop) { return detail_of(hop) / PORT_ROW; }

/* The link that brings it. Of a probe that its own switch has made, that is no link's number. */
INLINE u32 input_of(const struct programs *programs, struct event hop) {
    return programs->link_of[detail_of(hop)] ^ 1;
}

/* decisions.c */
int is_lost_at_switch(const struct programs *, struct event hop);
int link_at(const struct programs *, u32 node, u32 port);
void fetch_pipeline(const struct programs *, struct event hop);
/* A little later, once the pipeline and the cell have come. */
void fetch_tables(const struct programs *, struct event hop, struct cell *);
/* Later again, for the lookups whose keys come from registers. */
void fetch_behind_registers(const struct programs *, struct event hop, struct cell *);
/* For a quick build, which works on the cell's own headers. One may be loaded many times. */
struct packet new_packet(struct switches *);
void load_packet(struct packet *, struct cell *, struct event hop);
/* UNFORESEEN, too, if the switch has none. */
int run_quick_build(struct pipeline *, struct packet *);
struct decision decision_in_place(const struct programs *, struct cell *, u32 node,
                                  const struct packet *, int is_sent);
/* The whole program runs between these two. `scratch` has SCRATCH_BYTES. */
void unpack_cell(const struct programs *, struct cell *, struct event hop, u8 *scratch,
                 struct packet *);
struct decision decision_on(const struct programs *, struct cell *, u32 node, const struct packet *,
                            int is_sent);
/* All three steps, for a build that makes no copies. Only one that tracks origins has a `fate`. */
struct decision decide_by(const struct programs *, process_function, struct cell *,
                          struct event hop, struct fate *);

/* hop.c */
void reach_switch(struct switches *, struct event hop);
/* The same for a packet that no link has brought, and none can have lost. */
void enter_switch(struct switches *, struct event hop);
/* That, in two halves. */
void decide_quickly(struct switches *, struct event hop, struct ruling *);
void follow_ruling(struct switches *, struct event hop, const struct ruling *);
void carry_out(struct switches *, struct event hop, struct decision);
/* The part of that which does not move the packet. */
void heed(struct switches *, struct event hop, struct decision);

/* batches.c. Together, these are `reach_switch` for each hop: where the ports have FIFOs, and the
 * program is run whole and gives no orders. */
void decide_ahead(struct switches *, const struct event *hops, u32 count);
void carry_out_all(struct switches *, const struct event *hops, u32 count);

/* rounds.c. For any program. Runs the slot that has been opened whole, and returns how many events
 * have run. If it has other events than hops and departures, it is only sorted. */
u32 run_in_rounds(struct switches *, struct events *);

/* orders.c. In place of `carry_out`, for a program that holds queues. */
void follow_orders(struct switches *, struct event hop, struct decision, struct packet *copies,
                   const struct cell *model, void *parked);

/* egress.c. Each of `copies` joins its line, in a cell like `model`, to await egress. They have no
 * `hop` if egress has made them. */
void park_copies(struct switches *, u32 node, struct packet *copies, const struct cell *model,
                 const struct event *hop);
void park_replicas(struct switches *, struct event hop, const struct ruling *,
                   const struct cell *model);
void *parked_in_a_word(u32 node, const struct packet *);
struct egress egress_of(struct switches *);

/* probes.c */
u32 start_probe(struct switches *, u32 node, u32 port, const char *frame, u32 length, u64 period);
void send_probe(struct switches *, u32 number);

/* switches.c */
void switches_init(struct switches *, struct ports *, struct programs, int orders_array);
void switches_free(struct switches *);
void note_digest(struct switches *, u32 node);
void note_overflow(struct switches *);
/* Moves the switches with digests into `into`, and returns their number. */
u32 take_reporting(struct switches *, struct event *into);
