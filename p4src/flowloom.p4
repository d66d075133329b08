// Flowloom's data plane for v1model. One program serves every scheduler: the control plane
// chooses a scheme by what it writes.
//
//   admit --> settings --> routes --> subflow > flow > metaflow rule --+--> next hop
//     |                      |          | none                         |      |
//     |                      |          +--> the route's one port -----+      |
//     |                      |          +--> weighted group (mice) ----+      |
//     |                      |          +--> port group ---------------+      |
//     +----------------------+-------> the controller, or a counted drop <----+
//
// The controls in shared/ and rack/ serve tofino.p4 too; those in v1model/ use its externs, or
// arithmetic that hardware lacks.
#include <core.p4>
#include <v1model.p4>

#include "shared/sizes.p4"
#include "shared/headers.p4"
#include "shared/metadata.p4"
#include "v1model/externs.p4"

#include "shared/settings.p4"
#include "shared/routes.p4"
#include "shared/rules.p4"
#include "shared/weighted.p4"
#include "shared/rows.p4"
#include "shared/deroute.p4"
#include "shared/next_hop.p4"

#include "v1model/parser.p4"
#include "v1model/checksum.p4"
#include "v1model/admit.p4"
#include "v1model/rack.p4"
#include "v1model/flow_state.p4"
#include "shared/learn.p4"
#include "v1model/digests.p4"
#include "v1model/selection.p4"
#include "v1model/port_groups.p4"
#include "v1model/steering.p4"
#include "v1model/steered_groups.p4"

// A program that extends this one defines this, and has a `main` of its own.
#ifndef TAKE_PORT_FROM_GROUP
#define TAKE_PORT_FROM_GROUP PortGroups.apply(meta)
#define IS_THE_WHOLE_PROGRAM
#endif

control Forward(inout headers_t hdr, inout metadata_t meta,
                inout standard_metadata_t standard_metadata) {
    apply {
        bit<32> now = (bit<32>) standard_metadata.ingress_global_timestamp;
        bit<32> length = standard_metadata.packet_length;

        // An extension that must look at the packet first does these three itself.
#ifndef ADMITS_BY_ITSELF
        Admit.apply(hdr, meta, standard_metadata);
        EnterRack.apply(hdr, meta);
        Settings.apply(hdr, meta);
#endif
        if (meta.drop_reason == DropReason.NONE) {
            Routes.apply(hdr, meta);
        }
        if (meta.drop_reason == DropReason.NONE) {
            history_t history;
            ReadHistory.apply(hdr, meta, history);
            HashFlow.apply(hdr, meta);
            bit<32> flow_hash = meta.path_hash;
            Flows.apply(hdr, meta);
            if (meta.flow_known == 0) {
                Metaflows.apply(hdr, meta);
                if (meta.learn != Learn.NOTHING) {
                    bit<3> report = Report.NOTHING;
                    bit<32> shortfall;
                    DetectFastFlow.apply(meta, now, length, shortfall);
                    ChooseReport.apply(meta, shortfall, report);
                    SendDigest.apply(hdr, meta, report);
                }
            } else if (meta.split == 1) {
                if (meta.split_by_count == 1) {
                    CountPosition.apply(meta, length);
                }
                Subflows.apply(hdr, meta);
            }

            // A rule that points back the way the packet came is passed over.
            if (meta.port == NO_PORT || meta.port == meta.ingress_port) {
                meta.port = meta.route_port;
                if (meta.has_group == 1) {
                    AllowPorts.apply(meta, PORT_BIT(meta.ingress_port));
                    if (meta.allowed != 0) {
                        SelectVirtualPorts.apply(hdr, meta, now, length);
                        WeightedGroups.apply(meta);
                        if (meta.allowed & PORT_BIT(meta.port) == 0) {
                            meta.port = NO_PORT;
                            TAKE_PORT_FROM_GROUP;
                            NoteSteeredGroup.apply(meta, flow_hash, length, history);
                        } else if (HAS_CHOICE(meta)) {
                            history = history | 1;
                        }
                        CountDeroute.apply(meta, PORT_BIT(meta.port));
                    }
                }
            } else if (meta.port != meta.route_port) {
                history = history | 1;
            }

            if (meta.port == NO_PORT || meta.port == meta.ingress_port) {
                meta.drop_reason = DropReason.NO_ALLOWED_PORT;
            } else {
                CheckMtu.apply(hdr, meta);
            }
            if (meta.drop_reason == DropReason.NONE) {
                NextHop.apply(hdr, meta);
                RecordHistory.apply(hdr, meta, history);
            }
        }

        if (meta.drop_reason == DropReason.NONE) {
            standard_metadata.egress_spec = (bit<9>) meta.port;
            AddVlanTag.apply(hdr, meta.port);
        } else {
            LeaveUnrouted.apply(hdr, meta, standard_metadata);
        }
        RestoreIpv6.apply(hdr);
    }
}

#ifdef IS_THE_WHOLE_PROGRAM
V1Switch(Parse(), VerifyIpv4(), Forward(), NoEgress(), UpdateIpv4(), Deparse()) main;
#endif
