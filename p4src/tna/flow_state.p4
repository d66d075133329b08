// The controls of v1model/flow_state.p4, on stateful ALUs. One of those compares its memory with
// a single field, so it keeps a deadline where v1model keeps a time and subtracts.
#ifndef FLOWLOOM_TNA_FLOW_STATE_P4_
#define FLOWLOOM_TNA_FLOW_STATE_P4_

#include "../shared/payloads.p4"

#define FLOW_FIELDS                                                          \
    hdr.ipv4.src, hdr.ipv4.dst, meta.protocol, meta.src_port, meta.dst_port, \
    meta.ipv6_hash, meta.payload_hash

control HashFlow(in headers_t hdr, inout metadata_t meta) {
    CRC32(path_hash);
    CRC32(slot_hash);

    action hash_path() { meta.path_hash = path_hash.get({ FLOW_FIELDS }); }
    action hash_slot() { SET_FROM_CRC32(meta.slot, slot_hash, SLOT_BITS - 1, 0, FLOW_FIELDS); }

    apply {
        ReadPayload.apply(hdr, meta);
        hash_path();
        hash_slot();
    }
}

control CountPosition(inout metadata_t meta, in bit<32> length) {
    @name(".split_bytes") Register<bit<32>, slot_t>(SLOTS) split_bytes;
    RegisterAction<bit<32>, slot_t, bit<32>>(split_bytes) count = {
        void apply(inout bit<32> sent, out bit<32> before) {
            before = sent;
            sent = sent + length;
        }
    };

    apply {
        meta.position = count.execute(meta.slot);
    }
}

control DetectFastFlow(in metadata_t meta, in bit<32> now, in bit<32> length,
                       out bit<32> shortfall) {
    bit<32> next_end;
    bit<32> counted;

    @name(".window_end") Register<bit<32>, slot_t>(SLOTS) window_end;
    RegisterAction<bit<32>, slot_t, bit<1>>(window_end) renew_window = {
        void apply(inout bit<32> end, out bit<1> renewed) {
            renewed = 0;
            if ((int<32>) now - (int<32>) end > 0) {
                end = next_end;
                renewed = 1;
            }
        }
    };

    @name(".window_bytes") Register<bit<32>, slot_t>(SLOTS) window_bytes;
    RegisterAction<bit<32>, slot_t, bit<32>>(window_bytes) count_afresh = {
        void apply(inout bit<32> sent, out bit<32> after) {
            sent = length;
            after = sent;
        }
    };
    RegisterAction<bit<32>, slot_t, bit<32>>(window_bytes) count_on = {
        void apply(inout bit<32> sent, out bit<32> after) {
            sent = sent + length;
            after = sent;
        }
    };

    // Outside an action, p4c would move the subtraction into a gateway, which cannot do it.
    action compare() { shortfall = meta.fast_bytes |-| counted; }

    apply {
        next_end = now + meta.fast_window;
        bit<1> renewed = 0;
        counted = 0;
        if (LOOKS_FOR_FAST_FLOW(meta)) {
            renewed = renew_window.execute(meta.slot);
        }
        if (renewed == 1) {
            counted = count_afresh.execute(meta.slot);
        } else if (LOOKS_FOR_FAST_FLOW(meta)) {
            counted = count_on.execute(meta.slot);
        }
        compare();
    }
}

struct flowlet_t {
    bit<32> end;
    bit<32> number;
}

control NumberFlowlet(in metadata_t meta, in bit<32> now, out bit<32> flowlet) {
    bit<32> next_end;

    @name(".flowlets") Register<flowlet_t, slot_t>(SLOTS) flowlets;
    RegisterAction<flowlet_t, slot_t, bit<32>>(flowlets) extend = {
        void apply(inout flowlet_t burst, out bit<32> number) {
            if ((int<32>) now - (int<32>) burst.end > 0) {
                burst.number = burst.number + FLOWLET_STEP;
            }
            burst.end = next_end;
            number = burst.number;
        }
    };

    apply {
        next_end = now + meta.flowlet_gap;
        flowlet = extend.execute(meta.slot);
    }
}

control TakeTurn(in slot_t lane, out bit<10> turn) {
    @name(".spray_turn") Register<bit<16>, slot_t>(SLOTS) spray_turn;
    RegisterAction<bit<16>, slot_t, bit<16>>(spray_turn) advance = {
        void apply(inout bit<16> count, out bit<16> before) {
            before = count;
            count = count + 1;
        }
    };

    apply {
        turn = advance.execute(lane)[9:0];
    }
}

#endif
