/* Multicast, clones, recirculation and queues: the copies that one packet gives rise to. */
#pragma once
#include "origins.h"

/* As standard_metadata.instance_type has them. */
enum copy_kind { INGRESS_CLONE = 1, EGRESS_CLONE = 2, RECIRCULATED = 4, REPLICA = 5 };

struct copy {
    union { /* first, so that freeing the packet frees it all */
        struct packet packet;
        struct parked parked;
    };
    struct copy *next;
    u32 kind, instance, field_list;
    u32 cut;       /* bytes that a truncated clone loses from its end, as it leaves */
    u32 ancestors; /* the copies that were made on the way to this one */
    u8 state[];
};

struct copies {
    struct packet *first; /* the one that came in */
    struct copy *current, *waiting, *newest;
    u32 made;
    int first_is_sent;
};

/* A packet may be cloned or recirculated again without end. */
#define MOST_COPIES 512

INLINE struct group **find_group(struct group **link, int is_session, u32 id) {
    while (*link && ((*link)->is_session != is_session || (*link)->id != id)) link = &(*link)->next;
    return link;
}

/* Absent, too, if its replicas would not all be whole copies. */
INLINE const struct group *multicast_group(struct pipeline *pipeline, u32 id) {
    const struct group *group = *find_group(&pipeline->groups, 0, id);
    return group && !group->most_bytes && group->count <= MOST_COPIES ? group : 0;
}

/* One for each replica of a multicast group, or of a clone session. `growth` is the bytes of
 * headers that the packet has gained since it came in. */
void make_copies(const struct pipeline *, struct copies *, const struct packet *, enum copy_kind,
                 u32 group, u32 field_list, int growth, const void *state, size_t state_bytes);
/* The packet in hand, as it has been deparsed, is to be parsed again. */
void recirculate(struct copies *, const struct packet *, u32 field_list, const void *state,
                 size_t state_bytes);
/* The packet in hand is to wait in its caller's queue. */
void park(struct copies *, const struct packet *, const void *state, size_t state_bytes);
/* The packet in hand is to be sent. */
void keep_packet(struct copies *);
int next_copy(struct copies *);
