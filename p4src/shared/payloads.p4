// Reads the headers that UDP carries: RoCEv2's, and the flow inside VXLAN.
#ifndef FLOWLOOM_PAYLOADS_P4_
#define FLOWLOOM_PAYLOADS_P4_

control ReadPayload(in headers_t hdr, inout metadata_t meta) {
    CRC32(inner_hash);

    @id(0x01000033) @name(".hash_queue_pair")
    action hash_queue_pair() {
        meta.payload_hash = (bit<32>) hdr.bth.queue_pair;
    }

    // Rules then see a flow between the tunnel's ends, with the inner protocol and ports.
    @id(0x01000034) @name(".hash_inner_flow")
    action hash_inner_flow() {
        SET_FROM_CRC32(meta.payload_hash, inner_hash, 31, 0,
                       meta.inner_src, meta.inner_dst, hdr.vxlan.network);
        meta.protocol = meta.inner_protocol;
        meta.src_port = hdr.inner_ports.src_port;
        meta.dst_port = hdr.inner_ports.dst_port;
        meta.position = hdr.inner_ports.sequence;
    }

    @id(0x02000031) @name(".hashed_headers")
    table hashed_headers {
        key = { hdr.udp.dst_port : exact @name("udp_port"); }
        actions = { hash_queue_pair; hash_inner_flow; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 2;
    }

    // A PSN counts packets, and subflow rules are written for bytes, so a packet counts as 1,025.
    // That is odd, so every bit still takes both values equally often. Tofino needs two steps.
    bit<32> kilobytes = 0;
    action shift_psn() { kilobytes = meta.position << 10; }
    action scale_psn() { meta.position = meta.position + kilobytes; }

    apply {
        if (hdr.bth.isValid()) {
            shift_psn();
        }
        if (hdr.bth.isValid() || hdr.inner_ports.isValid()) {
            hashed_headers.apply();
            scale_psn();
        }
    }
}

#endif
