// Derouting (Dahu, section 3.3).
//
// The count rides in the low four bits of the source MAC address, which every hop rewrites
// anyway. The frame does not grow, the TTL keeps its meaning, and a host never sees the count.
#ifndef FLOWLOOM_DEROUTE_P4_
#define FLOWLOOM_DEROUTE_P4_

control AllowPorts(inout metadata_t meta, in bitmap_t ingress_bit) {
    apply {
        if (meta.use_wider == 1 && meta.deroutes < meta.deroute_threshold) {
            meta.allowed = meta.wider & ~ingress_bit;
        } else {
            meta.allowed = meta.shortest & ~ingress_bit;
        }
    }
}

control CountDeroute(inout metadata_t meta, in bitmap_t egress_bit) {
    apply {
        if (meta.shortest & egress_bit == 0) {
            meta.deroutes = meta.deroutes + 1;
        }
    }
}

#endif
