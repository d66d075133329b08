/* What crosses a link between two shards. A packet is copied, so that each pool has one owner. */
#include "port/ports.h"

#define WITH_CELL (1 << REACHES_SWITCH | 1 << REACHES_HOST)
#define CELLS_AHEAD 8

static void widen_mail(const struct ports *ports, struct mail *mail) {
    mail->room = 2 * mail->room + 64;
    struct cell *cells = aligned_zeroed(mail->room * sizeof *cells);
    if (mail->count) memcpy(cells, mail->cells, mail->count * sizeof *cells);
    free(mail->cells);
    mail->cells = cells;
    mail->events = resized(mail->events, mail->room * sizeof *mail->events);
    if (ports->buffer_policy.records_hops)
        mail->telemetry = resized(mail->telemetry, mail->room * sizeof *mail->telemetry);
}

INLINE struct mail *mail_event(struct ports *ports, u32 shard, struct event event) {
    struct mail *mail = ports->outbox + shard;
    if (unlikely(mail->count == mail->room)) widen_mail(ports, mail);
    mail->events[mail->count++] = event;
    ports->first_mail = earlier(ports->first_mail, event.time);
    return mail;
}

void send_event(struct ports *ports, u32 node, struct event event) {
    if (is_ours(ports->core, node))
        schedule(ports->core, event);
    else
        mail_event(ports, shard_of(ports->core, node), event);
}

void mail_packet(struct ports *ports, u32 shard, struct event event, struct cell *cell) {
    struct mail *mail = mail_event(ports, shard, event);
    mail->cells[mail->count - 1] = *cell;
    if (unlikely(mail->telemetry))
        mail->telemetry[mail->count - 1] = *telemetry_of(ports, subject_of(event));
    free_cell(&ports->core->cells, cell);
}

void open_mail(struct ports *ports, struct mail *mail) {
    struct core *core = ports->core;
    const struct mail got = *mail;
    if (!got.count) return;
    for (u32 n = 0; n < got.count; n++) {
        struct event event = got.events[n];
        fetch_lines(got.cells + earlier(n + CELLS_AHEAD, got.count), 2);
        if (likely(is_among(event, WITH_CELL))) {
            struct cell *cell = new_cell(&core->cells);
            *cell = got.cells[n];
            event = new_event(event.time, kind_of(event), number_of(&core->cells, cell),
                              detail_of(event), outage_of(event));
            if (unlikely(got.telemetry)) *telemetry_of(ports, subject_of(event)) = got.telemetry[n];
        }
        schedule(core, event);
    }
    mail->count = 0;
}

void free_mail(struct mail *mail) { free(mail->events), free(mail->cells), free(mail->telemetry); }
