// Gives a drop reason to every packet that a router must not forward.
#ifndef FLOWLOOM_V1MODEL_ADMIT_P4_
#define FLOWLOOM_V1MODEL_ADMIT_P4_

#include "../rack/admit_ipv6.p4"

control Admit(in headers_t hdr, inout metadata_t meta, in standard_metadata_t standard_metadata) {
    apply {
        meta.ingress_port = (port_t) standard_metadata.ingress_port;
        // Anyone may send to a port whose payload we parse, so a short payload is no fault.
        if (standard_metadata.parser_error != error.NoError && !hdr.udp.isValid()) {
            meta.drop_reason = DropReason.MALFORMED;
        } else if (meta.drop_reason != DropReason.NONE) {
            // The parser has given it.
        } else if (hdr.ipv6.isValid()) {
            AdmitIpv6.apply(hdr, meta);
        } else if (!hdr.ipv4.isValid()) {
            meta.drop_reason = DropReason.NOT_IPV4;
        } else if (standard_metadata.checksum_error == 1) {
            meta.drop_reason = DropReason.BAD_CHECKSUM;
        } else if (hdr.ipv4.ttl <= 1) {
            meta.drop_reason = DropReason.TTL_EXPIRED;
        }
    }
}

#endif
