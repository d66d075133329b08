// Per-flow registers. Flows that share a slot share its state, which costs some accuracy and
// never a packet.
#ifndef FLOWLOOM_V1MODEL_FLOW_STATE_P4_
#define FLOWLOOM_V1MODEL_FLOW_STATE_P4_

#include "../shared/payloads.p4"

control HashFlow(in headers_t hdr, inout metadata_t meta) {
    apply {
        ReadPayload.apply(hdr, meta);
        hash(meta.path_hash, HashAlgorithm.crc32, 32w0,
             { hdr.ipv4.src, hdr.ipv4.dst, meta.protocol, meta.src_port, meta.dst_port },
             64w0x100000000);
        // The product's high bits are its best, and `slot` takes the low ones.
        bit<32> more = (meta.ipv6_hash + meta.payload_hash) * 0x9e3779b1;
        meta.path_hash = meta.path_hash ^ more ^ (more >> 16);
        meta.slot = (slot_t) meta.path_hash;
    }
}

// The byte count that stands in for a sequence number (LocalFlow, section 5.1).
control CountPosition(inout metadata_t meta, in bit<32> length) {
    @name(".split_bytes") register<bit<32>>(SLOTS) split_bytes;

    apply {
        split_bytes.read(meta.position, (bit<32>) meta.slot);
        split_bytes.write((bit<32>) meta.slot, meta.position + length);
    }
}

// Lets the edge switch push elephants to the controller (OVS-Hedera, section 3.1). `shortfall` is
// the bytes that the flow still lacks to be fast.
control DetectFastFlow(in metadata_t meta, in bit<32> now, in bit<32> length,
                       out bit<32> shortfall) {
    @name(".window_start") register<bit<32>>(SLOTS) window_start;
    @name(".window_bytes") register<bit<32>>(SLOTS) window_bytes;

    apply {
        shortfall = meta.fast_bytes;
        if (LOOKS_FOR_FAST_FLOW(meta)) {
            bit<32> start;
            bit<32> sent;
            window_start.read(start, (bit<32>) meta.slot);
            window_bytes.read(sent, (bit<32>) meta.slot);
            if (now - start > meta.fast_window) {
                window_start.write((bit<32>) meta.slot, now);
                sent = 0;
            }
            sent = sent + length;
            window_bytes.write((bit<32>) meta.slot, sent);
            shortfall = meta.fast_bytes |-| sent;
        }
    }
}

// Numbers a flow's bursts: a pause longer than the gap starts the next flowlet.
control NumberFlowlet(in metadata_t meta, in bit<32> now, out bit<32> flowlet) {
    @name(".last_seen") register<bit<32>>(SLOTS) last_seen;
    @name(".flowlet_number") register<bit<32>>(SLOTS) flowlet_number;

    apply {
        bit<32> previous;
        last_seen.read(previous, (bit<32>) meta.slot);
        last_seen.write((bit<32>) meta.slot, now);
        flowlet_number.read(flowlet, (bit<32>) meta.slot);
        if (now - previous > meta.flowlet_gap) {
            flowlet = flowlet + FLOWLET_STEP;
            flowlet_number.write((bit<32>) meta.slot, flowlet);
        }
    }
}

control TakeTurn(in slot_t lane, out bit<10> turn) {
    @name(".spray_turn") register<bit<10>>(SLOTS) spray_turn;

    apply {
        spray_turn.read(turn, (bit<32>) lane);
        spray_turn.write((bit<32>) lane, turn + 1);
    }
}

#endif
