// The switch's settings and the role of the ingress port. Both live in tables, because
// P4Runtime can read a table back and cannot read a register.
#ifndef FLOWLOOM_SETTINGS_P4_
#define FLOWLOOM_SETTINGS_P4_

control Settings(inout headers_t hdr, inout metadata_t meta) {
    // Times are in microseconds.
    @id(0x01000001) @name(".configure")
    action configure(bit<32> seed, bit<4> deroute_threshold, bit<2> selection,
                     bit<32> flowlet_gap, bit<3> learn, bit<1> honour_mark,
                     bit<6> elephant_dscp, bit<32> fast_bytes, bit<32> fast_window) {
        meta.seed = seed;
        meta.deroute_threshold = deroute_threshold;
        meta.selection = selection;
        meta.flowlet_gap = flowlet_gap;
        meta.learn = learn;
        meta.honour_mark = honour_mark;
        meta.elephant_dscp = elephant_dscp;
        meta.fast_bytes = fast_bytes;
        meta.fast_window = fast_window;
    }

    // It has no key: the control plane modifies the default entry.
    @id(0x02000001) @name(".settings")
    table settings {
        actions = { configure; }
        default_action = configure(0, 0, 0, 0, 0, 0, 0, 0, 0);
    }

    // A host cannot forge a derouting count: its source address is not read.
    @id(0x01000002) @name(".from_host")
    action from_host() {
        meta.from_host = 1;
    }

    @id(0x01000003) @name(".from_switch")
    action from_switch() {
        meta.deroutes = hdr.ethernet.src[3:0];
    }

    // A packet from any member of a LAG counts as coming by its first port.
    @id(0x01000030) @name(".from_lag")
    action from_lag(port_t first) {
        meta.ingress_port = first;
        from_switch();
    }

    @id(0x02000002) @name(".ingress_ports")
    table ingress_ports {
        key = { meta.ingress_port : exact @name("port"); }
        actions = { from_host; from_switch; from_lag; }
        const default_action = from_host();
        size = PORTS;
    }

    apply {
        settings.apply();
        ingress_ports.apply();
        if (meta.honour_mark == 1 && hdr.ipv4.dscp == meta.elephant_dscp) {
            meta.elephant = 1;
        }
    }
}

#endif
