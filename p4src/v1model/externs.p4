// What the shared controls need from their target.
#ifndef FLOWLOOM_V1MODEL_EXTERNS_P4_
#define FLOWLOOM_V1MODEL_EXTERNS_P4_

#define COUNTER(name, size) counter(size, CounterType.packets_and_bytes) name
#define DIRECT_COUNTER(name) direct_counter(CounterType.packets_and_bytes) name
#define METER(name, size) meter(size, MeterType.packets) name
#define SET_FROM_METER(colour, name, index) name.execute_meter((bit<32>) index, colour)

const bit<9> CPU_DEVICE_PORT = 255;

#define CRC32(name) bit<32> name
#define SET_FROM_CRC32(target, name, high, low, ...)                               \
    hash(name, HashAlgorithm.crc32, 32w0, { __VA_ARGS__ }, 64w0x100000000);        \
    target = name[high:low]

// From IPv6's header to the one that stands in for it, and back.
#define TRAFFIC_CLASS_COPIER
#define COPY_TRAFFIC_CLASS(hdr) hdr.ipv4.dscp = hdr.ipv6.dscp; hdr.ipv4.ecn = hdr.ipv6.ecn
#define RESTORE_TRAFFIC_CLASS(hdr) hdr.ipv6.dscp = hdr.ipv4.dscp; hdr.ipv6.ecn = hdr.ipv4.ecn

control DrawSalt(out bit<32> salt) {
    apply {
        random(salt, 32w0, 32w0x0fffffff);
    }
}

// NO_PORT wraps to a shift of 255, which leaves no bit set.
#define PORT_BIT(port) ((bitmap_t) 1 << ((port) - 8w1))

#endif
