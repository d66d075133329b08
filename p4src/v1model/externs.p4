// What the shared controls need from their target.
#ifndef FLOWLOOM_V1MODEL_EXTERNS_P4_
#define FLOWLOOM_V1MODEL_EXTERNS_P4_

#define COUNTER(name, size) counter(size, CounterType.packets_and_bytes) name
#define DIRECT_COUNTER(name) direct_counter(CounterType.packets_and_bytes) name

#define CRC32(name) bit<32> name
#define SET_FROM_CRC32(target, name, high, low, ...)                               \
    hash(name, HashAlgorithm.crc32, 32w0, { __VA_ARGS__ }, 64w0x100000000);        \
    target = name[high:low]

control DrawSalt(out bit<32> salt) {
    apply {
        random(salt, 32w0, 32w0x0fffffff);
    }
}

// NO_PORT wraps to a shift of 255, which leaves no bit set.
#define PORT_BIT(port) ((bitmap_t) 1 << ((port) - 8w1))

#endif
