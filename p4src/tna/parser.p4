// The states of v1model/parser.p4. Tofino's parser has no `verify`, and checks the checksum.
#ifndef FLOWLOOM_TNA_PARSER_P4_
#define FLOWLOOM_TNA_PARSER_P4_

parser Parse(packet_in packet, out headers_t hdr, out metadata_t meta,
             out ingress_intrinsic_metadata_t intrinsic) {
    Checksum() ipv4_checksum;

    state start {
        packet.extract(intrinsic);
        packet.advance(PORT_METADATA_SIZE);
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            RACK_ETHERTYPES;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        meta.protocol = hdr.ipv4.protocol;
        ipv4_checksum.add(hdr.ipv4);
        transition select(hdr.ipv4.version, hdr.ipv4.ihl) {
            (4, 5): verify_checksum;
            (4, 6 .. 15): options;
            default: malformed;
        }
    }

    state options {
        packet.extract(hdr.ipv4_options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        ipv4_checksum.add(hdr.ipv4_options);
        transition verify_checksum;
    }

    state verify_checksum {
        meta.bad_checksum = ipv4_checksum.verify();
        transition transport;
    }

#include "../shared/transport_states.p4"
#include "../rack/states.p4"
}

#endif
