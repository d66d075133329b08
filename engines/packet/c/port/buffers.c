/* A buffer that a switch's ports share, with dynamic thresholds, and PFC.
 *
 * A lossy packet may join a queue that is shorter than the free pool. A lossless one is charged to
 * the link that it came by. Once that input is over its share of the free pool, the switch pauses
 * the link, and keeps what is still on its way in the input's headroom. */
#include "port/ports.h"

#define PAUSE_BYTES 64

void buffers_init(struct ports *ports, struct buffer_policy policy) {
    const u32 count = ports->core->switch_count;
    ports->buffer_policy = policy;
    if (!policy.pools) return;
    ports->buffers = aligned_zeroed(count * sizeof *ports->buffers);
    ports->inputs = aligned_zeroed(ports->link_count * sizeof *ports->inputs);
    ports->pauses = zeroed(ports->link_count, sizeof *ports->pauses);
    for (u32 n = 0; n < count; n++) ports->buffers[n] = (struct buffer){policy.pools[n], NONE};
}

HOT int input_has_room(const struct ports *ports, i64 held, i64 free_bytes) {
    const struct buffer_policy *policy = &ports->buffer_policy;
    return held <= policy->reserved || held - policy->reserved <= policy->input_share * free_bytes;
}

/* The frame waits for the one that is leaving, and for nothing else. It is never lost, since a real
 * switch repeats it. Headroom does not allow for a way back that has been slowed alone. */
static void signal_upstream(struct ports *ports, u32 link, int pauses) {
    const struct link *back = ports->links + (link ^ 1);
    const double per_byte = ports->links[link].per_byte;
    const u64 now = ports->core->now, longest = (ports->core->frame_bytes + HEADER_ROOM) * per_byte;
    const u64 start = earlier(later(back->free_at, now), now + longest);
    u64 *last = &ports->inputs[link].signal_arrives;
    *last = later(start + (u64)(PAUSE_BYTES * per_byte) + back->delay, *last + 1);
    const enum event_kind kind = comes_from_host(ports, link) ? NIC_PAUSE_CHANGES : PAUSE_CHANGES;
    send_event(ports, node_before(ports, link), new_event(*last, kind, link, pauses, 0));
}

/* Of the headers that programs have put before its IP header. */
static u32 added_bytes(const struct ports *ports, const struct place *place) {
    struct cell *cell = ports->core->cells.all + (place - ports->places);
    const u8 *ip = ip_header(cell);
    return ip ? ip - cell->headers - ETHERNET_BYTES : 0;
}

/* Headroom is sized for what the link brings, so what the switch adds to that comes on top. */
static int take_headroom(struct ports *ports, struct buffer *buffer, const struct place *place) {
    const u32 link = place->input, bytes = place->bytes;
    struct input *input = ports->inputs + link;
    if (!input->is_pausing) {
        input->is_pausing = 1;
        input->added = 0;
        input->next_pausing = buffer->first_pausing;
        buffer->first_pausing = link;
        signal_upstream(ports, link, 1);
    }
    input->added += added_bytes(ports, place);
    if (input->in_headroom + bytes > ports->buffer_policy.sizes[link].headroom + input->added)
        return 0;
    input->in_headroom += bytes;
    return 1;
}

HOT int admit(struct ports *ports, u32 link, const struct place *place) {
    struct buffer *buffer = ports->buffers + node_before(ports, link);
    if (place->input == NONE) {
        if (ports->lines[link].bytes + place->bytes > buffer->free_bytes) return 0;
    } else {
        struct input *input = ports->inputs + place->input;
        if (unlikely(input->is_pausing ||
                     !input_has_room(ports, input->in_pool + place->bytes, buffer->free_bytes)))
            return take_headroom(ports, buffer, place);
        input->in_pool += place->bytes;
    }
    buffer->free_bytes -= place->bytes;
    return 1;
}

/* Any departure frees the pool, and so may let any input go on. */
static void resume_inputs(struct ports *ports, struct buffer *buffer) {
    for (u32 *next = &buffer->first_pausing; *next != NONE;) {
        struct input *input = ports->inputs + *next;
        if (input->in_headroom ||
            !input_has_room(ports, input->in_pool + ports->core->frame_bytes, buffer->free_bytes)) {
            next = &input->next_pausing;
            continue;
        }
        signal_upstream(ports, *next, input->is_pausing = 0);
        *next = input->next_pausing;
    }
}

HOT void vacate(struct ports *ports, u32 link, const struct place *place) {
    struct buffer *buffer = ports->buffers + node_before(ports, link);
    u32 from_pool = place->bytes;
    if (place->input != NONE) {
        struct input *input = ports->inputs + place->input;
        const u32 from_headroom = earlier(input->in_headroom, from_pool);
        input->in_headroom -= from_headroom;
        input->in_pool -= from_pool -= from_headroom;
    }
    buffer->free_bytes += from_pool;
    if (unlikely(buffer->first_pausing != NONE)) resume_inputs(ports, buffer);
}

void change_pause(struct ports *ports, u32 link, int is_paused) {
    struct pauses *pauses = ports->pauses + link;
    const u64 now = ports->core->now;
    ports->lines[link].is_paused = is_paused;
    if (is_paused)
        pauses->count++, pauses->since = now;
    else
        pauses->time += now - pauses->since;
    if (tracer_of(ports->core)) trace_pause(ports->core, link, is_paused);
    restart_line(ports, link);
}
