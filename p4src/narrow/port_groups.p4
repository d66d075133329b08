// Port groups, and the derouting count, without a shift by a variable.
//
//   a weighted group's port --------------> 1 probe ---+
//   first virtual port ---> first_rows ---> 4 probes --+
//   second virtual port --> second_rows --> 4 probes --+--> the first allowed port
//   draw -------------------> the nearest allowed port +
//
// Each probe runs only if the one before has missed, which Tofino decides within a stage.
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

#define BIT_OF_PORT(then, n) (HAS_BIT(n), (n) + 1) : then(n);
#define TAKE(n) take((port_t) (n) + 1, (bit<7>) (n))
#define KEEP(n) NoAction()

// Hits if the port's bit is set.
#define BIT_TEST(test, bits, number, action_name, then)                           \
    table test {                                                                  \
        key = { bits : ternary @name("bitmap"); number : exact @name("port"); }   \
        actions = { action_name; }                                                \
        const entries = { EACH_BIT(BIT_OF_PORT, then) }                           \
        size = PORTS;                                                             \
    }
#define PROBE(test, number) BIT_TEST(test, meta.allowed, number, take, TAKE)

// A draw ranks the ports by their bit's number XOR itself. The ranking does not depend on the
// bitmap, so barring a port moves only its own flows.
#define RANKED(draw, n) (HAS_BIT((bit<5>) (n) ^ (draw)), draw) : TAKE((bit<5>) (n) ^ (draw));
#define FOUR_DRAWS(n)                                            \
    EACH_BIT(RANKED, n) EACH_BIT(RANKED, n + 1)                  \
    EACH_BIT(RANKED, n + 2) EACH_BIT(RANKED, n + 3)

control PortGroups(inout metadata_t meta, in bit<5> draw) {
    @id(0x12000001) @name(".group_counter")
    COUNTER(group_counter, GROUPS * CELLS_PER_GROUP);

    ROW_TABLES
    OrderRow() order_first_row;
    OrderRow() order_second_row;
    probes_t first;
    probes_t second;
    bit<16> cell = 0;

    action take(port_t port, bit<7> offset) {
        meta.port = port;
        cell[6:0] = offset;
    }

    action give_up() {
        meta.port = NO_PORT;
    }

    BIT_TEST(weighted_probe, meta.allowed, meta.port, NoAction, KEEP)
    PROBE(probe_1, first.a) PROBE(probe_2, first.b)
    PROBE(probe_3, first.c) PROBE(probe_4, first.d)
    PROBE(probe_5, second.a) PROBE(probe_6, second.b)
    PROBE(probe_7, second.c) PROBE(probe_8, second.d)

    table draws {
        key = { meta.allowed : ternary @name("bitmap"); draw : exact @name("draw"); }
        actions = { take; @defaultonly give_up; }
        const entries = {
            FOUR_DRAWS(0) FOUR_DRAWS(4) FOUR_DRAWS(8) FOUR_DRAWS(12)
            FOUR_DRAWS(16) FOUR_DRAWS(20) FOUR_DRAWS(24) FOUR_DRAWS(28)
        }
        const default_action = give_up();
        size = PORTS * PORTS;
    }

    apply {
        cell[12:7] = meta.group;
        first_rows.apply();
        order_first_row.apply(row, meta.first_virtual_port[1:0], first);
        second_rows.apply();
        order_second_row.apply(row, meta.second_virtual_port[1:0], second);
        if (weighted_probe.apply().miss) {
            if (probe_1.apply().miss) { if (probe_2.apply().miss) {
            if (probe_3.apply().miss) { if (probe_4.apply().miss) {
            if (probe_5.apply().miss) { if (probe_6.apply().miss) {
            if (probe_7.apply().miss) { if (probe_8.apply().miss) {
                draws.apply();
            }}}}}}}}
            group_counter.count((bit<32>) cell);
        }
    }
}

control CountDeroute(inout metadata_t meta) {
    action count_deroute() {
        meta.deroutes = meta.deroutes + 1;
    }

    table shortest_ports_test {
        key = { meta.shortest : ternary @name("bitmap"); meta.port : exact @name("port"); }
        actions = { NoAction; @defaultonly count_deroute; }
        const entries = { EACH_BIT(BIT_OF_PORT, KEEP) }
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
