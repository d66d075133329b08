/* Lines, in which packets really wait for their link. */
#include "port/ports.h"

#define COPYING_TIME 1000   /* ticks; without any, a packet that goes round would stop the clock */
#define URGENT_QUEUE_SIZE 2 /* in bytes, over the data queue's */
#define IP_AND_TCP_BYTES (TCP_HEADERS - ETHERNET_BYTES)

/* Odd, `parked` is no pointer, but the few bits that egress needs. */
INLINE void *copy_in(const struct place *place) {
    return (uintptr_t)place->parked & 1 ? 0 : place->parked;
}

INLINE int has_urgent_room(const struct ports *ports, u32 link) {
    return ports->buffer_policy.pauses ||
           ports->lines[link].urgent.depth * TCP_HEADERS <
               URGENT_QUEUE_SIZE * ports->links[link].queue * ports->core->frame_bytes;
}

static void await_link(struct ports *ports, u32 link, u64 earliest) {
    ports->lines[link].is_awaited = 1;
    schedule(ports->core, new_event(later(ports->links[link].free_at, earliest), LINK_IS_FREE, link,
                                    node_before(ports, link) * PORT_ROW, 0));
}

INLINE int has_work(const struct ports *ports, u32 link) {
    const struct line *line = ports->lines + link;
    return line->urgent.depth || (line->data.depth && !is_paused(ports, link));
}

HOT void restart_line(struct ports *ports, u32 link) {
    if (!ports->lines[link].is_awaited && has_work(ports, link))
        await_link(ports, link, ports->core->now);
}

INLINE void append_data(struct ports *ports, struct line *line, u32 number, u32 bytes) {
    ports->places[number].before = line->data.tail;
    line->bytes += bytes;
    append(ports, &line->data, number);
}

HOT u64 wait_uncounted(const struct ports *ports, u32 link) {
    if (!ports->lines) return 0;
    const struct line *line = ports->lines + link;
    return line->data.depth * (ports->core->now - line->counted_at) >> 10;
}

/* Before the data's depth changes. */
INLINE void count_wait(struct ports *ports, u32 link) {
    ports->links[link].waited += wait_uncounted(ports, link);
    ports->lines[link].counted_at = ports->core->now;
}

void discard(struct ports *ports, u32 link, u32 number) {
    if (ports->places[number].step)
        ports->escort.hand_back(ports->escort.fast, ports->core->cells.all + number,
                                ports->places[number].step);
    if (tracer_of(ports->core))
        trace_passage(ports, link, ports->core->cells.all + number, (struct passage){0}, 0, 0,
                      TRACE_DROPPED);
    free(copy_in(ports->places + number));
    free_cell(&ports->core->cells, ports->core->cells.all + number);
}

/* Its IP header is mended as it leaves, since a parked packet's egress would write it again. */
static void trim_or_discard(struct ports *ports, u32 link, u32 number) {
    struct cell *cell = ports->core->cells.all + number;
    const u8 *ip = ip_header(cell);
    const u32 payload = ip ? load_bits(ip + 2, 0, 16) - IP_AND_TCP_BYTES : 0;
    if (!(cell->handling & IS_DATA) || !ports->policy.trims || payload >= cell->wire_length ||
        !has_urgent_room(ports, link)) {
        discard(ports, link, number);
        return;
    }
    if (tracer_of(ports->core)) trace_loss(ports->core, TRACE_TRIMMED, link, cell);
    cell->handling |= IS_TRIMMED | IS_URGENT | (leads_to_host(ports, link) ? AT_LAST_HOP : 0);
    cell->wire_length -= ports->places[number].trimmed_bytes = payload;
    append(ports, &ports->lines[link].urgent, number);
}

static void mend_trimmed(struct cell *cell) {
    u8 *ip = ip_header(cell);
    if (!ip) return;
    store_bits(ip + 2, 0, 16, IP_AND_TCP_BYTES);
    mend_checksum(ip);
}

/* Were it always the newcomer that lost, flows in lockstep would not lose alike. */
static void overflow(struct ports *ports, u32 link, u32 number) {
    struct line *line = ports->lines + link;
    ports->drops[link]++;
    if (ports->policy.tosses_coin && !ports->buffers &&
        random_bits(ports->core, node_before(ports, link)) >> 31) {
        const u32 last = line->data.tail;
        line->data.tail = ports->places[last].before;
        line->data.depth--;
        line->bytes -= ports->places[last].bytes;
        append_data(ports, line, number, ports->places[number].bytes);
        number = last;
    }
    trim_or_discard(ports, link, number);
}

