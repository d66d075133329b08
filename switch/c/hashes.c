#include "hashes.h"

u32 crc32_tables[CRC_TABLES][256];
u32 crc32_of_zeros[CRC_TABLES + 1];

static u32 reflected_step(u32 crc, u32 polynomial) {
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? polynomial : 0);
    return crc;
}

__attribute__((constructor)) static void fill_crc32_tables(void) {
    static const u8 zeros[CRC_TABLES];
    for (u32 byte = 0; byte < 256; byte++) {
        u32 crc = byte;
        for (int n = 0; n < CRC_TABLES; n++)
            crc32_tables[n][byte] = crc = reflected_step(crc, 0xedb88320);
    }
    for (int n = 0; n <= CRC_TABLES; n++) crc32_of_zeros[n] = crc32_bytes(zeros, n);
}

u64 crc32_bytes(const u8 *input, u32 length) {
    u32 crc = ~0u;
    for (u32 i = 0; i < length; i++) crc = crc >> 8 ^ crc32_tables[0][(u8)(crc ^ input[i])];
    return ~crc;
}

u64 crc16_bytes(const u8 *input, u32 length) {
    u32 crc = 0;
    for (u32 i = 0; i < length; i++) crc = reflected_step(crc ^ input[i], 0xa001);
    return crc;
}

u64 csum16_bytes(const u8 *input, u32 length) {
    u64 sum = 0;
    for (u32 i = 0; i < length; i++) sum += i % 2 ? input[i] : input[i] << 8;
    return fold_checksum(sum);
}

u64 identity_bytes(const u8 *input, u32 length) {
    u64 value = 0;
    for (u32 i = 0; i < length && i < 8; i++) value = value << 8 | input[i];
    return value;
}

u32 append_bits(u8 *buffer, u32 bits, u128 value, int width) {
    while (width) {
        int room = 8 - bits % 8, taken = width < room ? width : room;
        width -= taken;
        if (room == 8) buffer[bits / 8] = 0;
        buffer[bits / 8] |= ((u32)(value >> width) & ((1u << taken) - 1)) << (room - taken);
        bits += taken;
    }
    return bits;
}

u32 append_bytes(u8 *buffer, u32 bits, const u8 *bytes, u32 length) {
    for (u32 i = 0; i < length; i++) bits = append_bits(buffer, bits, bytes[i], 8);
    return bits;
}
