// What the shared controls need from their target.
#ifndef FLOWLOOM_TNA_EXTERNS_P4_
#define FLOWLOOM_TNA_EXTERNS_P4_

#define COUNTER(name, size) Counter<bit<64>, bit<32>>(size, CounterType_t.PACKETS_AND_BYTES) name
#define DIRECT_COUNTER(name) DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) name

#define CRC32(name) Hash<bit<32>>(HashAlgorithm_t.CRC32) name
#define SET_FROM_CRC32(target, name, high, low, ...) target = name.get({ __VA_ARGS__ })[high:low]

control DrawSalt(out bit<32> salt) {
    Random<bit<32>>() generator;

    apply {
        salt = generator.get();
    }
}

#endif
