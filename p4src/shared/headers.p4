#ifndef FLOWLOOM_HEADERS_P4_
#define FLOWLOOM_HEADERS_P4_

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_ARP = 0x0806;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ETHERTYPE_IPV6 = 0x86dd;
const bit<16> ETHERTYPE_LLDP = 0x88cc;
const bit<16> ETHERTYPE_ENVELOPE = 0x9001;
// For rack/states.p4.
#define RACK_ETHERTYPES                 \
    ETHERTYPE_IPV6: ipv6;               \
    ETHERTYPE_VLAN: vlan;               \
    ETHERTYPE_ARP: neighbour_discovery; \
    ETHERTYPE_LLDP: lldp

const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> PROTOCOL_IPV6_FRAGMENT = 44;
const bit<8> PROTOCOL_ICMPV6 = 58;
const bit<16> UDP_PORT_VXLAN = 4789;
const bit<16> UDP_PORT_ROCE = 4791;

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

// Before a frame on its way to or from the controller. It has the shape of an Ethernet header.
header envelope_t {
    bit<8> port;
    bit<4> unused;
    bit<4> reason;
    bit<16> mtu;
    bit<64> padding;
    bit<16> ether_type;
}

header vlan_t {
    bit<3> priority;
    bit<1> may_drop;
    bit<12> id;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<6> dscp;
    bit<2> ecn;
    bit<16> total_length;
    bit<16> identification;
    bit<2> flags;
    bit<1> more_fragments;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_t {
    varbit<320> options;
}

// What the checksum covers.
#define IPV4_FIELDS                                                                \
    { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.dscp, hdr.ipv4.ecn,                 \
      hdr.ipv4.total_length, hdr.ipv4.identification, hdr.ipv4.flags,              \
      hdr.ipv4.more_fragments, hdr.ipv4.fragment_offset, hdr.ipv4.ttl,             \
      hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4_options.options }

header ipv6_t {
    bit<4> version;
    bit<6> dscp;
    bit<2> ecn;
    bit<20> flow_label;
    bit<16> payload_length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> src;
    bit<128> dst;
}

header icmpv6_t {
    bit<8> kind;
    bit<8> code;
}

header tcp_t {
    bit<16> src_port;
    bit<16> dst_port;
    bit<32> sequence;
    bit<32> acknowledgement;
    bit<4> data_offset;
    bit<4> reserved;
    bit<8> flags;
    bit<16> window;
    bit<16> checksum;
    bit<16> urgent;
}

header udp_t {
    bit<16> src_port;
    bit<16> dst_port;
    bit<16> length;
    bit<16> checksum;
}

// RoCEv2's base transport header.
header bth_t {
    bit<8> opcode;
    bit<1> solicited;
    bit<1> migration;
    bit<2> pad_count;
    bit<4> version;
    bit<16> partition;
    bit<1> fecn;
    bit<1> becn;
    bit<6> reserved;
    bit<24> queue_pair;
    bit<1> ack_request;
    bit<7> reserved_too;
    bit<24> psn;
}

header vxlan_t {
    bit<32> flags;
    bit<24> network;
    bit<8> reserved;
}

// As much as TCP and UDP both have. Only TCP's `sequence` is one.
header inner_ports_t {
    bit<16> src_port;
    bit<16> dst_port;
    bit<32> sequence;
}

#define HEADERS_BEFORE_IP \
    envelope_t envelope;  \
    ethernet_t ethernet;  \
    vlan_t vlan;

#define HEADERS_FROM_IP          \
    ipv4_t ipv4;                 \
    ipv4_options_t ipv4_options; \
    ipv6_t ipv6;                 \
    icmpv6_t icmpv6;             \
    tcp_t tcp;                   \
    udp_t udp;                   \
    bth_t bth;                   \
    vxlan_t vxlan;               \
    ethernet_t inner_ethernet;   \
    ipv4_t inner_ipv4;           \
    ipv6_t inner_ipv6;           \
    inner_ports_t inner_ports;

struct headers_t {
    HEADERS_BEFORE_IP
    HEADERS_FROM_IP
}

#endif
