// Dahu's congestion feedback (section 7), around the shared program.
//
//   previous hop                          this switch
//   deroutes a packet, and sets its bit ---> has no room on its shortest paths to that prefix
//   pauses that prefix's detours to it <---- sends the packet's first 60 bytes back
//
// It is a program of its own so that no other scheme pays for the cloning.
#include <core.p4>
#include <v1model.p4>

#include "shared/sizes.p4"
#include "shared/headers.p4"
#include "shared/metadata.p4"
#include "v1model/externs.p4"
#include "shared/rows.p4"
#include "v1model/port_groups.p4"

// Beside the derouting count. Each hop writes a new source address, and so clears it.
#define DEROUTED hdr.ethernet.src[4:4]
#define NOW standard_metadata.ingress_global_timestamp

const bit<16> ETHERTYPE_FEEDBACK = 0x88b6;
const bit<32> FEEDBACK_BYTES = 60;
const bit<32> INGRESS_CLONE = 1;  // an instance_type

// Indexes `feedback_counter`.
enum bit<32> Feedback { SENT = 0, HEARD = 1, OBEYED = 2 }
@name(".feedback_counter") COUNTER(feedback_counter, 3);

// A cell for each rack and port. A rack's cells start at its `first_cell`.
@name(".paused_until") register<bit<48>>(65536) paused_until;

// A packet whose detour is paused falls back to a shortest path.
control ObeyFeedback(in headers_t hdr, inout metadata_t meta, in bit<48> now) {
    DrawAllowedPort() draw_shortest_port;
    bit<48> until = 0;

    @name(".read_pause")
    action read_pause(bit<32> first_cell) {
        paused_until.read(until, first_cell + (bit<32>) meta.port - 1);
    }

    @name(".pauses")
    table pauses {
        key = { hdr.ipv4.dst : lpm @name("dst"); }
        actions = { read_pause; }
        size = ROUTES;
    }

    apply {
        if (meta.shortest & PORT_BIT(meta.port) == 0) {
            pauses.apply();
            if (now < until && meta.allowed & meta.shortest != 0) {
                feedback_counter.count((bit<32>) Feedback.OBEYED);
                meta.allowed = meta.allowed & meta.shortest;
                draw_shortest_port.apply(meta);
            }
        }
    }
}

#define TAKE_PORT_FROM_GROUP             \
    ChooseInGroup.apply(meta);           \
    ObeyFeedback.apply(hdr, meta, NOW);  \
    CountInGroup.apply(meta)
#define ADMITS_BY_ITSELF
#include "flowloom.p4"

parser ParseWithFeedback(packet_in packet, out headers_t hdr, inout metadata_t meta,
                         inout standard_metadata_t standard_metadata) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_FEEDBACK: feedback;
            RACK_ETHERTYPES;
            default: accept;
        }
    }

    state feedback {
        transition select(packet.lookahead<bit<4>>()) {
            6: ipv6;
            default: feedback_on_ipv4;
        }
    }

    state feedback_on_ipv4 {
        packet.extract(hdr.ipv4);
        transition accept;
    }

#include "v1model/ipv4_states.p4"
#include "rack/states.p4"
}

control ForwardWithFeedback(inout headers_t hdr, inout metadata_t meta,
                            inout standard_metadata_t standard_metadata) {
    bit<32> cell = 0;
    bit<48> pause = 0;
    bit<1> is_full = 0;

    // `full` says that the shortest paths alone have too little room.
    @name(".to_prefix")
    action to_prefix(bit<32> first_cell, bit<48> microseconds, bit<1> full) {
        cell = first_cell + (bit<32>) meta.ingress_port - 1;
        pause = microseconds;
        is_full = full;
    }

    @name(".prefixes")
    table prefixes {
        key = { hdr.ipv4.dst : lpm @name("dst"); }
        actions = { to_prefix; }
        size = ROUTES;
    }

    apply {
        Admit.apply(hdr, meta, standard_metadata);
        EnterRack.apply(hdr, meta);
        Settings.apply(hdr, meta);
        prefixes.apply();
        if (hdr.ethernet.ether_type == ETHERTYPE_FEEDBACK && hdr.ipv4.isValid() && pause != 0) {
            // It pauses only the port that it came by, so a host's can do no harm.
            paused_until.write(cell, NOW + pause);
            feedback_counter.count((bit<32>) Feedback.HEARD);
            mark_to_drop(standard_metadata);
        } else {
            bit<1> was_derouted = DEROUTED;
            if (hdr.ethernet.ether_type == ETHERTYPE_FEEDBACK) {
                meta.drop_reason = DropReason.NOT_IPV4;  // it is about no known prefix
            }
            Forward.apply(hdr, meta, standard_metadata);
            if (meta.drop_reason == DropReason.NONE) {
                port_t next_hop = meta.lag == NO_PORT ? meta.port : meta.lag;
                if (meta.has_group == 1 && meta.shortest & PORT_BIT(next_hop) == 0) {
                    DEROUTED = 1;
                }
                if (is_full == 1 && was_derouted == 1 && meta.from_host == 0) {
                    // Each port has a clone session of its own number. In a LAG, this one is up.
                    clone(CloneType.I2E, (bit<32>) standard_metadata.ingress_port);
                    feedback_counter.count((bit<32>) Feedback.SENT);
                }
            }
        }
    }
}

control SendFeedback(inout headers_t hdr, inout metadata_t meta,
                     inout standard_metadata_t standard_metadata) {
    apply {
        if (standard_metadata.instance_type == INGRESS_CLONE) {
            bit<48> previous_hop = hdr.ethernet.src & ~48w0xff;
            hdr.ethernet.src = hdr.ethernet.dst;
            hdr.ethernet.dst = previous_hop;
            hdr.ethernet.ether_type = ETHERTYPE_FEEDBACK;
            truncate(FEEDBACK_BYTES);
        }
    }
}

V1Switch(ParseWithFeedback(), VerifyIpv4(), ForwardWithFeedback(), SendFeedback(), UpdateIpv4(),
         Deparse()) main;
