// A program unlike Flowloom's, for the P4Runtime features that Flowloom's does not use: packet
// I/O, idle timeouts, constant entries, optional matches, and arithmetic at awkward widths.
#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 255;

@controller_header("packet_in")
header packet_in_t { bit<9> ingress_port; bit<7> padding; }

@controller_header("packet_out")
header packet_out_t { bit<9> egress_port; bit<7> padding; }

header ethernet_t { bit<48> dst; bit<48> src; bit<16> ether_type; }

header sums_t {
    bit<8> operation;
    bit<3> small;
    bit<77> wide;
    bit<32> a;
    bit<32> b;
    int<16> x;
    int<16> y;
}

header trailer_t { bit<16> crc; bit<16> sum; bit<32> total; }

struct headers_t {
    packet_out_t packet_out;
    packet_in_t packet_in;
    ethernet_t ethernet;
    sums_t sums;
    trailer_t trailer;
}

struct metadata_t { }
struct source_t { bit<48> address; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        transition select(standard.ingress_port) { CPU_PORT: from_cpu; default: ethernet; }
    }
    state from_cpu { packet.extract(hdr.packet_out); transition ethernet; }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) { 0x88b0 &&& 0xfff0: sums; default: accept; }
    }
    state sums { packet.extract(hdr.sums); transition accept; }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

control Forward(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    @name(".hits") direct_counter(CounterType.packets_and_bytes) hits;
    @name(".arrivals") counter(8, CounterType.packets) arrivals;
    register<bit<32>>(4) totals;

    @name(".send") action send(bit<9> port) { standard.egress_spec = port; }
    @name(".discard") action discard() { mark_to_drop(standard); }
    @name(".learn") action learn() { digest<source_t>(1, { hdr.ethernet.src }); }

    @name(".by_address") table by_address {
        key = { hdr.ethernet.dst : exact @name("dst"); }
        actions = { send; discard; }
        default_action = discard();
        counters = hits;
        support_timeout = true;
        size = 4;
    }

    @name(".by_pattern") table by_pattern {
        key = {
            hdr.ethernet.src : ternary @name("src");
            hdr.ethernet.ether_type : range @name("ether_type");
            standard.ingress_port : optional @name("port");
        }
        actions = { send; learn; @defaultonly NoAction; }
        const default_action = NoAction();
    }

    @name(".by_prefix") table by_prefix {
        key = { hdr.ethernet.dst : lpm @name("dst"); }
        actions = { send; NoAction; }
    }

    @name(".fixed") table fixed {
        key = { hdr.ethernet.ether_type : ternary @name("ether_type"); }
        actions = { send; NoAction; }
        const entries = { 0x7001 : send(5); 0x7000 &&& 0xff00 : send(6); }
    }

    action add_trailer() {
        hdr.trailer.setValid();
        hash(hdr.trailer.crc, HashAlgorithm.crc16, 16w0, { hdr.sums.a, hdr.sums.b }, 32w65536);
        hash(hdr.trailer.sum, HashAlgorithm.csum16, 16w0, { hdr.sums.small, hdr.sums.wide },
             32w65536);
        totals.read(hdr.trailer.total, (bit<32>) hdr.sums.small[1:0]);
        totals.write((bit<32>) hdr.sums.small[1:0], hdr.trailer.total + hdr.sums.a);
    }

    apply {
        arrivals.count((bit<32>) standard.ingress_port[2:0]);
        if (hdr.packet_out.isValid()) {
            standard.egress_spec = hdr.packet_out.egress_port;
            hdr.packet_out.setInvalid();
            exit;
        }
        if (hdr.sums.isValid()) {
            standard.egress_spec = 2;
            if (hdr.sums.operation == 0) {
                hdr.sums.a = hdr.sums.a - hdr.sums.b;
                hdr.sums.wide = hdr.sums.wide * 0x1234567 + 1;
                hdr.sums.x = hdr.sums.x >> hdr.sums.small;
            } else if (hdr.sums.operation == 1) {
                hdr.sums.a = hdr.sums.a |+| hdr.sums.b;
                hdr.sums.x = hdr.sums.x |-| hdr.sums.y;
                hdr.sums.wide = ~hdr.sums.wide << hdr.sums.b[7:0];
            } else if (hdr.sums.operation == 2) {
                hdr.sums.x = hdr.sums.x < hdr.sums.y ? -hdr.sums.x : hdr.sums.x * hdr.sums.y;
                hdr.sums.b = hdr.sums.wide[70:55] ++ hdr.sums.a[15:0];
            } else {
                add_trailer();
            }
            exit;
        }
        if (!by_address.apply().hit) {
            by_prefix.apply();
        }
        by_pattern.apply();
        fixed.apply();
    }
}

control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (standard.egress_port == CPU_PORT) {
            hdr.packet_in.setValid();
            hdr.packet_in.ingress_port = standard.ingress_port;
        }
    }
}

control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Nothing(), Forward(), Punt(), Nothing(), Deparse()) main;
