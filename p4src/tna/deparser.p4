#ifndef FLOWLOOM_TNA_DEPARSER_P4_
#define FLOWLOOM_TNA_DEPARSER_P4_

control Deparse(packet_out packet, inout headers_t hdr, in metadata_t meta,
                in ingress_intrinsic_metadata_for_deparser_t for_deparser) {
    // v1model names a digest after its type, and the control plane finds it by that name.
    @name(".flow_digest_t") Digest<flow_digest_t>() flow_digest;
    @name(".destination_digest_t") Digest<destination_digest_t>() destination_digest;
    Checksum() ipv4_checksum;

    apply {
        if (for_deparser.digest_type == Report.FLOW) {
            flow_digest.pack({ hdr.ipv4.src, hdr.ipv4.dst, meta.protocol,
                               meta.src_port, meta.dst_port });
        }
        if (for_deparser.digest_type == Report.DESTINATION) {
            destination_digest.pack({ hdr.ipv4.dst });
        }
        hdr.ipv4.checksum = ipv4_checksum.update(IPV4_FIELDS);
        packet.emit(hdr);
    }
}

#endif
