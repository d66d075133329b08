// Reports new flows and destinations. A P4Runtime server holds back repeats of a digest until
// the controller acknowledges it, so each is reported once, and its packets go on meanwhile.
#ifndef FLOWLOOM_V1MODEL_LEARN_P4_
#define FLOWLOOM_V1MODEL_LEARN_P4_

control ReportNew(in headers_t hdr, in metadata_t meta, in bit<32> now, in bit<32> length) {
    DetectFastFlow() detect_fast_flow;

    apply {
        bool new_flow = false;
        if (meta.learn == Learn.FLOWS) {
            new_flow = meta.has_group == 1;
        } else if (meta.learn == Learn.DESTINATIONS) {
            new_flow = meta.escalated == 1;
            if (meta.has_group == 1 && meta.destination_known == 0) {
                digest<destination_digest_t>(1, { hdr.ipv4.dst });
            }
        } else if (meta.from_host == 1) {
            if (meta.learn == Learn.FAST_HOST_FLOWS) {
                detect_fast_flow.apply(meta, now, length, new_flow);
            } else {
                new_flow = meta.learn == Learn.HOST_FLOWS || meta.elephant == 1;
            }
        }
        if (new_flow) {
            digest<flow_digest_t>(1, { hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol,
                                       meta.src_port, meta.dst_port });
        }
    }
}

#endif
