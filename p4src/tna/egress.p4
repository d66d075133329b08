// Packets bypass the egress, but the architecture wants one.
#ifndef FLOWLOOM_TNA_EGRESS_P4_
#define FLOWLOOM_TNA_EGRESS_P4_

struct nothing_t { }

parser NoEgressParse(packet_in packet, out nothing_t hdr, out nothing_t meta,
                     out egress_intrinsic_metadata_t intrinsic) {
    state start {
        packet.extract(intrinsic);
        transition accept;
    }
}

control NoEgress(inout nothing_t hdr, inout nothing_t meta,
                 in egress_intrinsic_metadata_t intrinsic,
                 in egress_intrinsic_metadata_from_parser_t from_parser,
                 inout egress_intrinsic_metadata_for_deparser_t for_deparser,
                 inout egress_intrinsic_metadata_for_output_port_t for_port) {
    apply { }
}

control NoEgressDeparse(packet_out packet, inout nothing_t hdr, in nothing_t meta,
                        in egress_intrinsic_metadata_for_deparser_t for_deparser) {
    apply { }
}

#endif
