/* The packet loop: takes a batch from the ring, runs each packet through its switch's pipeline
 * where it lies, and sends the batch with one system call per output port. */
#define _GNU_SOURCE
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include "packet.h"
#include "forwarder.h"
#include "ecn.h"
#include "port_queues.h"
#include "ring.h"

#define BATCH 256

struct worker {
    struct ring ring;
    struct input *inputs;
    uint32_t input_count;
    int ring_fd, wake_fd, stopping;
    struct port_queue *busy;
    pthread_mutex_t lock;
    pthread_t thread;
};

struct departure {
    struct iovec bytes;
    int fd;
};

static uint64_t nanoseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}

static uint64_t microseconds(clockid_t clock) { return nanoseconds(clock) / 1000; }

static void record(int pcap_fd, const struct packet *packet) {
    if (!pcap_fd) return;
    uint64_t now = microseconds(CLOCK_REALTIME);
    uint32_t header[] = {now / 1000000, now % 1000000, packet->length, packet->length};
    struct iovec parts[] = {{header, sizeof header}, {packet->data, packet->length}};
    (void)!writev(pcap_fd, parts, 2);
}

static void send_all(struct departure *departures, int count) {
    struct mmsghdr messages[BATCH];
    for (int first = 0; first < count; first++) {
        int fd = departures[first].fd, gathered = 0;
        for (int i = first; fd && i < count; i++) {
            if (departures[i].fd != fd) continue;
            messages[gathered++].msg_hdr =
                (struct msghdr){.msg_iov = &departures[i].bytes, .msg_iovlen = 1};
            departures[i].fd = 0;
        }
        /* The call stops at a packet that a full queue drops: go on after that one. */
        for (int done = 0; done < gathered; done++) {
            int sent = sendmmsg(fd, messages + done, gathered - done, MSG_DONTWAIT);
            if (sent > 0) done += sent;
        }
    }
}

/* Returns 1 if it has filled in `departure`. A port that marks needs to know each packet's fate, so
 * it sends at once. */
static int depart(struct node *node, struct packet *packet, struct departure *departure) {
    if (packet->port >= PORT_NUMBERS || !node->ports[packet->port].fd) return 0;
    struct output *output = node->ports + packet->port;
    if (packet->length < packet->wire_length && !output->is_cpu) return 0;
    if (output->sent_count_fd) {
        const uint64_t depth = packet->stage == PARKED ? ((struct parked *)packet)->enq_depth
                                                       : kernel_queue_depth(output);
        if (depth >= node->mark_depth) mark_congested(packet);
    }
    record(output->pcap_out_fd, packet);
    if (output->sent_count_fd) {
        output->taken += send(output->fd, packet->data, packet->length, MSG_DONTWAIT) > 0;
        return 0;
    }
    *departure = (struct departure){{packet->data, packet->length}, output->fd};
    return 1;
}

/* Adds the packet to `departures` if it leaves, and returns their new count. Copies leave at once,
 * after all that came before them. */
static int forward(struct worker *worker, struct node *node, struct packet *packet,
                   struct departure *departures, int count) {
    record(node->ports[packet->port].pcap_in_fd, packet);
    packet->stage = node->has_queues ? ARRIVING : WHOLE;
    if (node->pipeline && node->process(node->pipeline, packet))
        count += depart(node, packet, departures + count);
    for (struct packet *copy = packet->more, *next; copy; copy = next) {
        next = copy->more;
        if (copy->stage == PARKED) {
            enqueue(&worker->busy, node, (struct parked *)copy, nanoseconds(CLOCK_MONOTONIC));
            continue;
        }
        send_all(departures, count);
        send_all(departures, depart(node, copy, departures));
        free(copy);
        count = 0;
    }
    return count;
}

/* Sends each packet whose turn has come, and returns when the next one's will. */
static uint64_t serve_queues(struct worker *worker) {
    struct port_queue *queue;
    struct departure departure;
    uint64_t due;
    for (struct parked *parked;
         (parked = dequeue(&worker->busy, nanoseconds(CLOCK_MONOTONIC), &queue, &due));
         free(parked)) {
        struct node *node = queue->node;
        parked->packet.more = 0;
        if (node->process(node->pipeline, &parked->packet)) {
            occupy_link(queue, parked);
            send_all(&departure, depart(node, &parked->packet, &departure));
        }
        for (struct packet *copy = parked->packet.more, *next; copy; copy = next) {
            next = copy->more;
            enqueue(&worker->busy, node, (struct parked *)copy, nanoseconds(CLOCK_MONOTONIC));
        }
    }
    return due;
}

/* The kernel takes a VLAN tag out of the frame before we see it. */
static void restore_vlan_tag(const struct tpacket2_hdr *frame, struct packet *packet) {
    if (!(frame->tp_status & TP_STATUS_VLAN_VALID) || packet->length < 12) return;
    uint16_t type = frame->tp_status & TP_STATUS_VLAN_TPID_VALID ? frame->tp_vlan_tpid : 0x8100;
    uint8_t tag[] = {type >> 8, type, frame->tp_vlan_tci >> 8, frame->tp_vlan_tci};
    packet->data = memmove(packet->data - 4, packet->data, 12);
    memcpy(packet->data + 12, tag, 4);
    packet->length += 4, packet->wire_length += 4;
}

