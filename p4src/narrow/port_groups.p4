// Port groups, and the derouting count, without a shift by a variable.
//
//   a weighted group's port -----------------------------+
//   first virtual port ---> first_rows ---> 4 in order ---+
//   second virtual port --> second_rows --> 4 ------------+--> probes: the first that is allowed
//   draw -----------------> the nearest allowed port -----+
//
// One ternary table makes all the probes, since tables that write one field take a stage each.
#ifndef FLOWLOOM_NARROW_PORT_GROUPS_P4_
#define FLOWLOOM_NARROW_PORT_GROUPS_P4_

struct probes_t {
    port_t a;
    port_t b;
    port_t c;
    port_t d;
}

#define BYTE(i) row[8 * (i) + 7:8 * (i)]
#define IN_ORDER_FROM(i) probes = { BYTE(i), BYTE(i ^ 1), BYTE(i ^ 2), BYTE(i ^ 3) }

control OrderRow(in row_t row, in bit<2> first, out probes_t probes) {
    action from_0() { IN_ORDER_FROM(8w0); }
    action from_1() { IN_ORDER_FROM(8w1); }
    action from_2() { IN_ORDER_FROM(8w2); }
    action from_3() { IN_ORDER_FROM(8w3); }

    table orders {
        key = { first : exact @name("first"); }
        actions = { from_0; from_1; from_2; from_3; }
        const entries = { 1 : from_1(); 2 : from_2(); 3 : from_3(); }
        const default_action = from_0();
        size = 4;
    }

    apply {
        orders.apply();
    }
}

// An entry of `probes` for each port in each place.
#define TAKE(n) take((port_t) (n) + 1, (bit<7>) (n))
#define WEIGHTED(unused, n) (HAS_BIT(n), n + 1, _, _, _, _, _, _, _, _) : keep();
#define PROBE_1(unused, n) (HAS_BIT(n), _, n + 1, _, _, _, _, _, _, _) : TAKE(n);
#define PROBE_2(unused, n) (HAS_BIT(n), _, _, n + 1, _, _, _, _, _, _) : TAKE(n);
#define PROBE_3(unused, n) (HAS_BIT(n), _, _, _, n + 1, _, _, _, _, _) : TAKE(n);
#define PROBE_4(unused, n) (HAS_BIT(n), _, _, _, _, n + 1, _, _, _, _) : TAKE(n);
#define PROBE_5(unused, n) (HAS_BIT(n), _, _, _, _, _, n + 1, _, _, _) : TAKE(n);
#define PROBE_6(unused, n) (HAS_BIT(n), _, _, _, _, _, _, n + 1, _, _) : TAKE(n);
#define PROBE_7(unused, n) (HAS_BIT(n), _, _, _, _, _, _, _, n + 1, _) : TAKE(n);
#define PROBE_8(unused, n) (HAS_BIT(n), _, _, _, _, _, _, _, _, n + 1) : TAKE(n);

// A draw ranks the ports by their bit's number XOR itself. The ranking does not depend on the
// bitmap, so barring a port moves only its own flows.
#define DRAW(n) note_draw((port_t) (n) + 1, (bit<7>) (n))
#define RANKED(draw, n) (HAS_BIT((bit<5>) (n) ^ (draw)), draw) : DRAW((bit<5>) (n) ^ (draw));
#define FOUR_DRAWS(n)                                            \
    EACH_BIT(RANKED, n) EACH_BIT(RANKED, n + 1)                  \
    EACH_BIT(RANKED, n + 2) EACH_BIT(RANKED, n + 3)

