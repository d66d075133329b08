// Flowloom's data plane for Tofino 1 and 2. All of it is in the ingress.
//
//   tna/parser --> narrow/route_packet --> tna/deparser: digests and the checksum
//                    |-- shared/: the tables that the control plane writes
//                    |-- rack/: IPv6, tags, MTUs, and what goes to the controller
//                    |-- narrow/: selection and port groups within Tofino's limits
//                    +-- tna/: hashes and registers
//
// It is compiled, and has not run on hardware. tofino_twin.p4 runs the same controls on v1model.
#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#else
#include <tna.p4>
#endif

#include "narrow/limits.p4"

// Port n + 1 is the first lane of cage n, counted through the pipes. Boards differ: edit this.
#if __TARGET_TOFINO__ == 2
#define DEVICE_PORT(n) (n) / 8 * 128 + (n) % 8 * 8 + 8
const bit<9> CPU_DEVICE_PORT = 0;
#else
#define DEVICE_PORT(n) (n) / 16 * 128 + (n) % 16 * 4
const bit<9> CPU_DEVICE_PORT = 320;  // over PCIe; 192 on a chip with two pipes
#endif

#include "shared/sizes.p4"
#include "shared/headers.p4"
#include "shared/metadata.p4"
#include "tna/externs.p4"
#include "tna/parser.p4"
#include "tna/deparser.p4"
#include "tna/egress.p4"
#include "tna/flow_state.p4"
#include "rack/admit_ipv6.p4"
#include "narrow/route_packet.p4"

// The controls take metadata to start at zero.
@pa_auto_init_metadata
control Forward(inout headers_t hdr, inout metadata_t meta,
                in ingress_intrinsic_metadata_t intrinsic,
                in ingress_intrinsic_metadata_from_parser_t from_parser,
                inout ingress_intrinsic_metadata_for_deparser_t for_deparser,
                inout ingress_intrinsic_metadata_for_tm_t for_queues) {
    // The clock counts nanoseconds, so a "microsecond" here is 1,024 of them. An ALU cannot take
    // a slice across its containers; a hash unit can.
    Hash<bit<32>>(HashAlgorithm_t.IDENTITY) slicer;
    bit<32> now;

    apply {
        now = slicer.get(intrinsic.ingress_mac_tstamp[41:10]);
        if (from_parser.parser_err != 0 && !hdr.udp.isValid()) {
            meta.drop_reason = DropReason.MALFORMED;
        } else if (meta.drop_reason != DropReason.NONE) {
            // The parser has given it.
        } else if (hdr.ipv6.isValid()) {
            AdmitIpv6.apply(hdr, meta);
        } else if (!hdr.ipv4.isValid()) {
            meta.drop_reason = DropReason.NOT_IPV4;
        } else if (meta.bad_checksum) {
            meta.drop_reason = DropReason.BAD_CHECKSUM;
        } else if (hdr.ipv4.ttl[7:1] == 0) {
            meta.drop_reason = DropReason.TTL_EXPIRED;
        }
        RoutePacket.apply(hdr, meta, intrinsic.ingress_port, for_queues.ucast_egress_port, now,
                          for_deparser.digest_type);
        for_queues.bypass_egress = 1;
        if (IS_DROPPED(hdr, meta)) {
            for_deparser.drop_ctl = 1;
        }
    }
}

Pipeline(Parse(), Forward(), Deparse(), NoEgressParse(), NoEgress(), NoEgressDeparse()) pipe;
Switch(pipe) main;
