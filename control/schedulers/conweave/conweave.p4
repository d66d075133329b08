// ConWeave (section 3). The source leaf moves a flow whose path is slow, at most once in an epoch.
// The destination leaf holds the new path's packets until the old path's last one has come.
//
//   first ... tail   ----- old path ----->  reply to each of the two
//        phase 1 ... ----- new path ----->  held until the tail, or until it is overdue
//
// Flows between two leaves that share a cell are moved and ordered as one.
header conweave_t {
    bit<12> path;
    bit<4> epoch;
    bit<16> dice;  // the path as a fraction, of which each hop uses up the leading digit
    bit<16> sent;  // in phase 1, when the tail was
    bit<1> phase;
    bit<1> is_first;
    bit<1> is_tail;
    bit<5> unused;
}

header reply_t {
    bit<16> to_leaf;
    bit<16> from_leaf;
    bit<16> cell;  // at the source leaf
    bit<12> path;
    bit<4> epoch;
    bit<1> to_first;
    bit<1> to_tail;
    bit<1> is_congested;
    bit<5> unused;
}

struct conweave_metadata_t {
    bit<16> next_hops;
    @field_list(1) bit<16> source_leaf;
    @field_list(1) bit<16> own_leaf;
    @field_list(1) bit<16> source_cell;
}

#define SCHEME_HEADER conweave_t
#define PROBE_HEADER reply_t
#define SCHEME_METADATA conweave_metadata_t
#include "slots/types.p4"
#include "slots/queues.p4"

#define BANS (1 << 18)
#define BAN(leaf, path) (((bit<32>) (leaf) * 4099 + (bit<32>) (path)) & (BANS - 1))
#define ROCE_ACKNOWLEDGE 0x11
#define TCP_ACK_BYTES 52

// A flow's state is one word at each end, with the fields that the controls name.
register<bit<128>>(QUEUES) sending;
register<bit<128>>(QUEUES) receiving;
register<bit<32>>(BANS) banned_until;

#define IS_USED state[0:0]
#define EPOCH state[4:1]
#define PHASE state[5:5]
#define TAIL_SENT state[31:16]
// At the source.
#define AWAITS_REPLY state[6:6]
#define IS_SETTLED state[7:7]
#define PATH state[43:32]
#define LAST_SEEN state[95:64]
#define LATE_FROM state[127:96]
// At the destination.
#define HAS_OLD state[6:6]
#define IS_HOLDING state[7:7]
#define OLD_SENT state[47:32]
#define OLD_ARRIVED state[95:64]
#define HELD_UNTIL state[127:96]

#define IS_PAST(time) ((NOW - (time))[31:31] == 0)

// Section 3.2.2: one of two random paths, if it is not banned; failing that, `path` stays.
control DrawPath(in bit<16> leaf, in bit<12> last_path, in bit<32> ban, in bit<32> now,
                 inout bit<12> path) {
    action consider() {
        bit<12> drawn;
        bit<32> until;
        random(drawn, 0, last_path);
        banned_until.read(until, BAN(leaf, drawn));
        path = until - now - 1 < ban ? path : drawn;
    }

    apply {
        consider();
        consider();
    }
}

