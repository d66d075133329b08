/* Holds every frame for a fixed time, then sends it out of its interface's partner. The delay is
 * the same for all, so frames simply wait in the receive ring. */
#define _GNU_SOURCE
#include <poll.h>
#include <sys/socket.h>
#include <time.h>

#include "ring.h"
#include "delay_line.h"

#define BATCH 64
#define BILLION 1000000000ull

static uint64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now); /* the clock that stamps frames */
    return now.tv_sec * BILLION + now.tv_nsec;
}

void delay_line_run(volatile struct delay_line *line, int fd, void *frames, uint32_t frame_bytes,
                    uint32_t frame_count, const int *partners, uint32_t partner_count) {
    struct ring ring = {frames, frame_bytes, frame_count, 0};
    struct mmsghdr messages[BATCH];
    struct iovec bytes[BATCH];
    struct sockaddr_ll targets[BATCH];
    for (;;) {
        struct tpacket2_hdr *frame;
        uint64_t now = nanoseconds(), wait = 0;
        int taken = 0, leaving = 0;
        for (; taken < BATCH && (frame = ring_peek(&ring, taken)); taken++) {
            uint64_t due = frame->tp_sec * BILLION + frame->tp_nsec + line->delay_ns;
            /* A frame from the future means that the clock was set back. */
            if (due > now && due - now <= line->delay_ns + BILLION / 100) {
                wait = due - now;
                break;
            }
            uint32_t interface = frame_interface(frame);
            if (interface >= partner_count || !partners[interface]) continue;
            line->frames++;
            line->late_frames += now > due + line->late_ns;
            bytes[leaving] = (struct iovec){frame_data(frame), frame->tp_snaplen};
            targets[leaving] = (struct sockaddr_ll){AF_PACKET, .sll_ifindex = partners[interface]};
            messages[leaving].msg_hdr = (struct msghdr){targets + leaving, sizeof *targets,
                                                        .msg_iov = bytes + leaving, 1};
            leaving++;
        }
        /* The call stops at a frame for a link that is down: go on after that one. */
        for (int done = 0; done < leaving; done++) {
            int sent = sendmmsg(fd, messages + done, leaving - done, 0);
            if (sent > 0) done += sent;
        }
        ring_release(&ring, taken);
        if (taken) continue;
        if (wait) nanosleep(&(struct timespec){wait / BILLION, wait % BILLION}, 0);
        else poll(&(struct pollfd){fd, POLLIN, 0}, 1, -1);
    }
}
