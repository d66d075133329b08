/* ECN marks by the length of a port's queue, which is the kernel's unless the switch has one. */
#pragma once
#include <linux/sockios.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define ETHERNET_BYTES 14
#define IPV4_BYTES 20
#define IPV6_BYTES 40

static uint32_t folded(uint32_t sum) { return (sum & 0xffff) + (sum >> 16); }

static uint32_t two_bytes(const uint8_t *at) { return at[0] << 8 | at[1]; }

/* Behind headers that a program has added, it is the first IPv4 header whose checksum is right, or
 * the first IPv6 header whose length reaches the frame's end. */
static uint8_t *ip_header(const struct packet *packet) {
    const uint32_t length = packet->length < 128 ? packet->length : 128;
    uint8_t *ip = packet->data + ETHERNET_BYTES;
    if (length < ETHERNET_BYTES + IPV4_BYTES) return 0;
    if (two_bytes(ip - 2) == 0x0800 || two_bytes(ip - 2) == 0x86dd) return ip;
    for (; ip + IPV4_BYTES <= packet->data + length; ip++) {
        uint32_t sum = 0;
        for (int at = 0; *ip == 0x45 && at < IPV4_BYTES; at += 2) sum += two_bytes(ip + at);
        if (folded(folded(sum)) == 0xffff) return ip;
        const uint8_t *end = packet->data + packet->length;
        if (*ip >> 4 == 6 && end - ip == IPV6_BYTES + two_bytes(ip + 4)) return ip;
    }
    return 0;
}

/* The checksum follows as in RFC 1624. */
static void mark_congested(struct packet *packet) {
    uint8_t *ip = ip_header(packet);
    if (ip && *ip >> 4 == 6) ip[1] |= ip[1] & 0x30 ? 0x30 : 0;
    if (!ip || *ip >> 4 != 4 || !(ip[1] & 3)) return;
    const uint32_t sum = (uint16_t)~two_bytes(ip + 10) + (3 - (ip[1] & 3));
    const uint16_t checksum = ~folded(sum);
    ip[1] |= 3;
    ip[10] = checksum >> 8, ip[11] = checksum;
}

/* What the kernel has taken from us and the interface has yet to send. A queue that is reset drops
 * its packets uncounted, so the two counts are matched whenever it is empty. */
static uint64_t kernel_queue_depth(struct output *output) {
    char text[24] = "";
    int queued_bytes = 0;
    ioctl(output->fd, SIOCOUTQ, &queued_bytes);
    if (pread(output->sent_count_fd, text, sizeof text - 1, 0) <= 0) return 0;
    const uint64_t sent = strtoull(text, 0, 10);
    if (!queued_bytes || sent > output->taken) output->taken = sent;
    return output->taken - sent;
}