control Arrive(SLOT) {
    // Times are in microseconds.
    bit<16> leaf = 0;
    queue_t cell = 0;
    bit<12> last_path = 0;
    bit<16> stride = 0;
    bit<32> patience = 0;
    bit<32> idle = 0;
    bit<32> ban = 0;
    bit<32> margin = 0;
    bit<32> wait = 0;
    bit<128> state = 0;
    DrawPath() draw_path;

    action pass_on(bit<16> next_hops) {
        mine.next_hops = next_hops;
    }

    action send_to(bit<16> next_hops, bit<16> number, queue_t first_cell, queue_t cell_mask,
                   bit<12> highest_path, bit<16> path_stride, bit<32> reply_time,
                   bit<32> idle_time, bit<32> ban_time) {
        pass_on(next_hops);
        leaf = number;
        cell = first_cell | (queue_t) meta.slot & cell_mask;
        last_path = highest_path;
        stride = path_stride;
        patience = reply_time;
        idle = idle_time;
        ban = ban_time;
    }

    // The other leaves.
    table destinations {
        key = { hdr.ipv4.dst : lpm @name("address"); }
        actions = { pass_on; send_to; }
        size = RACKS;
    }

    action receive_from(bit<16> number, bit<16> own_number, queue_t first_cell,
                        queue_t own_first_cell, queue_t cell_mask, bit<32> margin_time,
                        bit<32> wait_time) {
        mine.source_leaf = number;
        mine.own_leaf = own_number;
        mine.source_cell = own_first_cell | (queue_t) meta.slot & cell_mask;
        cell = first_cell | (queue_t) meta.slot & cell_mask;
        margin = margin_time;
        wait = wait_time;
    }

    table sources {
        key = { hdr.ipv4.src : lpm @name("address"); }
        actions = { receive_from; }
        size = RACKS;
    }

    action open_epoch() {
        hdr.scheme.is_first = 1;
        EPOCH = EPOCH + 1;
        LATE_FROM = NOW + patience + 1;
        PHASE = 0;
        AWAITS_REPLY = 1;
        IS_SETTLED = 0;
    }

    action hold_until(bit<32> time) {
        HELD_UNTIL = time;
        IS_HOLDING = 1;
        hold_queue(cell, IS_PAST(time) ? 32w0 : time - NOW);
    }

    apply {
        bool is_ack = hdr.bth.isValid() && hdr.bth.opcode == ROCE_ACKNOWLEDGE ||
                      hdr.tcp.isValid() && hdr.ipv4.total_length <= TCP_ACK_BYTES;
        if (is_ack || meta.from_host == 0 && !hdr.scheme.isValid()) {
            return;
        }
        bool is_far = destinations.apply().hit;
        if (is_far && meta.from_host == 1) {
            // Section 3.2: the source leaf.
            sending.read(state, (bit<32>) cell);
            hdr.scheme.setValid();
            hdr.scheme = { PATH, 0, 0, 0, 0, 0, 0, 0 };
            bool was_idle = IS_USED == 0 || NOW - LAST_SEEN > idle;
            if (was_idle || IS_SETTLED == 1) {
                open_epoch();
            } else if (AWAITS_REPLY == 1 && IS_PAST(LATE_FROM)) {
                hdr.scheme.is_tail = 1;
                AWAITS_REPLY = 0;
                TAIL_SENT = (bit<16>) NOW;
            }
            if (was_idle || hdr.scheme.is_tail == 1) {
                bit<12> path = PATH;
                if (was_idle) {
                    random(path, 0, last_path);
                }
                draw_path.apply(leaf, last_path, ban, NOW, path);
                PATH = path;
            }
            hdr.scheme.path = hdr.scheme.is_tail == 1 ? hdr.scheme.path : PATH;
            hdr.scheme.dice = (bit<16>) hdr.scheme.path * stride + (stride >> 1);
            hdr.scheme.epoch = EPOCH;
            hdr.scheme.phase = PHASE;
            hdr.scheme.sent = PHASE == 1 ? TAIL_SENT : (bit<16>) NOW;
            PHASE = PHASE | hdr.scheme.is_tail;
            IS_USED = 1;
            LAST_SEEN = NOW;
            sending.write((bit<32>) cell, state);
        } else if (!is_far && hdr.scheme.isValid() && sources.apply().hit) {
            // Section 3.3: the destination leaf. PHASE is 1 once phase 1 need no longer wait.
            receiving.read(state, (bit<32>) cell);
            bit<4> age = EPOCH - hdr.scheme.epoch;
            if (IS_USED == 1 && age != 0 && age <= 2) {
                return;
            }
            if (IS_HOLDING == 1 && IS_PAST(HELD_UNTIL)) {
                IS_HOLDING = 0;
                PHASE = 1;
            }
            if (IS_USED == 0 || age != 0) {
                if (IS_HOLDING == 1) {
                    pick_queue(cell);
                    release_queue(cell);
                }
                state = 1;
                EPOCH = hdr.scheme.epoch;
            }
            bool is_early = hdr.scheme.phase == 1 && PHASE == 0;
            if (hdr.scheme.phase == 0) {
                HAS_OLD = 1;
                OLD_SENT = hdr.scheme.sent;
                OLD_ARRIVED = NOW;
            } else {
                TAIL_SENT = hdr.scheme.sent;
            }
            if (hdr.scheme.is_tail == 1) {
                if (IS_HOLDING == 1) {
                    release_queue(cell);
                }
                IS_HOLDING = 0;
                PHASE = 1;
            } else if (is_early ? IS_HOLDING == 0 : IS_HOLDING == 1) {
                // The tail should take as long as the last old packet did.
                bit<32> due = OLD_ARRIVED + (bit<32>) (TAIL_SENT - OLD_SENT);
                hold_until((HAS_OLD == 1 ? due : NOW + wait) + margin);
            }
            if (is_early) {
                pick_queue(cell);
            }
            receiving.write((bit<32>) cell, state);
            if (hdr.scheme.is_first == 1 || hdr.scheme.is_tail == 1 || hdr.ipv4.ecn == 3) {
                clone_preserving_field_list(CloneType.I2E, (bit<32>) standard.ingress_port, 1);
            }
        }
    }
}