static void forward_batch(struct worker *worker) {
    struct departure departures[BATCH];
    struct tpacket2_hdr *frame;
    uint32_t taken = 0, leaving = 0;
    uint64_t now = microseconds(CLOCK_MONOTONIC);
    pthread_mutex_lock(&worker->lock);
    for (; taken < BATCH && (frame = ring_peek(&worker->ring, taken)); taken++) {
        uint32_t interface = frame_interface(frame), length = frame->tp_len;
        if (interface >= worker->input_count || !worker->inputs[interface].node) continue;
        /* The program sees the start of a frame that the ring has no room for, and can count it. */
        const uint32_t room = worker->ring.frame_bytes - TAILROOM - frame->tp_mac;
        struct input *input = worker->inputs + interface;
        struct packet packet = {frame_data(frame), length < room ? length : room, length,
                                input->port, now};
        restore_vlan_tag(frame, &packet);
        leaving = forward(worker, input->node, &packet, departures, leaving);
        if (input->node->has_queues) serve_queues(worker);
    }
    pthread_mutex_unlock(&worker->lock);
    send_all(departures, leaving);
    ring_release(&worker->ring, taken);
}

static void *run(void *argument) {
    struct worker *worker = argument;
    struct pollfd waits[] = {{worker->ring_fd, POLLIN, 0}, {worker->wake_fd, POLLIN, 0}};
    while (!__atomic_load_n(&worker->stopping, __ATOMIC_RELAXED)) {
        if (ring_peek(&worker->ring, 0)) forward_batch(worker);
        pthread_mutex_lock(&worker->lock);
        const uint64_t due = serve_queues(worker), now = nanoseconds(CLOCK_MONOTONIC);
        pthread_mutex_unlock(&worker->lock);
        if (due <= now || ring_peek(&worker->ring, 0)) continue;
        const struct timespec wait = {(due - now) / 1000000000, (due - now) % 1000000000};
        if (ppoll(waits, 2, due == NO_TIME ? 0 : &wait, 0) > 0 && waits[1].revents)
            eventfd_read(worker->wake_fd, &(eventfd_t){0});
    }
    return 0;
}

struct worker *worker_start(int ring_fd, void *frames, uint32_t frame_bytes, uint32_t frame_count,
                            struct input *inputs, uint32_t input_count) {
    struct worker *worker = malloc(sizeof *worker);
    if (!worker) return 0;
    *worker = (struct worker){.ring = {frames, frame_bytes, frame_count, 0},
                              .inputs = inputs,
                              .input_count = input_count,
                              .ring_fd = ring_fd,
                              .wake_fd = eventfd(0, EFD_CLOEXEC),
                              .lock = PTHREAD_MUTEX_INITIALIZER};
    if (worker->wake_fd >= 0 && !pthread_create(&worker->thread, 0, run, worker)) return worker;
    close(worker->wake_fd);
    free(worker);
    return 0;
}

void worker_stop(struct worker *worker) {
    __atomic_store_n(&worker->stopping, 1, __ATOMIC_RELAXED);
    eventfd_write(worker->wake_fd, 1);
    pthread_join(worker->thread, 0);
    close(worker->wake_fd);
    free(worker);
}

void worker_set_inputs(struct worker *worker, struct input *inputs, uint32_t input_count) {
    pthread_mutex_lock(&worker->lock);
    worker->inputs = inputs;
    worker->input_count = input_count;
    pthread_mutex_unlock(&worker->lock);
}

void worker_attach(struct worker *worker, struct node *node, process_function process,
                   struct pipeline *pipeline) {
    pthread_mutex_lock(&worker->lock);
    empty_queues(&worker->busy, node);
    node->process = process;
    node->pipeline = pipeline;
    pthread_mutex_unlock(&worker->lock);
}

void worker_inject(struct worker *worker, struct node *node, uint32_t port, const char *data,
                   uint32_t length) {
    uint8_t *buffer = calloc(1, HEADROOM + length + TAILROOM);
    if (!buffer) return;
    struct departure departure;
    struct packet packet = {memcpy(buffer + HEADROOM, data, length), length, length, port,
                            microseconds(CLOCK_MONOTONIC)};
    pthread_mutex_lock(&worker->lock);
    int leaving = forward(worker, node, &packet, &departure, 0);
    if (worker->busy) eventfd_write(worker->wake_fd, 1);
    pthread_mutex_unlock(&worker->lock);
    send_all(&departure, leaving);
    free(buffer);
}

void worker_set_queue(struct worker *worker, struct node *node, uint32_t port, double per_byte,
                      uint32_t limit) {
    pthread_mutex_lock(&worker->lock);
    node->ports[port].queue.per_byte = per_byte;
    node->ports[port].queue.limit = limit;
    node->has_queues = 0;
    for (int n = 0; n < PORT_NUMBERS; n++) node->has_queues |= node->ports[n].queue.per_byte > 0;
    pthread_mutex_unlock(&worker->lock);
}
