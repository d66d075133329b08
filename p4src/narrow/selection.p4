// Turns the flow's hash into two virtual ports, a weighted-group bucket and a draw.
//
//   flow hash + seed + CRC of the derouting count + flowlet number or a random number
//       --> CRC --> | first | second, and bucket | draw |
//
// CRC is linear, and there is no multiplier to break that. The carries of the additions do it.
#ifndef FLOWLOOM_NARROW_SELECTION_P4_
#define FLOWLOOM_NARROW_SELECTION_P4_

#define DEAL(target, name, high, low) SET_FROM_CRC32(target, name, high, low, seasoned)

control SelectVirtualPorts(in headers_t hdr, inout metadata_t meta, in bit<32> now,
                           out bit<5> draw) {
    NumberFlowlet() number_flowlet;
    CRC32(first_hash);
    CRC32(second_hash);
    CRC32(bucket_hash);
    CRC32(draw_hash);
    CRC32(lane_hash);
    CRC32(count_hash);
    CRC32(start_hash);
    CRC32(lag_hash);
    bit<32> seasoned;
    bit<32> salt = 0;
    bit<1> small = 0;
    slot_t lane;
    bit<10> turn = 0;
    bit<32> seeded_destination;
    bit<10> start;

    action add_count() {
        bit<32> spread;
        SET_FROM_CRC32(spread, count_hash, 31, 0, 4w0, meta.deroutes);
        seasoned = seasoned + spread;
    }

    // One action takes at most 32 bits from the hash units.
    action deal_first() { DEAL(meta.first_virtual_port, first_hash, 9, 0); }
    action deal_second() { DEAL(meta.second_virtual_port, second_hash, 19, 10); }
    action deal_bucket() { DEAL(meta.bucket, bucket_hash, 19, 10); }
    action deal_draw() { DEAL(draw, draw_hash, 24, 20); }

    // Before the count and the salt are added, so that a flow keeps to one member.
    action deal_lag_bucket() { DEAL(meta.lag_bucket, lag_hash, 31, 22); }

    // Small packets take turns apart, or data that alternates with ACKs would keep to one port.
    action find_lane() {
        SET_FROM_CRC32(lane, lane_hash, SLOT_BITS - 1, 0, hdr.ipv4.dst, 7w0, small);
    }

    // From the same port, flows that begin together would stay in step across the fabric.
    action find_start() { SET_FROM_CRC32(start, start_hash, 9, 0, seeded_destination); }

    apply {
        seasoned = meta.path_hash + meta.seed;
        seeded_destination = hdr.ipv4.dst + meta.seed;
        deal_lag_bucket();
        add_count();
        find_start();
        if (hdr.ipv4.total_length[15:7] == 0) {
            small = 1;
        }
        find_lane();
        if (meta.fragment == 0) {
            if (meta.selection == Selection.FLOWLET) {
                number_flowlet.apply(meta, now, salt);
            } else if (meta.selection == Selection.RANDOM) {
                DrawSalt.apply(salt);
            }
        }
        if (meta.fragment == 0 && meta.selection == Selection.ROUND_ROBIN) {
            TakeTurn.apply(lane, turn);
        }
        seasoned = seasoned + salt;
        if (meta.fragment == 0 && meta.selection == Selection.ROUND_ROBIN) {
            meta.first_virtual_port = turn + start;
        } else {
            deal_first();
        }
        deal_second();
        deal_bucket();
        deal_draw();
    }
}

#endif
