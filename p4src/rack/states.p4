// The parser's states for all but untagged IPv4, for the body of each target's parser. That puts
// RACK_ETHERTYPES among the cases for Ethernet's type.
state vlan {
    packet.extract(hdr.vlan);
    meta.vlan = hdr.vlan.id;
    transition select(hdr.vlan.ether_type) {
        ETHERTYPE_IPV4: ipv4;
        ETHERTYPE_IPV6: ipv6;
        ETHERTYPE_ARP: neighbour_discovery;
        default: accept;
    }
}

state malformed {
    meta.drop_reason = DropReason.MALFORMED;
    transition accept;
}

state lldp {
    meta.drop_reason = DropReason.LLDP;
    transition accept;
}

state neighbour_discovery {
    meta.drop_reason = DropReason.NEIGHBOUR_DISCOVERY;
    transition accept;
}

state ipv6 {
    packet.extract(hdr.ipv6);
    meta.protocol = hdr.ipv6.next_header;
    transition select(hdr.ipv6.version, hdr.ipv6.next_header) {
        (6, PROTOCOL_TCP): tcp;
        (6, PROTOCOL_UDP): udp;
        (6, PROTOCOL_ICMPV6): icmpv6;
        (6, PROTOCOL_IPV6_FRAGMENT): fragment;
        (6, _): accept;
        default: malformed;
    }
}

// Solicitations and advertisements: two for routers, and two for neighbours.
state icmpv6 {
    packet.extract(hdr.icmpv6);
    transition select(hdr.icmpv6.kind) {
        133: neighbour_discovery;
        134: neighbour_discovery;
        135: neighbour_discovery;
        136: neighbour_discovery;
        default: accept;
    }
}
