/* Reads a TPACKET_V2 receive ring that rings.py has opened. */
#pragma once
#include <linux/if_packet.h>
#include <stdint.h>

struct ring {
    uint8_t *frames;
    uint32_t frame_bytes, frame_count, next;
};

static inline struct tpacket2_hdr *ring_frame(const struct ring *ring, uint32_t ahead) {
    uint64_t index = (ring->next + ahead) & (ring->frame_count - 1);
    return (struct tpacket2_hdr *)(ring->frames + index * ring->frame_bytes);
}

/* The frame that many past the oldest, or null if the kernel has not filled it. */
static inline struct tpacket2_hdr *ring_peek(const struct ring *ring, uint32_t ahead) {
    struct tpacket2_hdr *frame = ring_frame(ring, ahead);
    return __atomic_load_n(&frame->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER ? frame : 0;
}

static inline void ring_release(struct ring *ring, uint32_t count) {
    for (; count; count--, ring->next++)
        __atomic_store_n(&ring_frame(ring, 0)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
}

static inline uint32_t frame_interface(const struct tpacket2_hdr *frame) {
    const uint8_t *address = (const uint8_t *)frame + TPACKET_ALIGN(sizeof *frame);
    return ((const struct sockaddr_ll *)address)->sll_ifindex;
}

static inline uint8_t *frame_data(struct tpacket2_hdr *frame) {
    return (uint8_t *)frame + frame->tp_mac;
}