INLINE u32 depth_to_mark_by(const struct ports *ports, u32 link, const struct place *place) {
    if (ports->policy.marks_on_leaving) return ports->lines[link].data.depth;
    return place->joined < ports->core->now ? place->found_depth + 1 : 0;
}

INLINE struct passage pass(struct ports *ports, u32 link, struct cell *cell,
                           const struct place *place) {
    const u32 least = place->parked ? 0 : ports->core->least_frame;
    const u32 length = cell->wire_length > least ? cell->wire_length : least;
    if (unlikely(ports->buffer_policy.records_hops) && cell->handling & IS_DATA)
        record_hop(ports, link, cell);
    struct passage passage = {cross(ports, link, length, cell->handling & IS_DATAGRAM)};
    if (unlikely(cell->handling & IS_TRIMMED))
        mend_trimmed(cell);
    else if (ports->buffer_policy.mark_chance)
        passage.is_congested = cell->handling & IS_DATA && has_too_many_bytes(ports, link);
    else if (cell->handling & IS_DATA || !ports->policy.marks_on_leaving)
        passage.is_congested = is_congested(ports, link, depth_to_mark_by(ports, link, place));
    return passage;
}

INLINE void send_escorted(struct ports *ports, u32 link, struct cell *cell,
                          const struct place *place, struct passage passage) {
    struct core *core = ports->core;
    if (likely(passage.arrival && !passage.is_congested)) {
        schedule(core, new_event(passage.arrival, place->arrives_as, number_of(&core->cells, cell),
                                 place->step, outage_on(ports, link)));
        return;
    }
    ports->escort.hand_back(ports->escort.fast, cell, place->step);
    send_on(ports, link, cell, passage);
}

/* Trimmed headers can come faster than a link can send them, and would then starve the data. */
INLINE struct queue *next_queue(const struct ports *ports, struct line *line) {
    const int is_owed = (line->data.depth > 0) & !line->is_paused &
                        (line->urgent_run >= ports->policy.urgent_burst);
    return (line->urgent.depth > 0) & !is_owed ? &line->urgent : &line->data;
}

HOT void fetch_line(const struct ports *ports, u32 link) {
    __builtin_prefetch(ports->lines + link);
    __builtin_prefetch(ports->links + link);
}

HOT void fetch_head(const struct ports *ports, u32 link) {
    const u32 number = next_queue(ports, ports->lines + link)->head;
    __builtin_prefetch(ports->core->cells.all + number);
    __builtin_prefetch(ports->places + number);
    __builtin_prefetch(&ports->places[number].trimmed_bytes);
}

/* The packet is no longer in the line, and the link is free. */
INLINE void depart(struct ports *ports, u32 link, struct cell *cell, const struct place *place) {
    const struct egress *egress = &ports->egress;
    struct passage passage = {0};
    if (unlikely(!ports->links[link].per_byte))
        ports->lost_on_dead_links++;
    else if (!place->parked ||
             egress->run(egress->switches, link, cell, place, ports->lines[link].data.depth))
        passage = pass(ports, link, cell, place);
    if (unlikely(tracer_of(ports->core)))
        trace_passage(ports, link, cell, passage, place->joined,
                      place->found_depth + (place->joined < ports->core->now),
                      TRACE_DROPPED_BY_PROGRAM);
    if (place->step)
        send_escorted(ports, link, cell, place, passage);
    else
        send_on(ports, link, cell, passage);
    if (has_work(ports, link)) await_link(ports, link, ports->core->now);
}

__attribute__((noinline)) static void transmit(struct ports *ports, u32 link, struct cell *cell,
                                               const struct place *place) {
    void *const copy = copy_in(place);
    struct cell model;
    if (unlikely(copy)) model = *cell;
    depart(ports, link, cell, place);
    if (unlikely(copy)) ports->egress.finish(ports->egress.switches, link, &model, copy);
}

void serve_line(struct ports *ports, u32 link) {
    struct line *line = ports->lines + link;
    struct cell *cells = ports->core->cells.all;
    line->is_awaited = 0;
    if (unlikely(!has_work(ports, link))) return;
    struct queue *queue = next_queue(ports, line);
    const u32 number = queue->head;
    const int passes_data = queue == &line->urgent && line->data.depth;
    line->urgent_run = passes_data ? line->urgent_run + cells[number].wire_length : 0;
    count_wait(ports, link);
    queue->head = ports->places[number].behind;
    queue->depth--;
    if (queue == &line->data) {
        line->bytes -= ports->places[number].bytes;
        if (ports->buffers) vacate(ports, link, ports->places + number);
    }
    /* The next may leave too soon for the loop to see it coming. */
    fetch_head(ports, link);
    transmit(ports, link, cells + number, ports->places + number);
}

