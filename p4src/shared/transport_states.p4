// The parser's states after the IPv4 header, for the body of each target's parser.
state transport {
    transition select(hdr.ipv4.more_fragments, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
        (0, 0, PROTOCOL_TCP): tcp;
        (0, 0, PROTOCOL_UDP): udp;
        (0, 0, _): accept;
        default: fragment;
    }
}

state fragment {
    meta.fragment = 1;
    transition accept;
}

state tcp {
    packet.extract(hdr.tcp);
    meta.src_port = hdr.tcp.src_port;
    meta.dst_port = hdr.tcp.dst_port;
    meta.position = hdr.tcp.sequence;
    transition accept;
}

state udp {
    packet.extract(hdr.udp);
    meta.src_port = hdr.udp.src_port;
    meta.dst_port = hdr.udp.dst_port;
    transition select(hdr.udp.dst_port) {
        UDP_PORT_ROCE: roce;
        UDP_PORT_VXLAN: vxlan;
        default: accept;
    }
}

state roce {
    packet.extract(hdr.bth);
    meta.position = (bit<32>) hdr.bth.psn;
    transition accept;
}

state vxlan {
    packet.extract(hdr.vxlan);
    packet.extract(hdr.inner_ethernet);
    transition select(hdr.inner_ethernet.ether_type) {
        ETHERTYPE_IPV4: inner_ipv4;
        ETHERTYPE_IPV6: inner_ipv6;
        default: accept;
    }
}

// A packet with options, or a fragment, goes by its outer headers.
state inner_ipv4 {
    packet.extract(hdr.inner_ipv4);
    meta.inner_protocol = hdr.inner_ipv4.protocol;
    meta.inner_src = hdr.inner_ipv4.src;
    meta.inner_dst = hdr.inner_ipv4.dst;
    transition select(hdr.inner_ipv4.ihl, hdr.inner_ipv4.more_fragments,
                      hdr.inner_ipv4.fragment_offset, hdr.inner_ipv4.protocol) {
        (5, 0, 0, PROTOCOL_TCP): inner_ports;
        (5, 0, 0, PROTOCOL_UDP): inner_ports;
        default: accept;
    }
}

state inner_ipv6 {
    packet.extract(hdr.inner_ipv6);
    meta.inner_protocol = hdr.inner_ipv6.next_header;
    meta.inner_src = hdr.inner_ipv6.src[31:0];
    meta.inner_dst = hdr.inner_ipv6.dst[31:0];
    transition select(hdr.inner_ipv6.next_header) {
        PROTOCOL_TCP: inner_ports;
        PROTOCOL_UDP: inner_ports;
        default: accept;
    }
}

state inner_ports {
    packet.extract(hdr.inner_ports);
    transition accept;
}
