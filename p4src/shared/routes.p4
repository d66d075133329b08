// Longest-prefix routes (Dahu, sections 3.1 and 3.2).
//
//   destination --+--> one port
//                 +--> a port group, B_short, a wider bitmap and the selector between them,
//                      and perhaps a weighted group for mice
#ifndef FLOWLOOM_ROUTES_P4_
#define FLOWLOOM_ROUTES_P4_

control Routes(inout headers_t hdr, inout metadata_t meta) {
    @id(0x01000004) @name(".to_port")
    action to_port(port_t port) {
        meta.route_port = port;
    }

    @id(0x01000005) @name(".to_group")
    action to_group(group_t group, bitmap_t shortest, bitmap_t wider, bit<1> use_wider,
                    weighted_group_t weighted_group) {
        meta.has_group = 1;
        meta.group = group;
        meta.shortest = shortest;
        meta.wider = wider;
        meta.use_wider = use_wider;
        meta.weighted_group = weighted_group;
    }

    @id(0x01000006) @name(".no_route")
    action no_route() {
        meta.drop_reason = DropReason.NO_ROUTE;
    }

    @id(0x01000049) @name(".to_this_switch")
    action to_this_switch() {
        meta.drop_reason = DropReason.FOR_SWITCH;
    }

    @id(0x02000003) @name(".routes")
    table routes {
        key = { hdr.ipv4.dst : lpm @name("dst"); }
        actions = { to_port; to_group; no_route; to_this_switch; }
        const default_action = no_route();
        size = ROUTES;
    }

    apply {
        routes.apply();
    }
}

#endif
