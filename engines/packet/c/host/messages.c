/* What has arrived of each message. */
#include "host/hosts.h"

void begin_delivery(struct hosts *hosts, u32 index) {
    struct message *message = hosts->messages + index;
    message->undelivered = hosts->work->flows[index].size ?: INT64_MAX;
    message->delivered_at = hosts->core->now;
    hosts->under_way[message->place = hosts->under_way_count++] = index;
}

static void report_message(struct hosts *hosts, u32 index) {
    const struct message *message = hosts->messages + index;
    struct flow_outcome *outcome = hosts->work->outcomes + index;
    const u64 stall = hosts->core->now - message->delivered_at;
    outcome->longest_stall = later(stall, message->longest_stall) / SECOND;
    outcome->delivered = message->delivered;
}

static void end_delivery(struct hosts *hosts, u32 index) {
    const u32 last = hosts->under_way[--hosts->under_way_count];
    hosts->under_way[hosts->messages[last].place = hosts->messages[index].place] = last;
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

void report_messages(struct hosts *hosts) {
    for (u32 n = 0; n < hosts->under_way_count; n++) report_message(hosts, hosts->under_way[n]);
}
