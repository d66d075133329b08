// Lets the controller test a link, even if it cannot reach the switch at the other end.
//
//   controller --> this switch --> neighbour, which turns it round --> this switch: counted
//
// An echo's destination is the prefix, a byte that says it is coming back, and the port to test.
#ifndef FLOWLOOM_V1MODEL_LINK_ECHO_P4_
#define FLOWLOOM_V1MODEL_LINK_ECHO_P4_

const bit<16> LINK_ECHO_ETHERTYPE = 0x9000;
const bit<32> LINK_ECHO_PREFIX = 0x02ec0000;

#define IS_LINK_ECHO(hdr) \
    (hdr.ethernet.isValid() && hdr.ethernet.ether_type == LINK_ECHO_ETHERTYPE && \
     hdr.ethernet.dst[47:16] == LINK_ECHO_PREFIX)

control PassLinkEcho(inout ethernet_t ethernet, inout standard_metadata_t standard_metadata) {
    @id(0x12000011) @name(".link_echoes") COUNTER(link_echoes, 512);

    apply {
        if (standard_metadata.ingress_port == CPU_DEVICE_PORT) {
            standard_metadata.egress_spec = (bit<9>) ethernet.dst[7:0];
        } else if (ethernet.dst[15:8] == 0) {
            ethernet.dst[15:8] = 1;
            standard_metadata.egress_spec = standard_metadata.ingress_port;
        } else {
            link_echoes.count((bit<32>) standard_metadata.ingress_port);
            mark_to_drop(standard_metadata);
        }
    }
}

#endif
