// Rewrites the packet for its link, and counts it per port. A port without an entry is down.
//
// A LAG is one next hop, named and counted by its first port. Its member is picked last.
#ifndef FLOWLOOM_NEXT_HOP_P4_
#define FLOWLOOM_NEXT_HOP_P4_

// `slot` is the flow's own under every selection, and these multipliers are not the path hash's.
#ifndef HASH_WITHIN_LAG
#define HASH_WITHIN_LAG                                               \
    bit<32> mixed = ((bit<32>) meta.slot ^ meta.seed) * 0x9e3779b1;   \
    meta.lag_bucket = ((mixed ^ (mixed >> 15)) * 0x2c1b3c6d)[31:22]
#endif

control NextHop(inout headers_t hdr, inout metadata_t meta) {
    @id(0x13000004) @name(".port_counter") DIRECT_COUNTER(port_counter);

    @id(0x0100000e) @name(".to_host")
    action to_host(bit<48> src, bit<48> dst) {
        hdr.ethernet.src = src;
        hdr.ethernet.dst = dst;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        port_counter.count();
    }

    @id(0x0100000f) @name(".to_switch")
    action to_switch(bit<48> src, bit<48> dst) {
        hdr.ethernet.src = src;
        hdr.ethernet.dst = dst;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        port_counter.count();
    }

    @id(0x01000031) @name(".to_lag")
    action to_lag(bit<48> src, bit<48> dst) {
        to_switch(src, dst);
        meta.lag = meta.port;
        HASH_WITHIN_LAG;
    }

    @id(0x01000010) @name(".port_down")
    action port_down() {
        meta.drop_reason = DropReason.PORT_DOWN;
    }

    @id(0x02000008) @name(".egress_ports")
    table egress_ports {
        key = { meta.port : exact @name("port"); }
        actions = { to_host; to_switch; to_lag; @defaultonly port_down; }
        const default_action = port_down();
        counters = port_counter;
        size = PORTS;
    }

    @id(0x01000032) @name(".to_member")
    action to_member(port_t port) {
        meta.port = port;
    }

    @id(0x02000030) @name(".lag_ports")
    table lag_ports {
        key = {
            meta.port : exact @name("first");
            meta.lag_bucket : range @name("bucket");
        }
        actions = { to_member; @defaultonly NoAction; }
        const default_action = NoAction();
        // Twice over, since new ranges are written before the old ones are deleted.
        size = 2 * PORTS;
    }

    apply {
        // A step of its own: Tofino cannot join action data and a field in one container.
        switch (egress_ports.apply().action_run) {
            to_switch: { hdr.ethernet.src[3:0] = meta.deroutes; }
            to_lag: {
                hdr.ethernet.src[3:0] = meta.deroutes;
                lag_ports.apply();
            }
        }
    }
}

#endif
