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
#include "../rack/ipv6.p4"
#include "../rack/tags.p4"
#include "../rack/mtus.p4"
#include "../rack/punts.p4"
#include "ports.p4"
#include "selection.p4"
#include "port_groups.p4"

#define IS_DROPPED(hdr, meta) (meta.drop_reason != DropReason.NONE && !hdr.envelope.isValid())

// After admission. The packet gets an egress port, unless it then IS_DROPPED.
control RoutePacket(inout headers_t hdr, inout metadata_t meta, in bit<9> ingress_port,
                    inout bit<9> egress_port, in bit<32> now, inout bit<3> report) {
    @id(0x12000002) @name(".drops")
    COUNTER(drops, DROP_REASONS);

    port_t cable;
    bitmap_t ingress_bit;
    bit<5> draw;
    bit<32> shortfall;
    bit<1> by_group = 0;
    bit<32> length;

    apply {
        NumberIngressPort.apply(ingress_port, meta.ingress_port, ingress_bit);
        StandInForIpv6.apply(hdr, meta);
        HashFlow.apply(hdr, meta);
        cable = meta.ingress_port;
        // Tofino's ingress does not know the frame's length.
        length = (bit<32>) (hdr.ipv4.total_length + 14);
        RemoveVlanTag.apply(hdr, meta);
        // By the egress port, it would come too late for the meters.
        MeasureRoom.apply(hdr, meta, meta.ingress_port);
        Settings.apply(hdr, meta);
        if (meta.drop_reason == DropReason.NONE) {
            Routes.apply(hdr, meta);
            Flows.apply(hdr, meta);
        }
        if (meta.drop_reason == DropReason.NONE && !HAS_WRONG_TAG(meta) && !IS_TOO_BIG(meta)) {
            FindPortBit.apply(meta.ingress_port, ingress_bit);  // a LAG has changed the port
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
                AddVlanTag.apply(hdr, meta.port);
                NextHop.apply(hdr, meta);
            }
        } else if (ingress_port == CPU_DEVICE_PORT && IS_ENVELOPE(hdr)) {
            meta.port = PORT_ON_ENVELOPE(hdr);
            meta.drop_reason = DropReason.NONE;
            hdr.ethernet.setInvalid();
        } else {
            if (HAS_WRONG_TAG(meta) && meta.drop_reason != DropReason.LLDP) {
                meta.drop_reason = DropReason.WRONG_VLAN;
            } else if (meta.drop_reason == DropReason.NONE) {
                meta.drop_reason = DropReason.TOO_BIG;
            }
            PuntToController.apply(hdr, meta, cable);
            meta.port = NO_PORT;
            egress_port = CPU_DEVICE_PORT;
        }

        NumberEgressPort.apply(meta.port, egress_port);
        RestoreIpv6.apply(hdr);
        if (meta.drop_reason != DropReason.NONE && meta.is_handed_over == 0) {
            drops.count((bit<32>) meta.drop_reason);
        }
    }
}

#endif
