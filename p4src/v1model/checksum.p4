#ifndef FLOWLOOM_V1MODEL_CHECKSUM_P4_
#define FLOWLOOM_V1MODEL_CHECKSUM_P4_

#define IPV4_FIELDS                                                                \
    { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.dscp, hdr.ipv4.ecn,                 \
      hdr.ipv4.total_length, hdr.ipv4.identification, hdr.ipv4.flags,              \
      hdr.ipv4.more_fragments, hdr.ipv4.fragment_offset, hdr.ipv4.ttl,             \
      hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4_options.options }

control VerifyIpv4(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.ipv4.isValid(), IPV4_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control UpdateIpv4(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(), IPV4_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

#endif
