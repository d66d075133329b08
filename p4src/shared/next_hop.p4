// Rewrites the packet for its link, and counts it per port. A port without an entry is down.
#ifndef FLOWLOOM_NEXT_HOP_P4_
#define FLOWLOOM_NEXT_HOP_P4_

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

    @id(0x01000010) @name(".port_down")
    action port_down() {
        meta.drop_reason = DropReason.PORT_DOWN;
    }

    @id(0x02000008) @name(".egress_ports")
    table egress_ports {
        key = { meta.port : exact @name("port"); }
        actions = { to_host; to_switch; @defaultonly port_down; }
        const default_action = port_down();
        counters = port_counter;
        size = PORTS;
    }

    apply {
        // A step of its own: Tofino cannot join action data and a field in one container.
        switch (egress_ports.apply().action_run) {
            to_switch: { hdr.ethernet.src[3:0] = meta.deroutes; }
        }
    }
}

#endif
