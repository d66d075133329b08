#ifndef FLOWLOOM_HEADERS_P4_
#define FLOWLOOM_HEADERS_P4_

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<16> UDP_PORT_ROCE = 4791;

header ethernet_t {
    bit<48> dst;
    bit<48> src;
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

#define HEADERS_FROM_IP          \
    ipv4_t ipv4;                 \
    ipv4_options_t ipv4_options; \
    tcp_t tcp;                   \
    udp_t udp;                   \
    bth_t bth;

struct headers_t {
    ethernet_t ethernet;
    HEADERS_FROM_IP
}

#endif
