// The last thing that a scheme includes: the shared pipeline, with the scheme's controls in its
// slots. Define a slot's name as a control that takes SLOT. A slot that is left out does nothing.
//
//   data --> admit --> routes --> ARRIVE --> CHOOSE_PORT --> DEPART --> next hop --+
//                                           (if there is a choice)                 +--> queue
//   probe --> RECEIVE_PROBE, which may set a port or a multicast group ------------+      |
//                                                                              EGRESS <---+
//
// COPY runs on each clone or replica as it leaves; unlike EGRESS, it reads no queue.
// CHOOSE_PORT sets `meta.port` to a port of the bitmap `meta.allowed`. If it sets none, the flow's
// hash picks one. `hdr.scheme` goes on the wire while it is valid, and never to or from a host.
// In every slot, an IPv6 packet has an `hdr.ipv4` too, with its hosts' addresses: see rack/ipv6.p4.
#ifndef FLOWLOOM_SLOTS_PIPELINE_P4_
#define FLOWLOOM_SLOTS_PIPELINE_P4_

#include "types.p4"
#include "../shared/settings.p4"
#include "../shared/routes.p4"
#include "../shared/next_hop.p4"
#include "../v1model/admit.p4"
#include "../v1model/rack.p4"
#include "../v1model/flow_state.p4"
#include "../v1model/steering.p4"
#define metadata_t all_metadata_t
#include "../v1model/checksum.p4"
#undef metadata_t

#define PIPELINE_PARAMETERS \
    inout headers_t hdr, inout all_metadata_t all, inout standard_metadata_t standard
#define meta all.shared
#define FILL(Slot) Slot.apply(hdr, meta, all.scheme, standard)

error { BadIpv4Header }

parser Parse(packet_in packet, out headers_t hdr, inout all_metadata_t all,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            RACK_ETHERTYPES;
#ifdef SCHEME_HEADER
            ETHERTYPE_SCHEME: scheme;
#endif
#ifdef PROBE_HEADER
            ETHERTYPE_PROBE: probe;
#endif
            default: accept;
        }
    }

#ifdef SCHEME_HEADER
    state scheme {
        packet.extract(hdr.scheme);
        transition select(packet.lookahead<bit<4>>()) {
            6: ipv6;
            default: ipv4;
        }
    }
#endif

#ifdef PROBE_HEADER
    state probe {
        packet.extract(hdr.probe);
        transition accept;
    }
#endif

#include "../v1model/ipv4_states.p4"
#include "../rack/states.p4"
}

control Route(PIPELINE_PARAMETERS) {
    // CRC is linear: a seed alone would leave every tier making the same choice.
    action stir(bit<32> multiplier) {
        meta.path_hash = (meta.path_hash ^ (meta.path_hash >> 15)) * multiplier;
    }

    apply {
#ifdef SCHEME_HEADER
        if (meta.from_host == 1) {
            hdr.scheme.setInvalid();
        }
#endif
        HashFlow.apply(hdr, meta);
        meta.path_hash = meta.path_hash ^ meta.seed;
        stir(0x85ebca6b);
        stir(0xc2b2ae35);
        meta.allowed = meta.has_group == 1 ? meta.shortest : PORT_BIT(meta.route_port);
        meta.allowed = meta.allowed & ~PORT_BIT(meta.ingress_port);
        history_t history;
        ReadHistory.apply(hdr, meta, history);
        bool has_choice = HAS_CHOICE(meta);
        bool is_steered = history != 0;
#ifdef ARRIVE
        bit<32> plain_hash = meta.path_hash;
        bitmap_t plain_ports = meta.allowed;
        FILL(ARRIVE);
        is_steered = is_steered || meta.path_hash != plain_hash;
        if (meta.allowed != plain_ports) {
            history = history | 1;
        }
#endif
        meta.port = meta.route_port;
#ifdef CHOOSE_PORT
        if (HAS_CHOICE(meta)) {
            bit<32> drawn_by = meta.path_hash;
            FILL(CHOOSE_PORT);
            is_steered = is_steered || IS_ALLOWED(meta.port) || meta.path_hash != drawn_by;
        }
#endif
        if (!IS_ALLOWED(meta.port)) {
            DrawPort.apply(meta.allowed, meta.path_hash[31:16], meta.port);
        }
        if (meta.port == NO_PORT) {
            meta.drop_reason = DropReason.NO_ALLOWED_PORT;
        } else {
            CheckMtu.apply(hdr, meta);
        }
        if (meta.drop_reason == DropReason.NONE) {
            if (has_choice && is_steered) {
                history = history | 1;
            }
#ifdef DEPART
            port_t chosen = meta.port;
            FILL(DEPART);
            if (meta.port != chosen) {
                history = history | 1;
            }
#endif
            NextHop.apply(hdr, meta);
            RecordHistory.apply(hdr, meta, history);
        }
    }
}

