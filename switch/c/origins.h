/* Which of a packet's first 64 bytes decided its fate.
 *
 * Built with TRACK_ORIGINS, every field carries a bit for each byte that its value came from, and
 * any read but an assignment's makes the result depend on them. Packets that are alike in those
 * bytes, port and length then meet the same fate, until a table changes. Built without, the
 * macros cost nothing. */
#pragma once
#include "branches.h"

#define EVERYTHING (~(u64)0)
#define MOST_COUNTED 4

struct fate {
    u64 origins;
    struct count *counted[MOST_COUNTED];
};

#ifdef TRACK_ORIGINS

INLINE u64 bytes_at(u32 first, u32 count) {
    return (u64)first + count < 64 ? (((u64)1 << count) - 1) << first : EVERYTHING;
}
INLINE void add_origin(u64 *used, u64 origin) { *used |= origin; }

#define TRACKING(...) __VA_ARGS__
#define READ(field) (add_origin(&used, origin_##field), field)
#define SET(field, ...)                                                                            \
    do {                                                                                           \
        u64 used = 0;                                                                              \
        field = __VA_ARGS__;                                                                       \
        origin_##field = used;                                                                     \
    } while (0)
#define REPORT_ORIGINS                                                                             \
    packet->fate->origins = is_unrepeatable || counters > MOST_COUNTED ? EVERYTHING : used

#else

#define TRACKING(...)
#define READ(field) field
#define SET(field, ...) field = __VA_ARGS__
#define REPORT_ORIGINS

#endif

/* The same packet may fare otherwise next time, or change the switch by more than a count. */
#define UNREPEATABLE TRACKING(is_unrepeatable = 1)

#define COUNT(cell)                                                                                \
    do {                                                                                           \
        struct count *counted = cell;                                                              \
        ADD_TO(counted);                                                                           \
        TRACKING(packet->fate->counted[counters++ % MOST_COUNTED] = counted;)                      \
    } while (0)
