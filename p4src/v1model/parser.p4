//   ethernet --> vlan --+--> ipv4 --> options --+--> tcp
//                       +--> ipv6 --------------+--> udp --> RoCE, or VXLAN and its inner flow
//                       +--> ARP, LLDP          +--> a fragment, or another protocol: ports stay 0
#ifndef FLOWLOOM_V1MODEL_PARSER_P4_
#define FLOWLOOM_V1MODEL_PARSER_P4_

error { BadIpv4Header }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard_metadata) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            RACK_ETHERTYPES;
            default: accept;
        }
    }

#include "ipv4_states.p4"
#include "../rack/states.p4"
}

control NoEgress(inout headers_t hdr, inout metadata_t meta,
                 inout standard_metadata_t standard_metadata) {
    apply { }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

#endif
