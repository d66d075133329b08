// Between the pipeline and the controller, which answers ARP, neighbour discovery and ICMP.
//
//   a packet with a drop reason --> punts --> its port's meter --> its reason's --> the controller
//
// The first meter keeps one host from silencing the others, and the second bounds the sum.
#ifndef FLOWLOOM_RACK_PUNTS_P4_
#define FLOWLOOM_RACK_PUNTS_P4_

// The parser takes an envelope for an Ethernet header.
#define IS_ENVELOPE(hdr) (hdr.ethernet.isValid() && hdr.ethernet.ether_type == ETHERTYPE_ENVELOPE)
#define PORT_ON_ENVELOPE(hdr) hdr.ethernet.dst[47:40]

// `cable` is the port by which the packet came, even within a LAG.
control PuntToController(inout headers_t hdr, inout metadata_t meta, in port_t cable) {
    @id(0x12000040) @name(".handed_over") COUNTER(handed_over, DROP_REASONS);
    @id(0x14000040) @name(".punts_by_port") METER(punts_by_port, 256);
    @id(0x14000041) @name(".punts_by_reason") METER(punts_by_reason, DROP_REASONS);
    bit<8> port_colour = 0;
    bit<8> colour = 0;
    bit<1> is_no_drop = 0;

    // The packet is dropped, and the controller may tell its sender why.
    @id(0x01000047) @name(".report_drop")
    action report_drop() { }

    @id(0x01000048) @name(".hand_over")
    action hand_over() { is_no_drop = 1; }

    @id(0x02000045) @name(".punts")
    table punts {
        key = { meta.drop_reason : exact @name("reason"); }
        actions = { report_drop; hand_over; @defaultonly NoAction; }
        const default_action = NoAction();
        size = DROP_REASONS;
    }

    apply {
        if (punts.apply().hit) {
            SET_FROM_METER(port_colour, punts_by_port, cable);
            if (port_colour == 0) {
                SET_FROM_METER(colour, punts_by_reason, meta.drop_reason);
                if (colour == 0) {
                    hdr.envelope.setValid();
                    hdr.envelope = { cable, 0, meta.drop_reason, meta.mtu, 0, ETHERTYPE_ENVELOPE };
                    if (is_no_drop == 1) {
                        meta.is_handed_over = 1;
                        handed_over.count((bit<32>) meta.drop_reason);
                    }
                }
            }
        }
    }
}

#endif