// Only a packet `by_group` is given a port and counted.
control PortGroups(inout metadata_t meta, in bit<5> draw, in bit<1> by_group) {
    @id(0x12000001) @name(".group_counter")
    COUNTER(group_counter, GROUPS * CELLS_PER_GROUP);

    ROW_TABLES
    probes_t first;
    port_t drawn = NO_PORT;
    bit<16> cell = 0;

    action note_draw(port_t port, bit<7> offset) {
        drawn = port;
        cell[6:0] = offset;
    }

    table draws {
        key = { meta.allowed : ternary @name("allowed"); draw : exact @name("draw"); }
        actions = { note_draw; }
        const entries = {
            FOUR_DRAWS(0) FOUR_DRAWS(4) FOUR_DRAWS(8) FOUR_DRAWS(12)
            FOUR_DRAWS(16) FOUR_DRAWS(20) FOUR_DRAWS(24) FOUR_DRAWS(28)
        }
        size = PORTS * PORTS;
    }

    action keep() { }

    action take(port_t port, bit<7> offset) {
        meta.port = port;
        cell[6:0] = offset;
    }

    action take_drawn() {
        meta.port = drawn;
    }

    table probes {
        key = {
            meta.allowed : ternary @name("allowed");
            meta.port : ternary @name("weighted");
            first.a : ternary @name("probe_1");
            first.b : ternary @name("probe_2");
            first.c : ternary @name("probe_3");
            first.d : ternary @name("probe_4");
            BYTE(0) : ternary @name("probe_5");
            BYTE(1) : ternary @name("probe_6");
            BYTE(2) : ternary @name("probe_7");
            BYTE(3) : ternary @name("probe_8");
        }
        actions = { keep; take; @defaultonly take_drawn; }
        const entries = {
            EACH_BIT(WEIGHTED, 0)
            EACH_BIT(PROBE_1, 0) EACH_BIT(PROBE_2, 0) EACH_BIT(PROBE_3, 0) EACH_BIT(PROBE_4, 0)
            EACH_BIT(PROBE_5, 0) EACH_BIT(PROBE_6, 0) EACH_BIT(PROBE_7, 0) EACH_BIT(PROBE_8, 0)
        }
        const default_action = take_drawn();
        size = 9 * PORTS;
    }

    apply {
        cell[12:7] = meta.group;
        draws.apply();
        first_rows.apply();
        OrderRow.apply(row, meta.first_virtual_port[1:0], first);
        second_rows.apply();
        if (by_group == 1) {
            switch (probes.apply().action_run) {
                keep: { }
                default: { group_counter.count((bit<32>) cell); }
            }
        }
    }
}

#define SHORTEST(unused, n) (HAS_BIT(n), n + 1) : NoAction();

control CountDeroute(inout metadata_t meta) {
    action count_deroute() {
        meta.deroutes = meta.deroutes + 1;
    }

    table shortest_ports_test {
        key = { meta.shortest : ternary @name("bitmap"); meta.port : exact @name("port"); }
        actions = { NoAction; @defaultonly count_deroute; }
        const entries = { EACH_BIT(SHORTEST, 0) }
        const default_action = count_deroute();
        size = PORTS;
    }

    apply {
        shortest_ports_test.apply();
    }
}

// A gateway cannot tell which of two fields is less, so each threshold has an entry.
#define BELOW(threshold) (1, threshold, 0 .. threshold - 1) : allow_wider();
#define FIVE_THRESHOLDS(n) BELOW(n) BELOW(n + 1) BELOW(n + 2) BELOW(n + 3) BELOW(n + 4)

control AllowPorts(inout metadata_t meta, in bitmap_t ingress_bit) {
    action allow_wider() {
        meta.allowed = meta.wider & ~ingress_bit;
    }

    action allow_shortest() {
        meta.allowed = meta.shortest & ~ingress_bit;
    }

    table thresholds {
        key = {
            meta.use_wider : exact @name("use_wider");
            meta.deroute_threshold : exact @name("threshold");
            meta.deroutes : range @name("deroutes");
        }
        actions = { allow_wider; @defaultonly allow_shortest; }
        const entries = { FIVE_THRESHOLDS(1) FIVE_THRESHOLDS(6) FIVE_THRESHOLDS(11) }
        const default_action = allow_shortest();
        size = 16;
    }

    apply {
        thresholds.apply();
    }
}

#endif