control FollowPath(SLOT) {
    apply {
        if (hdr.scheme.isValid() && mine.next_hops != 0) {
            DrawPort.apply(meta.allowed, hdr.scheme.dice, meta.port);
            hdr.scheme.dice = hdr.scheme.dice * mine.next_hops;
        }
    }
}

// The clone goes back by the port that its packet came by.
control MakeReply(SLOT) {
    apply {
        hdr.probe.setValid();
        hdr.probe = { mine.source_leaf, mine.own_leaf, mine.source_cell, hdr.scheme.path,
                      hdr.scheme.epoch, hdr.scheme.is_first, hdr.scheme.is_tail,
                      (bit<1>) (hdr.ipv4.ecn == 3), 0 };
        hdr.ethernet.ether_type = ETHERTYPE_PROBE;
        hdr.scheme.setInvalid();
        hdr.ipv4.setInvalid();
        truncate(60);
    }
}

control ReceiveReply(SLOT) {
    bitmap_t ports = 0;

    action pass_reply_on(bitmap_t toward_leaf) {
        ports = toward_leaf;
    }

    action take_reply(bit<32> ban_time) {
        bit<32> until;
        banned_until.read(until, BAN(hdr.probe.from_leaf, hdr.probe.path));
        until = hdr.probe.is_congested == 1 ? NOW + ban_time : until;
        banned_until.write(BAN(hdr.probe.from_leaf, hdr.probe.path), until);
    }

    table replies {
        key = { hdr.probe.to_leaf : exact @name("leaf"); }
        actions = { pass_reply_on; take_reply; }
        size = RACKS;
    }

    apply {
        switch (replies.apply().action_run) {
            pass_reply_on: {
                DrawPort.apply(ports, hdr.probe.cell * 0x9e37, meta.port);
                if (meta.port != NO_PORT) {
                    standard.egress_spec = (bit<9>) meta.port;
                }
            }
            take_reply: {
                bit<128> state;
                sending.read(state, (bit<32>) hdr.probe.cell);
                bool is_timely = hdr.probe.to_first == 1 && PHASE == 0 && !IS_PAST(LATE_FROM);
                if (hdr.probe.epoch == EPOCH && (is_timely || hdr.probe.to_tail == 1)) {
                    IS_SETTLED = 1;
                    AWAITS_REPLY = 0;
                    sending.write((bit<32>) hdr.probe.cell, state);
                }
            }
        }
    }
}

#define ARRIVE Arrive
#define CHOOSE_PORT FollowPath
#define COPY MakeReply
#define RECEIVE_PROBE ReceiveReply
#include "slots/pipeline.p4"
