/* Bit fields and arithmetic. Offsets and widths are constants, so all of it folds away. */
#pragma once
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the embedded switch needs a little-endian machine"
#endif

typedef uint8_t u8;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int64_t i64;
typedef unsigned __int128 u128;
typedef __int128 i128;

#define INLINE static inline __attribute__((always_inline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* P4 allows shifts past the width, which C leaves undefined. */
INLINE u64 shift_left_u64(u64 value, u128 by) { return by < 64 ? value << by : 0; }
INLINE u128 shift_left_u128(u128 value, u128 by) { return by < 128 ? value << by : 0; }
INLINE u64 shift_right_u64(u64 value, u128 by) { return by < 64 ? value >> by : 0; }
INLINE u128 shift_right_u128(u128 value, u128 by) { return by < 128 ? value >> by : 0; }
INLINE i64 shift_right_i64(i64 value, u128 by) { return value >> (by < 64 ? by : 63); }
INLINE i128 shift_right_i128(i128 value, u128 by) { return value >> (by < 128 ? by : 127); }

/* SplitMix64's last step. */
INLINE u64 scrambled(u64 bits) {
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebu;
    return bits ^ bits >> 31;
}

/* With its lowest bytes in the other order. */
INLINE u64 swapped(u64 word, int bytes) {
    if (bytes <= 2) return bytes == 1 ? word : __builtin_bswap16(word);
    return bytes == 4 ? __builtin_bswap32(word) : __builtin_bswap64(word << (64 - 8 * bytes));
}

INLINE u64 load_bits(const u8 *at, int offset, int width) {
    /* A load no wider than the store before it is served from the store buffer. */
    const int end = offset + width, bits = end <= 8 ? 8 : end <= 16 ? 16 : end <= 32 ? 32 : 64;
    u64 word = 0;
    memcpy(&word, at, bits / 8);
    return swapped(word, bits / 8) >> (bits - end) & ~(u64)0 >> (64 - width);
}

INLINE u128 load_wide_bits(const u8 *at, int offset, int width) {
    u128 value = 0;
    for (; width > 32; width -= 32, at += 4) value = value << 32 | load_bits(at, offset, 32);
    return value << width | load_bits(at, offset, width);
}

INLINE void store_bits(u8 *at, int offset, int width, u64 value) {
    const int bytes = (offset + width + 7) / 8, spare = 8 * bytes - offset - width;
    u64 word = 0, mask = ~(u64)0 >> (64 - width) << spare;
    if (offset || width % 8) memcpy(&word, at, bytes);
    word = swapped((swapped(word, bytes) & ~mask) | (value << spare & mask), bytes);
    /* The compiler would take an odd size through the stack. */
    const int first = bytes > 4 && bytes < 8 ? 4 : bytes;
    memcpy(at, &word, first);
    if (first < bytes) memcpy(at + 4, &(u32){word >> 32}, bytes - 4);
}

INLINE void store_wide_bits(u8 *at, int offset, int width, u128 value) {
    for (; width > 32; width -= 32, at += 4) store_bits(at, offset, 32, value >> (width - 32));
    store_bits(at, offset, width, value);
}
