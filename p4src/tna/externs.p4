// What the shared controls need from their target.
#ifndef FLOWLOOM_TNA_EXTERNS_P4_
#define FLOWLOOM_TNA_EXTERNS_P4_

#define COUNTER(name, size) Counter<bit<64>, bit<32>>(size, CounterType_t.PACKETS_AND_BYTES) name
#define DIRECT_COUNTER(name) DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) name
#define METER(name, size) Meter<bit<8>>(size, MeterType_t.PACKETS) name
#define SET_FROM_METER(colour, name, index) colour = name.execute((bit<8>) index)

#define CRC32(name) Hash<bit<32>>(HashAlgorithm_t.CRC32) name
#define SET_FROM_CRC32(target, name, high, low, ...) target = name.get({ __VA_ARGS__ })[high:low]

// IPv6's DSCP lies across two bytes, so only a hash unit can move it to IPv4's place. No control
// here reads the ECN bits, or changes either field.
#define TRAFFIC_CLASS_COPIER Hash<bit<6>>(HashAlgorithm_t.IDENTITY) copier;
#define COPY_TRAFFIC_CLASS(hdr) hdr.ipv4.dscp = copier.get(hdr.ipv6.dscp)
#define RESTORE_TRAFFIC_CLASS(hdr)

control DrawSalt(out bit<32> salt) {
    Random<bit<32>>() generator;

    apply {
        salt = generator.get();
    }
}

#endif
