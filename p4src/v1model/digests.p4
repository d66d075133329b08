#ifndef FLOWLOOM_V1MODEL_DIGESTS_P4_
#define FLOWLOOM_V1MODEL_DIGESTS_P4_

control SendDigest(in headers_t hdr, in metadata_t meta, in bit<3> report) {
    apply {
        if (report == Report.FLOW) {
            digest<flow_digest_t>(1, { hdr.ipv4.src, hdr.ipv4.dst, meta.protocol,
                                       meta.src_port, meta.dst_port });
        } else if (report == Report.DESTINATION) {
            digest<destination_digest_t>(1, { hdr.ipv4.dst });
        }
    }
}

#endif
