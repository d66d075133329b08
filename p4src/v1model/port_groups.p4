// Port groups of 1,024 virtual ports (Dahu, sections 3.1 and 3.2).
//
//   first virtual port ---> first_rows ---> 16 probes --+
//   second virtual port --> second_rows --> 16 probes --+--> the first allowed port
//   path hash ------------> a draw among allowed ports -+
#ifndef FLOWLOOM_V1MODEL_PORT_GROUPS_P4_
#define FLOWLOOM_V1MODEL_PORT_GROUPS_P4_

#define PROBE(turn)                                                   \
    candidate = (port_t) (row >> ((bit<8>) (first ^ turn) << 3));     \
    if (meta.allowed & PORT_BIT(candidate) != 0) {                    \
        meta.port = candidate;                                        \
    } else

#define FOUR_PROBES(a, b, c, d, otherwise) \
    PROBE(a) { PROBE(b) { PROBE(c) { PROBE(d) { otherwise } } } }

control ProbeRow(inout metadata_t meta, in row_t row, in bit<4> first) {
    apply {
        port_t candidate;
        FOUR_PROBES(0, 1, 2, 3, FOUR_PROBES(4, 5, 6, 7,
            FOUR_PROBES(8, 9, 10, 11, FOUR_PROBES(12, 13, 14, 15, ))))
    }
}

#define TOSS toss(); keep_winners();
#define FOUR_TOSSES TOSS TOSS TOSS TOSS

// Rendezvous hashing, a bit at a time: each round tosses a coin per port and keeps the winners,
// if there are any. A port's coins do not depend on the others', so barring one port moves only
// the flows that were on it, which a hash modulo the number of ports would not.
//
// Each step is an action of its own: within one, p4c would substitute every step into the next,
// and the expression would grow exponentially.
control DrawAllowedPort(inout metadata_t meta) {
    bitmap_t left;
    bitmap_t coins;

    action start() {
        left = meta.allowed;
        coins = meta.path_hash ++ meta.path_hash ++ meta.path_hash ++ meta.path_hash;
        meta.port = 1;
    }

    action toss() {
        coins = (coins ^ (coins >> 64)) * 0x2360ed051fc65da44385df649fccf645 + 1;
    }

    action keep_winners() {
        left = left & (coins ^ (coins >> 64)) != 0 ? left & (coins ^ (coins >> 64)) : left;
    }

    // A binary search for the lowest port left.
    action halve(bit<8> bits) {
        if (left << (8w128 - bits) == 0) {
            meta.port = meta.port + bits;
            left = left >> bits;
        }
    }

    apply {
        start();
        FOUR_TOSSES FOUR_TOSSES FOUR_TOSSES
        halve(64); halve(32); halve(16); halve(8); halve(4); halve(2); halve(1);
    }
}

control PortGroups(inout metadata_t meta) {
    @id(0x12000001) @name(".group_counter")
    COUNTER(group_counter, GROUPS * CELLS_PER_GROUP);

    ProbeRow() probe_first_row;
    ProbeRow() probe_second_row;
    DrawAllowedPort() draw_allowed_port;
    ROW_TABLES

    apply {
        first_rows.apply();
        probe_first_row.apply(meta, row, meta.first_virtual_port[3:0]);
        if (meta.port == NO_PORT) {
            second_rows.apply();
            probe_second_row.apply(meta, row, meta.second_virtual_port[3:0]);
            if (meta.port == NO_PORT) {
                draw_allowed_port.apply(meta);
            }
        }
        group_counter.count((bit<32>) meta.group * CELLS_PER_GROUP + (bit<32>) meta.port - 1);
    }
}

#endif
