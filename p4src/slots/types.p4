// The first thing that a scheme includes: the types that its controls work on.
//
// Before it, a scheme may define any of these as a type of its own:
//
//   SCHEME_HEADER    a header that data packets can carry between switches: `hdr.scheme`
//   PROBE_HEADER     the header of its probes: `hdr.probe`
//   SCHEME_METADATA  a struct that goes with a packet from slot to slot: `mine`
#ifndef FLOWLOOM_SLOTS_TYPES_P4_
#define FLOWLOOM_SLOTS_TYPES_P4_

#include <core.p4>
#include <v1model.p4>

#include "../shared/sizes.p4"
#include "../shared/metadata.p4"
#include "../v1model/externs.p4"
#define headers_t plain_headers_t
#include "../shared/headers.p4"
#undef headers_t

// IEEE's two types for local experiments.
const bit<16> ETHERTYPE_SCHEME = 0x88b5;
const bit<16> ETHERTYPE_PROBE = 0x88b6;
// By which a switch's own probes enter it.
const port_t CPU_PORT = 255;
#define RACKS ROUTES

struct headers_t {
    HEADERS_BEFORE_IP
#ifdef PROBE_HEADER
    PROBE_HEADER probe;
#endif
#ifdef SCHEME_HEADER
    SCHEME_HEADER scheme;
#endif
    HEADERS_FROM_IP
}

#ifndef SCHEME_METADATA
struct no_metadata_t { }
#define SCHEME_METADATA no_metadata_t
#endif

struct all_metadata_t {
    metadata_t shared;
    SCHEME_METADATA scheme;
}

// The parameters of a control that fills a slot.
#define SLOT                                                                   \
    inout headers_t hdr, inout metadata_t meta, inout SCHEME_METADATA mine,    \
    inout standard_metadata_t standard

// When the packet arrived, in microseconds. It wraps, so use only differences.
#define NOW ((bit<32>) standard.ingress_global_timestamp)

#include "draw.p4"

#endif
