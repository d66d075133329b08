// IPv6. An address stands for its host's IPv4 address, so every other table serves both families.
//
//   IPv6 packet --> gets an IPv4 header too --> routes, rules and schemes --> loses it again
//
// The hash still takes in the whole addresses, and the flow label.
#ifndef FLOWLOOM_RACK_IPV6_P4_
#define FLOWLOOM_RACK_IPV6_P4_

control StandInForIpv6(inout headers_t hdr, inout metadata_t meta) {
    CRC32(ipv6_hash);
    TRAFFIC_CLASS_COPIER

    action stand_in() {
        hdr.ipv4.setValid();
        hdr.ipv4.total_length = hdr.ipv6.payload_length + 40;
        hdr.ipv4.ttl = hdr.ipv6.hop_limit;
        hdr.ipv4.protocol = hdr.ipv6.next_header;
    }

    action hash_ipv6() {
        SET_FROM_CRC32(meta.ipv6_hash, ipv6_hash, 31, 0,
                       hdr.ipv6.src, hdr.ipv6.dst, 4w0, hdr.ipv6.flow_label);
    }

    @id(0x01000040) @name(".source_is")
    action source_is(bit<32> ipv4) { hdr.ipv4.src = ipv4; }

    @id(0x01000041) @name(".source_is_embedded")
    action source_is_embedded() { hdr.ipv4.src = hdr.ipv6.src[31:0]; }

    @id(0x02000040) @name(".ipv6_sources")
    table ipv6_sources {
        key = { hdr.ipv6.src : lpm @name("src"); }
        actions = { source_is; source_is_embedded; }
        const default_action = source_is(0);
        size = IPV6_PREFIXES;
    }

    @id(0x01000042) @name(".destination_is")
    action destination_is(bit<32> ipv4) { hdr.ipv4.dst = ipv4; }

    @id(0x01000043) @name(".destination_is_embedded")
    action destination_is_embedded() { hdr.ipv4.dst = hdr.ipv6.dst[31:0]; }

    @id(0x02000041) @name(".ipv6_destinations")
    table ipv6_destinations {
        key = { hdr.ipv6.dst : lpm @name("dst"); }
        actions = { destination_is; destination_is_embedded; }
        const default_action = destination_is(0);
        size = IPV6_PREFIXES;
    }

    apply {
        if (hdr.ipv6.isValid()) {
            stand_in();
            COPY_TRAFFIC_CLASS(hdr);
            hash_ipv6();
            ipv6_sources.apply();
            ipv6_destinations.apply();
        }
    }
}

control RestoreIpv6(inout headers_t hdr) {
    apply {
        if (hdr.ipv6.isValid() && hdr.ipv4.isValid()) {
            RESTORE_TRAFFIC_CLASS(hdr);
            hdr.ipv6.hop_limit = hdr.ipv4.ttl;
            hdr.ipv4.setInvalid();
        }
    }
}

#endif
