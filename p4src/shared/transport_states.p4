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
        default: accept;
    }
}

state roce {
    packet.extract(hdr.bth);
    transition accept;
}