control Forward(PIPELINE_PARAMETERS) {
#ifdef EGRESS
    // BMv2's queues count packets and not bytes, so there the lab sends ACKs and probes past them.
    @name(".let_small_frames_pass")
    action let_small_frames_pass() {
        standard.priority = standard.packet_length < 128 ? 3w1 : 3w0;
    }

    @name(".small_frames")
    table small_frames {
        actions = { let_small_frames_pass; NoAction; }
        default_action = NoAction();
    }
#endif

    apply {
        Admit.apply(hdr, meta, standard);
        EnterRack.apply(hdr, meta);
        Settings.apply(hdr, meta);
#ifdef EGRESS
        small_frames.apply();
#endif
#ifdef PROBE_HEADER
        if (hdr.probe.isValid() && (meta.from_host == 0 || meta.ingress_port == CPU_PORT)) {
            mark_to_drop(standard);
            FILL(RECEIVE_PROBE);
            return;
        }
#endif
        if (meta.drop_reason == DropReason.NONE) {
            Routes.apply(hdr, meta);
        }
        if (meta.drop_reason == DropReason.NONE) {
            Route.apply(hdr, all, standard);
        }
        if (meta.drop_reason == DropReason.NONE) {
            standard.egress_spec = (bit<9>) meta.port;
        } else {
#ifdef SCHEME_HEADER
            hdr.scheme.setInvalid();
#endif
            LeaveUnrouted.apply(hdr, meta, standard);
        }
    }
}

control Leave(PIPELINE_PARAMETERS) {
#ifdef EGRESS
    register<bit<19>>(512) last_depth;
#endif
#ifdef SCHEME_HEADER
    @name(".to_plain_ipv4")
    action to_plain_ipv4() {
        hdr.scheme.setInvalid();
    }

    @name(".host_ports")
    table host_ports {
        key = { standard.egress_port : exact @name("port"); }
        actions = { to_plain_ipv4; }
        size = PORTS;
    }
#endif

    apply {
#ifdef COPY
        if (standard.instance_type != 0) {
            FILL(COPY);
        }
#endif
#ifdef EGRESS
        // A frame that has passed the queue is told how deep that queue is.
        if (standard.priority == 0) {
            last_depth.write((bit<32>) standard.egress_port, standard.deq_qdepth);
        } else {
            last_depth.read(standard.deq_qdepth, (bit<32>) standard.egress_port);
            standard.enq_qdepth = standard.deq_qdepth;
        }
        FILL(EGRESS);
#endif
#ifdef SCHEME_HEADER
        if (hdr.ipv4.isValid()) {
            host_ports.apply();
            hdr.ethernet.ether_type = hdr.scheme.isValid() ? ETHERTYPE_SCHEME : ETHERTYPE_IPV4;
            if (hdr.ipv6.isValid() && !hdr.scheme.isValid()) {
                hdr.ethernet.ether_type = ETHERTYPE_IPV6;
            }
        }
#endif
        if (hdr.ipv4.isValid()) {
            RestoreIpv6.apply(hdr);
            AddVlanTag.apply(hdr, (port_t) standard.egress_port);
        }
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(Parse(), VerifyIpv4(), Forward(), Leave(), UpdateIpv4(), Deparse()) main;

#endif
