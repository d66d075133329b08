/* Time and memory, as every room uses them. */
#pragma once
#include <math.h>
#include <stddef.h>

#include "allocation.h"
#include "sizes.h"

/* The engine is compiled as one unit, so this inlines a function into other rooms too. */
#ifndef HOT
#define HOT inline __attribute__((always_inline))
#endif

/* Times are in picoseconds. */
#define SECOND 1e12
#define MICROSECOND 1000000
#define NEVER UINT64_MAX

INLINE u64 ticks(double seconds) {
    return seconds < 1e6 ? (u64)llround(seconds * SECOND) : NEVER - 1;
}

INLINE u64 earlier(u64 a, u64 b) { return a < b ? a : b; }
INLINE u64 later(u64 a, u64 b) { return a > b ? a : b; }

#define CACHE_LINE 64
#define OWN_CACHE_LINES __attribute__((aligned(CACHE_LINE)))

INLINE void fetch_lines(const void *start, int count) {
#pragma GCC unroll 8
    for (int n = 0; n < count; n++) __builtin_prefetch((const u8 *)start + n * CACHE_LINE);
}

/* It shares no cache line with anything else. */
void *aligned_zeroed(size_t bytes);
/* For arrays that are read at random. It takes no memory until it is first used. */
void *on_huge_pages(size_t least_bytes);
/* The same, zeroed. */
void *large_array(size_t count, size_t size);
