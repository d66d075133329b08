#include <stdlib.h>

#include "copies.h"

int group_set(struct pipeline *pipeline, int is_session, u32 id, const struct replica *replicas,
              u32 count, u32 most_bytes) {
    struct group *group = malloc(sizeof *group + count * sizeof *replicas);
    if (!group) return 0;
    *group = (struct group){0, is_session, id, count, most_bytes};
    if (count) memcpy(group->replicas, replicas, count * sizeof *replicas);
    pthread_mutex_lock(&pipeline->lock);
    struct group **link = find_group(&pipeline->groups, is_session, id), *old = *link;
    group->next = old ? old->next : 0;
    *link = group;
    pthread_mutex_unlock(&pipeline->lock);
    free(old);
    return 1;
}

/* The packet in hand, if it is a copy itself. */
static const struct copy *in_hand(const struct copies *copies) {
    return copies->current ?: copies->first->stage == PARKED ? (struct copy *)copies->first : 0;
}

static struct copy *new_copy(const struct copies *copies, const struct packet *packet,
                             const void *state, size_t state_bytes) {
    const struct copy *parent = in_hand(copies);
    if (parent && parent->ancestors > MOST_COPIES) return 0;
    const u32 room = packet->length > packet->room ? packet->length : packet->room;
    struct copy *copy = malloc(sizeof *copy + state_bytes + HEADROOM + room + TAILROOM);
    if (!copy) return 0;
    *copy = (struct copy){.packet = *packet};
    if (parent) copy->cut = parent->cut, copy->ancestors = parent->ancestors + 1;
    memcpy(copy->state, state, state_bytes);
    copy->packet.data = memcpy(copy->state + state_bytes + HEADROOM, packet->data, packet->length);
    memset(copy->packet.data + packet->length, 0, TAILROOM);
    copy->packet.more = 0;
    copy->packet.stage = WHOLE;
    return copy;
}

static void add_waiting(struct copies *copies, struct copy *copy) {
    *(copies->waiting ? &copies->newest->next : &copies->waiting) = copy;
    copies->newest = copy;
}

static void hand_back(struct copies *copies, struct packet *kept) {
    struct packet *last = copies->first;
    while (last->more) last = last->more;
    last->more = kept;
}

void make_copies(const struct pipeline *pipeline, struct copies *copies,
                 const struct packet *packet, enum copy_kind kind, u32 id, u32 field_list,
                 int growth, const void *state, size_t state_bytes) {
    struct group *first = pipeline->groups, *group = *find_group(&first, kind != REPLICA, id);
    if (!group) return;
    const int excess = (int)packet->length + growth - (int)group->most_bytes;
    for (u32 n = 0; n < group->count && copies->made++ < MOST_COPIES; n++) {
        struct copy *copy = new_copy(copies, packet, state, state_bytes);
        if (!copy) return;
        copy->kind = kind;
        copy->instance = group->replicas[n].instance;
        copy->field_list = field_list;
        if (group->most_bytes && excess > (int)copy->cut) copy->cut = excess;
        copy->packet.port = group->replicas[n].port;
        add_waiting(copies, copy);
    }
}

void recirculate(struct copies *copies, const struct packet *packet, u32 field_list,
                 const void *state, size_t state_bytes) {
    if (copies->made++ >= MOST_COPIES) return;
    struct copy *copy = new_copy(copies, packet, state, state_bytes);
    if (!copy) return;
    copy->kind = RECIRCULATED;
    copy->field_list = field_list;
    add_waiting(copies, copy);
}

void park(struct copies *copies, const struct packet *packet, const void *state,
          size_t state_bytes) {
    struct copy *copy = new_copy(copies, packet, state, state_bytes);
    if (!copy) return;
    copy->packet.stage = PARKED;
    hand_back(copies, &copy->packet);
}

void keep_packet(struct copies *copies) {
    const struct copy *copy = in_hand(copies);
    struct packet *kept = copies->current ? &copies->current->packet : copies->first;
    const u32 cut = !copy ? 0 : copy->cut < kept->length ? copy->cut : kept->length;
    kept->length -= cut;
    kept->wire_length -= cut;
    if (copies->current)
        hand_back(copies, kept);
    else
        copies->first_is_sent = 1;
    copies->current = 0;
}

int next_copy(struct copies *copies) {
    free(copies->current);
    if ((copies->current = copies->waiting)) copies->waiting = copies->current->next;
    return copies->current != 0;
}
