// UGAL. A router draws a group of routers at random, and weighs a packet's minimal path against the
// one through that group: each one's queue here, times its hops. A packet that takes the detour
// bears the group's number until it gets there, and takes no second one. Small frames take none.
header ugal_t {
    bit<16> waypoint;
}

#define SCHEME_HEADER ugal_t
#include "slots/types.p4"

const bit<16> PASSED = 0xffff;  // as a waypoint, which is no group

register<bit<19>>(512) depths;

control NoteDepth(SLOT) {
    apply {
        depths.write((bit<32>) standard.egress_port, standard.deq_qdepth);
    }
}

control Weigh(in bitmap_t ports, in bit<8> hops, out port_t port, out bit<32> cost) {
    apply {
        bit<19> depth;
        DrawPortAtRandom.apply(ports, port);
        depths.read(depth, (bit<32>) port);
        cost = (bit<32>) depth * (bit<32>) hops;
    }
}

control ChoosePath(SLOT) {
    Weigh() weigh_minimal;
    Weigh() weigh_other;
    bitmap_t minimal = 0;
    bitmap_t to_waypoint = 0;
    bit<8> minimal_hops = 0;
    bit<8> detour_hops = 0;
    bit<16> waypoint = 0;
    bit<32> margin = 0;
    bool may_detour = false;

    action go_minimally(bitmap_t ports) {
        minimal = ports;
    }

    // The waypoint is any group but the packet's own two, which are `lower` and `higher`.
    action weigh_detour(bitmap_t ports, bit<8> hops, bit<8> hops_from_waypoint, bit<16> lower,
                        bit<16> higher, bit<16> last_draw, bit<32> bias, bit<1> progressive) {
        minimal = ports;
        minimal_hops = hops;
        detour_hops = hops_from_waypoint;
        random(waypoint, 0, last_draw);
        waypoint = waypoint >= lower ? waypoint + 1 : waypoint;
        waypoint = waypoint >= higher ? waypoint + 1 : waypoint;
        margin = bias;
        may_detour = meta.from_host == 1 || progressive == 1;
    }

    // Without this switch's own hosts.
    table destinations {
        key = { hdr.ipv4.dst : lpm @name("address"); }
        actions = { go_minimally; weigh_detour; }
        size = RACKS;
    }

    action head_for(bitmap_t ports, bit<8> hops) {
        to_waypoint = ports;
        detour_hops = detour_hops + hops;
    }

    // Without this switch's own group.
    table waypoints {
        key = { waypoint : exact @name("group"); }
        actions = { head_for; }
        size = RACKS;
    }

    apply {
        if (!destinations.apply().hit) {
            return;
        }
        if (hdr.scheme.isValid()) {
            waypoint = hdr.scheme.waypoint;
        } else if (!may_detour || standard.packet_length < 100) {
            meta.allowed = minimal;
            return;
        }
        if (!waypoints.apply().hit) {
            if (hdr.scheme.isValid()) {
                hdr.scheme.waypoint = PASSED;
            }
            meta.allowed = minimal;
        } else if (hdr.scheme.isValid()) {
            meta.allowed = to_waypoint;
        } else {
            port_t minimal_port;
            port_t detour_port;
            bit<32> minimal_cost;
            bit<32> detour_cost;
            weigh_minimal.apply(minimal, minimal_hops, minimal_port, minimal_cost);
            weigh_other.apply(to_waypoint, detour_hops, detour_port, detour_cost);
            meta.allowed = PORT_BIT(minimal_port);
            if (minimal_cost > detour_cost + margin) {
                hdr.scheme.setValid();
                hdr.scheme.waypoint = waypoint;
                meta.allowed = PORT_BIT(detour_port);
            }
        }
    }
}

#define ARRIVE ChoosePath
#define EGRESS NoteDepth
#include "slots/pipeline.p4"
