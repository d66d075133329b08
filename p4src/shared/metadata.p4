// What the controls tell each other. control/dataplane.py mirrors the enums.
#ifndef FLOWLOOM_METADATA_P4_
#define FLOWLOOM_METADATA_P4_

// Indexes the `drops` counter.
enum bit<4> DropReason {
    NONE = 0,
    NOT_IPV4 = 1,
    MALFORMED = 2,
    BAD_CHECKSUM = 3,
    TTL_EXPIRED = 4,
    NO_ROUTE = 5,
    NO_ALLOWED_PORT = 6,
    PORT_DOWN = 7,
    TOO_BIG = 8,
    WRONG_VLAN = 9,
    MULTICAST = 10,
    // These three are meant for the controller, and are drops only if they do not go to it.
    FOR_SWITCH = 11,
    NEIGHBOUR_DISCOVERY = 12,
    LLDP = 13
}
#define DROP_REASONS 16

// How a packet picks its virtual port.
enum bit<2> Selection {
    FLOW_HASH = 0,
    ROUND_ROBIN = 1,
    RANDOM = 2,
    FLOWLET = 3
}

// Which packets without a rule raise a digest.
enum bit<3> Learn {
    NOTHING = 0,
    FLOWS = 1,              // wherever the route offers a choice
    DESTINATIONS = 2,       // likewise, once per destination address
    HOST_FLOWS = 3,         // where they enter from a host
    MARKED_HOST_FLOWS = 4,  // likewise, if they carry the elephant mark
    FAST_HOST_FLOWS = 5     // likewise, once they send fast_bytes within fast_window
}

#define LOOKS_FOR_FAST_FLOW(meta) \
    (meta.learn == Learn.FAST_HOST_FLOWS && meta.from_host == 1 && meta.flow_known == 0)

// Which digest a packet raises.
enum bit<3> Report {
    NOTHING = 0,
    FLOW = 1,
    DESTINATION = 2
}

struct flow_digest_t {
    bit<32> src;
    bit<32> dst;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;
}

struct destination_digest_t {
    bit<32> dst;
}

struct metadata_t {
    // The packet. Fragments have ports 0, because only the first one carries them.
    port_t ingress_port;
    bit<1> from_host;
    bit<1> fragment;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;
    bit<32> position;  // the sequence number, or the flow's byte count
    bit<4> deroutes;
    bit<1> elephant;
#ifdef __TARGET_TOFINO__
    // What v1model's standard metadata tells.
    bool bad_checksum;
#endif

    // For rack/.
    bit<12> vlan;
    bit<12> vlan_error;  // the bits in which that differs from its port's
    bit<16> mtu;
    bit<16> room;  // the MTU less the packet's length
    bit<1> is_handed_over;  // to the controller, for which it was meant
    bit<8> inner_protocol;
    bit<32> inner_src;
    bit<32> inner_dst;

    // The switch's settings.
    bit<32> seed;
    bit<4> deroute_threshold;
    bit<2> selection;
    bit<32> flowlet_gap;
    bit<3> learn;
    bit<1> honour_mark;
    bit<6> elephant_dscp;
    bit<32> fast_bytes;
    bit<32> fast_window;

    // The route.
    port_t route_port;
    bit<1> has_group;
    group_t group;
    weighted_group_t weighted_group;
    bitmap_t shortest;
    bitmap_t wider;
    bit<1> use_wider;
    bitmap_t allowed;

    // The rules that matched.
    bit<1> flow_known;
    bit<1> split;
    bit<1> split_by_count;
    bit<1> destination_known;
    bit<1> escalated;

    // Hashes, which each target computes in its own way.
    bit<32> ipv6_hash;
    bit<32> payload_hash;
    slot_t slot;
    bit<32> path_hash;
    bit<10> first_virtual_port;
    bit<10> second_virtual_port;
    bit<10> bucket;
    bit<10> lag_bucket;

    // The verdict.
    port_t port;
    port_t lag;  // once `port` is a LAG's member, the first port of that LAG
    bit<4> drop_reason;
}

#endif
