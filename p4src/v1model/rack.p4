// What a rack of real hosts needs, around the routing of IPv4. The packet simulator prunes all of
// it, since it sends only untagged IPv4 and leaves these tables empty.
#ifndef FLOWLOOM_V1MODEL_RACK_P4_
#define FLOWLOOM_V1MODEL_RACK_P4_

#include "../rack/ipv6.p4"
#include "../rack/tags.p4"
#include "../rack/mtus.p4"
#include "../rack/punts.p4"
#include "link_echo.p4"

// After Admit.
control EnterRack(inout headers_t hdr, inout metadata_t meta) {
    apply {
        StandInForIpv6.apply(hdr, meta);
        RemoveVlanTag.apply(hdr, meta);
        if (HAS_WRONG_TAG(meta) && meta.drop_reason != DropReason.LLDP) {
            meta.drop_reason = DropReason.WRONG_VLAN;
        }
    }
}

// Before NextHop, so that the sender is shown its packet as it was.
control CheckMtu(in headers_t hdr, inout metadata_t meta) {
    apply {
        MeasureRoom.apply(hdr, meta, meta.port);
        if (meta.mtu != 0 && hdr.ipv4.total_length > meta.mtu) {
            meta.drop_reason = DropReason.TOO_BIG;
        }
    }
}

// For a packet with a drop reason.
control LeaveUnrouted(inout headers_t hdr, inout metadata_t meta,
                      inout standard_metadata_t standard_metadata) {
    @id(0x12000002) @name(".drops")
    COUNTER(drops, DROP_REASONS);

    apply {
        if (IS_LINK_ECHO(hdr)) {
            PassLinkEcho.apply(hdr.ethernet, standard_metadata);
        } else if (standard_metadata.ingress_port == CPU_DEVICE_PORT && IS_ENVELOPE(hdr)) {
            standard_metadata.egress_spec = (bit<9>) PORT_ON_ENVELOPE(hdr);
            hdr.ethernet.setInvalid();
        } else {
            PuntToController.apply(hdr, meta, (port_t) standard_metadata.ingress_port);
            if (meta.is_handed_over == 0) {
                drops.count((bit<32>) meta.drop_reason);
            }
            if (hdr.envelope.isValid()) {
                standard_metadata.egress_spec = CPU_DEVICE_PORT;
            } else {
                mark_to_drop(standard_metadata);
            }
        }
    }
}

#endif
