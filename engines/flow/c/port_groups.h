/* Which allowed port a group gives a packet, as in p4src/v1model/port_groups.p4. */
#pragma once
#include "fluid.h"

#define VIRTUAL_PORTS 1024
#define PROBES 32
#define PORT_BIT(port) ((port) ? (u128)1 << ((port) - 1) : 0)

static u32 lowest_port(u128 ports) {
    return 1 + ((u64)ports ? __builtin_ctzll(ports) : 64 + __builtin_ctzll(ports >> 64));
}

static u32 draw_allowed_port(u128 left, u32 hash) {
    u128 coins = hash * ((u128)0x100000001 << 64 | 0x100000001);
    for (int round = 0; round < 12; round++) {
        coins = (coins ^ coins >> 64) * ((u128)0x2360ed051fc65da4 << 64 | 0x4385df649fccf645) + 1;
        left = (left & (coins ^ coins >> 64)) ?: left;
    }
    return lowest_port(left);
}

/* `probed` starts as the virtual port that p4src/v1model/selection.p4 chose, and ends as the last
 * that was tried. */
static u32 allowed_port(const u8 *group, u128 allowed, u32 hash, u32 *probed) {
    u64 dice = (u64)*probed << 32 | hash;
    for (u32 probe = 0; probe < PROBES; probe++) {
        if (probe) *probed = (dice = dice * 0x5851f42d4c957f2d + 1) >> 54;
        if (allowed & PORT_BIT(group[*probed])) return group[*probed];
    }
    return draw_allowed_port(allowed, hash);
}
