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

INLINE u64 load_bits(const u8 *at, int offset, int width) {
    u64 word = 0;
    /* A load no wider than the store before it is served from the store buffer. */
    int bytes = (offset + width + 7) / 8;
    memcpy(&word, at, bytes <= 2 ? bytes : bytes <= 4 ? 4 : 8);
    return __builtin_bswap64(word) << offset >> (64 - width);
}

INLINE u128 load_wide_bits(const u8 *at, int offset, int width) {
    u128 value = 0;
    for (; width > 32; width -= 32, at += 4) value = value << 32 | load_bits(at, offset, 32);
    return value << width | load_bits(at, offset, width);
}

INLINE void store_bits(u8 *at, int offset, int width, u64 value) {
    int bytes = (offset + width + 7) / 8, spare = 64 - offset - width;
    u64 word = 0, mask = ~(u64)0 >> (64 - width) << spare;
    if (offset || width % 8) memcpy(&word, at, bytes);
    word = __builtin_bswap64((__builtin_bswap64(word) & ~mask) | (value << spare & mask));
    memcpy(at, &word, bytes);
}

INLINE void store_wide_bits(u8 *at, int offset, int width, u128 value) {
    for (; width > 32; width -= 32, at += 4) store_bits(at, offset, 32, value >> (width - 32));
    store_bits(at, offset, width, value);
}
