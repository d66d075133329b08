/* What has arrived of each message. */
#include "host/hosts.h"

void begin_delivery(struct hosts *hosts, u32 index) {
    hosts->messages[index] =
        (struct message){.undelivered = hosts->work->flows[index].size ?: INT64_MAX,
                         .delivered_at = hosts->core->now};
    hosts->under_way[hosts->under_way_count++] = index;
}

static void report_message(struct hosts *hosts, u32 index) {
    const struct message *message = hosts->messages + index;
    struct flow_outcome *outcome = hosts->work->outcomes + index;
    const u64 stall = hosts->core->now - message->delivered_at;
    outcome->longest_stall = later(stall, message->longest_stall) / SECOND;
    outcome->delivered = message->delivered;
    outcome->reordered = message->reordered;
}

static void end_delivery(struct hosts *hosts, u32 index) {
    report_message(hosts, index);
    flow_arrives(hosts->work, index, hosts->core->now / SECOND);
}

HOT int deliver(struct hosts *hosts, u32 index, u32 bytes) {
    struct message *message = hosts->messages + index;
    const u64 now = hosts->core->now;
    message->longest_stall = later(message->longest_stall, now - message->delivered_at);
    hosts->delivered_at = message->delivered_at = now;
    message->delivered += bytes;
    if (likely(message->undelivered -= bytes)) return 0;
    end_delivery(hosts, index);
    return 1;
}

HOT void note_reordered(struct hosts *hosts, u32 index) {
    struct message *message = hosts->messages + index;
    message->reordered++;
    if (unlikely(!message->undelivered)) hosts->work->outcomes[index].reordered++;
}

/* Whether there is an nth, once those that have arrived are out of its place. A sink cannot take
 * its own out, since the list may be another shard's. */
static int is_under_way(struct hosts *hosts, u32 n) {
    while (n < hosts->under_way_count && !hosts->messages[hosts->under_way[n]].undelivered)
        hosts->under_way[n] = hosts->under_way[--hosts->under_way_count];
    return n < hosts->under_way_count;
}

u32 count_lasting(struct hosts *hosts, u64 time, u32 enough, u64 *looked) {
    u32 count = 0;
    for (u32 n = 0; count < enough && is_under_way(hosts, n); n++, ++*looked) {
        const u32 flow = hosts->under_way[n];
        count += hosts->work->flows[flow].size ? ticks_to_send(hosts, flow) > time
                                               : !hosts->work->is_draining;
    }
    return count;
}

void report_messages(struct hosts *hosts) {
    for (u32 n = 0; is_under_way(hosts, n); n++) report_message(hosts, hosts->under_way[n]);
}
