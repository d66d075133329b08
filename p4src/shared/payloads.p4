// Reads the headers that UDP carries: RoCEv2's.
#ifndef FLOWLOOM_PAYLOADS_P4_
#define FLOWLOOM_PAYLOADS_P4_

control ReadPayload(in headers_t hdr, inout metadata_t meta) {
    @id(0x01000033) @name(".hash_queue_pair")
    action hash_queue_pair() {
        meta.more_to_hash = (bit<32>) hdr.bth.queue_pair;
    }

    @id(0x02000031) @name(".hashed_headers")
    table hashed_headers {
        key = { hdr.udp.dst_port : exact @name("udp_port"); }
        actions = { hash_queue_pair; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        if (hdr.bth.isValid()) {
            hashed_headers.apply();
            // A PSN counts packets, and subflow rules are written for bytes, so a packet counts as
            // 1,025. That is odd, so every bit still takes both values equally often.
            meta.position = ((bit<32>) hdr.bth.psn << 10) + (bit<32>) hdr.bth.psn;
        }
    }
}

#endif