INLINE void wait_with_data(struct ports *ports, u32 index, u32 number, u32 bytes) {
    struct link *link = ports->links + index;
    struct line *line = ports->lines + index;
    count_wait(ports, index);
    append_data(ports, line, number, bytes);
    if (line->data.depth > link->peak) link->peak = earlier(line->data.depth, UINT16_MAX);
}

INLINE void wait_in_line(struct ports *ports, u32 index, u32 number, u32 bytes, int is_urgent) {
    struct line *line = ports->lines + index;
    if (!is_urgent && (ports->buffers ? admit(ports, index, ports->places + number)
                                      : line->data.depth < ports->links[index].queue)) {
        wait_with_data(ports, index, number, bytes);
    } else if (!is_urgent) {
        overflow(ports, index, number);
    } else if (has_urgent_room(ports, index)) {
        append(ports, &line->urgent, number);
    } else {
        ports->drops[index]++;
        discard(ports, index, number);
    }
}

static void make_room_for_places(struct ports *ports) {
    const u32 count = ports->core->cells.room;
    struct place *places = on_huge_pages(count * sizeof *places);
    if (ports->place_count) memcpy(places, ports->places, ports->place_count * sizeof *places);
    free(ports->places);
    ports->places = places, ports->place_count = count;
}

/* Field by field. A copy of the whole would wait for the stores that have just made it. */
INLINE struct place *set_place(struct place *to, const struct place *from) {
    to->parked = from->parked, to->joined = from->joined, to->input = from->input;
    to->step = from->step, to->arrives_as = from->arrives_as, to->bytes = from->bytes;
    to->found_depth = from->found_depth, to->trimmed_bytes = from->trimmed_bytes;
    return to;
}

HOT u32 give_place(struct ports *ports, const struct cell *cell, struct place place) {
    const u32 number = number_of(&ports->core->cells, cell);
    if (unlikely(number >= ports->place_count)) make_room_for_places(ports);
    set_place(ports->places + number, &place);
    return number;
}

HOT void join_line(struct ports *ports, u32 index, struct cell *cell, struct place place,
                   int is_from_egress) {
    const struct core *core = ports->core;
    const struct link *link = ports->links + index;
    const struct line *line = ports->lines + index;
    const u32 urgent = IS_URGENT | (ports->policy.urges_probes ? IS_PROBE : 0);
    const int is_urgent = ports->policy.has_urgent_queue && cell->handling & urgent;
    const int must_wait =
        line->is_awaited || link->free_at > core->now || (line->is_paused && !is_urgent);
    place.joined = core->now;
    place.found_depth = earlier(line->data.depth, UINT16_MAX);
    if (link->per_byte && !must_wait && !is_from_egress) {
        struct place at_once;
        transmit(ports, index, cell, set_place(&at_once, &place));
        return;
    }
    const u32 number = give_place(ports, cell, place);
    if (!link->per_byte) {
        ports->lost_on_dead_links++;
        discard(ports, index, number);
        return;
    }
    wait_in_line(ports, index, number, place.bytes, is_urgent);
    if (!line->is_awaited && has_work(ports, index))
        await_link(ports, index, core->now + COPYING_TIME * is_from_egress);
}

void move_to_line(struct ports *ports, u32 link, struct cell *cell) {
    const u32 number = number_of(&ports->core->cells, cell);
    ports->places[number].joined = ports->core->now;
    ports->places[number].found_depth = earlier(ports->lines[link].data.depth, UINT16_MAX);
    wait_with_data(ports, link, number, ports->places[number].bytes);
    restart_line(ports, link);
}

void free_parked(const struct ports *ports, struct queue queue) {
    for (; queue.depth--; queue.head = ports->places[queue.head].behind)
        free(copy_in(ports->places + queue.head));
}

void free_lines(struct ports *ports) {
    for (u32 n = 0; ports->lines && n < ports->link_count; n++) {
        if (!is_ours(ports->core, node_before(ports, n))) continue;
        free_parked(ports, ports->lines[n].data);
        free_parked(ports, ports->lines[n].urgent);
    }
    free(ports->places);
}
