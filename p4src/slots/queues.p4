// Queues that a program picks, holds and releases. Only the packet engine has them.
//
// A switch has QUEUES of them. A packet that picks a held queue waits in it, and keeps its room in
// the switch's buffer. When the queue is released, or its time runs out, its packets go on to their
// ports in order. A queue that is not held delays nothing.
//
// Call these in ingress. Each takes effect once for a packet, in the order hold, pick, release.
#ifndef FLOWLOOM_SLOTS_QUEUES_P4_
#define FLOWLOOM_SLOTS_QUEUES_P4_

#define QUEUES 65536
typedef bit<16> queue_t;

// v1model has no such calls, so the switch reads and clears this after each packet's ingress.
@name(".queue_orders") register<bit<32>>(4) queue_orders;

action pick_queue(in queue_t queue) {
    queue_orders.write(0, (bit<32>) queue + 1);
}

// From now, whatever was asked before. Nothing is held for ever, so a lost packet blocks nothing.
action hold_queue(in queue_t queue, in bit<32> microseconds) {
    queue_orders.write(1, (bit<32>) queue + 1);
    queue_orders.write(2, microseconds);
}

action release_queue(in queue_t queue) {
    queue_orders.write(3, (bit<32>) queue + 1);
}

#endif
