// Gives a drop reason to an IPv6 packet that a router must not forward.
#ifndef FLOWLOOM_RACK_ADMIT_IPV6_P4_
#define FLOWLOOM_RACK_ADMIT_IPV6_P4_

control AdmitIpv6(in headers_t hdr, inout metadata_t meta) {
    apply {
        if (hdr.ipv6.dst[127:120] == 0xff) {
            meta.drop_reason = DropReason.MULTICAST;
        } else if (hdr.ipv6.hop_limit[7:1] == 0) {
            meta.drop_reason = DropReason.TTL_EXPIRED;
        }
    }
}

#endif
