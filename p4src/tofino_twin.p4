// tofino.p4's controls and sizes on v1model, so that the packet tests, the lab and the packet
// engine can run them. Only the parser and the externs are v1model's own.
#include <core.p4>
#include <v1model.p4>

#include "narrow/limits.p4"
#define DEVICE_PORT(n) (n) + 1

#include "shared/sizes.p4"
#include "shared/headers.p4"
#include "shared/metadata.p4"
#include "v1model/externs.p4"
#include "v1model/parser.p4"
#include "v1model/checksum.p4"
#include "v1model/admit.p4"
#include "v1model/flow_state.p4"
#include "v1model/digests.p4"
#include "narrow/route_packet.p4"

control Forward(inout headers_t hdr, inout metadata_t meta,
                inout standard_metadata_t standard_metadata) {
    apply {
        bit<3> report = Report.NOTHING;
        Admit.apply(hdr, meta, standard_metadata);
        RoutePacket.apply(hdr, meta, standard_metadata.ingress_port, standard_metadata.egress_spec,
                          (bit<32>) standard_metadata.ingress_global_timestamp, report);
        SendDigest.apply(hdr, meta, report);
        if (IS_DROPPED(hdr, meta)) {
            mark_to_drop(standard_metadata);
        }
    }
}

V1Switch(Parse(), VerifyIpv4(), Forward(), NoEgress(), UpdateIpv4(), Deparse()) main;
