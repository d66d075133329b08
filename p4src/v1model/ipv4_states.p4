// The parser's states from the IPv4 header on, for the body of a v1model parser.
state ipv4 {
    packet.extract(hdr.ipv4);
    meta.protocol = hdr.ipv4.protocol;
    verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5, error.BadIpv4Header);
    transition select(hdr.ipv4.ihl) {
        5: transport;
        default: options;
    }
}

state options {
    packet.extract(hdr.ipv4_options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
    transition transport;
}

#include "../shared/transport_states.p4"
