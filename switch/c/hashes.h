/* BMv2's hash algorithms: over bytes, and faster over big-endian words of known length. */
#pragma once
#include "bits.h"

#define CRC_TABLES 32
/* Table n holds the effect of a byte that n more bytes follow, so lookups run side by side. */
extern u32 crc32_tables[CRC_TABLES][256] __attribute__((visibility("hidden")));
extern u32 crc32_of_zeros[CRC_TABLES + 1] __attribute__((visibility("hidden")));

INLINE u64 crc32_words(const u64 *words, int bytes) {
    u32 crc = crc32_of_zeros[bytes];
#pragma GCC unroll 32
    for (int i = 0; i < bytes; i++)
        crc ^= crc32_tables[bytes - 1 - i][(u8)(words[i / 8] >> (56 - i % 8 * 8))];
    return crc;
}

/* Adding a word to itself with its halves swapped leaves their sum, with its carry, in the upper.
 */
INLINE u64 fold_checksum(u64 sum) {
    const u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
    return ~(half + (half << 16 | half >> 16)) >> 16;
}

/* Some bits of four bytes, for `fold_checksum`. In its arithmetic, the shift swaps each pair. */
INLINE u64 csum16_term(const u8 *bytes, u32 mask) {
    u32 word;
    memcpy(&word, bytes, sizeof word);
    return (u64)(word & mask) << 8;
}

INLINE u64 csum16_words(const u64 *words, int bytes) {
    u64 sum = 0;
#pragma GCC unroll 4
    for (int i = 0; i < (bytes + 7) / 8; i++) sum += (words[i] >> 32) + (u32)words[i];
    return fold_checksum(sum);
}

u64 crc32_bytes(const u8 *input, u32 length);
u64 crc16_bytes(const u8 *input, u32 length);
u64 csum16_bytes(const u8 *input, u32 length);
u64 identity_bytes(const u8 *input, u32 length);

/* Each returns the buffer's new length in bits. */
u32 append_bits(u8 *buffer, u32 bits, u128 value, int width);
u32 append_bytes(u8 *buffer, u32 bits, const u8 *bytes, u32 length);
