// The decisions of flowloom.p4, in a form that lets Tofino make them side by side. Tofino 1 must
// finish a branch before it starts anything outside it, so branches are kept one stage long.
#ifndef FLOWLOOM_NARROW_ROUTE_PACKET_P4_
#define FLOWLOOM_NARROW_ROUTE_PACKET_P4_

#include "../shared/settings.p4"
#include "../shared/routes.p4"
#include "../shared/rules.p4"
#include "../shared/learn.p4"
#include "../shared/weighted.p4"
#include "../shared/rows.p4"
#include "../shared/next_hop.p4"
#include "ports.p4"
#include "selection.p4"
#include "port_groups.p4"

// For a packet that has been admitted. It gets an egress port or a drop reason.
control RoutePacket(inout headers_t hdr, inout metadata_t meta, in bit<9> ingress_port,
                    inout bit<9> egress_port, in bit<32> now, inout bit<3> report) {
    bitmap_t ingress_bit;
    bit<5> draw;
    bit<32> shortfall;
    bit<1> by_group = 0;
    // Tofino's ingress does not know the frame's length.
    bit<32> length = (bit<32>) (hdr.ipv4.total_length + 14);

    apply {
        NumberIngressPort.apply(ingress_port, meta.ingress_port, ingress_bit);
        HashFlow.apply(hdr, meta);
        Routes.apply(hdr, meta);
        Flows.apply(hdr, meta);
        Settings.apply(hdr, meta);
        FindPortBit.apply(meta.ingress_port, ingress_bit);  // a LAG has changed the port
        if (meta.drop_reason == DropReason.NONE) {
            SelectVirtualPorts.apply(hdr, meta, now, draw);
            AllowPorts.apply(meta, ingress_bit);
            DetectFastFlow.apply(meta, now, length, shortfall);
            if (meta.flow_known == 0) {
                Metaflows.apply(hdr, meta);
            }
            if (meta.split == 1 && meta.split_by_count == 1) {
                CountPosition.apply(meta, length);
            }
            if (meta.split == 1) {
                Subflows.apply(hdr, meta);
            }
            if (meta.flow_known == 0 && meta.learn != Learn.NOTHING) {
                ChooseReport.apply(meta, shortfall, report);
            }

            if (meta.port == NO_PORT || meta.port == meta.ingress_port) {
                meta.port = meta.route_port;
                if (meta.allowed != 0) {
                    by_group = 1;
                }
            }
            if (by_group == 1) {
                WeightedGroups.apply(meta);
            }
            PortGroups.apply(meta, draw, by_group);
            if (by_group == 1) {
                CountDeroute.apply(meta);
            }

            if (meta.port == NO_PORT || meta.port == meta.ingress_port) {
                meta.drop_reason = DropReason.NO_ALLOWED_PORT;
            } else {
                NextHop.apply(hdr, meta);
                NumberEgressPort.apply(meta.port, egress_port);
            }
        }
    }
}

#endif
