// Multi-resolution rules (LocalFlow, section 5). The most specific rule wins.
//
//   flows --hit--> watch, pin or split --split--> subflows (a miss keeps the flow's port)
//     |
//     +---miss---> metaflows
//
// A flow's counter sees all of its bytes, so its rate survives any change to its subflows.
#ifndef FLOWLOOM_RULES_P4_
#define FLOWLOOM_RULES_P4_

#define FIVE_TUPLE                                \
    hdr.ipv4.src : exact @name("src");            \
    hdr.ipv4.dst : exact @name("dst");            \
    meta.protocol : exact @name("protocol");      \
    meta.src_port : exact @name("src_port");      \
    meta.dst_port : exact @name("dst_port");

control Flows(inout headers_t hdr, inout metadata_t meta) {
    @id(0x13000001) @name(".flow_counter") DIRECT_COUNTER(flow_counter);

    // Counts the flow and leaves its path to the route.
    @id(0x01000007) @name(".watch_flow")
    action watch_flow(bit<1> elephant) {
        meta.flow_known = 1;
        meta.elephant = meta.elephant | elephant;
        flow_counter.count();
    }

    @id(0x01000008) @name(".pin_flow")
    action pin_flow(port_t port) {
        meta.flow_known = 1;
        meta.elephant = 1;
        meta.port = port;
        flow_counter.count();
    }

    @id(0x01000009) @name(".split_flow")
    action split_flow(port_t port, bit<1> by_count) {
        meta.flow_known = 1;
        meta.elephant = 1;
        meta.port = port;
        meta.split = ~meta.fragment;
        meta.split_by_count = by_count;
        flow_counter.count();
    }

    @id(0x02000004) @name(".flows")
    table flows {
        key = { FIVE_TUPLE }
        actions = { watch_flow; pin_flow; split_flow; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = flow_counter;
        size = FLOW_RULES;
    }

    apply {
        flows.apply();
    }
}

control Subflows(inout headers_t hdr, inout metadata_t meta) {
    @id(0x13000002) @name(".subflow_counter") DIRECT_COUNTER(subflow_counter);

    @id(0x0100000a) @name(".pin_subflow")
    action pin_subflow(port_t port) {
        meta.port = port;
        subflow_counter.count();
    }

    @id(0x02000005) @name(".subflows")
    table subflows {
        key = {
            FIVE_TUPLE
            meta.position : ternary @name("position");
        }
        actions = { pin_subflow; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = subflow_counter;
        size = SUBFLOW_RULES;
    }

    apply {
        subflows.apply();
    }
}

control Metaflows(inout headers_t hdr, inout metadata_t meta) {
    @id(0x13000003) @name(".metaflow_counter") DIRECT_COUNTER(metaflow_counter);

    @id(0x0100000b) @name(".watch_metaflow")
    action watch_metaflow() {
        meta.destination_known = 1;
        metaflow_counter.count();
    }

    // An escalated metaflow reports each of its flows, so that they can be split one by one.
    @id(0x0100000c) @name(".pin_metaflow")
    action pin_metaflow(port_t port, bit<1> escalate) {
        meta.destination_known = 1;
        meta.port = port;
        meta.escalated = escalate;
        metaflow_counter.count();
    }

    @id(0x02000006) @name(".metaflows")
    table metaflows {
        key = {
            hdr.ipv4.dst : exact @name("dst");
            meta.src_port : ternary @name("src_port");
        }
        actions = { watch_metaflow; pin_metaflow; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = metaflow_counter;
        size = METAFLOW_RULES;
    }

    apply {
        metaflows.apply();
    }
}

#endif
