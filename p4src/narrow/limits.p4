// What Tofino forces on the program. tofino.p4 and tofino_twin.p4 both begin with it.
#ifndef FLOWLOOM_NARROW_LIMITS_P4_
#define FLOWLOOM_NARROW_LIMITS_P4_

// The last draw has an entry for each port and draw. The macros below are written for 32.
#define PORTS 32
// Ordering a row takes an action per place, and probing it a key byte: rows of 4, not of 16.
#define ROW_BITS 2
// A range takes several TCAM rows, and more would spill into a second stage.
#define WEIGHTED_RANGES 2048
// A prefix of 128 bits is three TCAM blocks wide, and both tables share the first stage.
#define IPV6_PREFIXES 1024

// NextHop's own way multiplies, so selection.p4 does it.
#define HASH_WITHIN_LAG

// Repeats X(argument, n) for n from 0 to PORTS - 1. Bit n stands for port n + 1.
#define EIGHT_BITS(X, argument, n)                                           \
    X(argument, n) X(argument, n + 1) X(argument, n + 2) X(argument, n + 3)  \
    X(argument, n + 4) X(argument, n + 5) X(argument, n + 6) X(argument, n + 7)
#define EACH_BIT(X, argument)                                                \
    EIGHT_BITS(X, argument, 0) EIGHT_BITS(X, argument, 8)                    \
    EIGHT_BITS(X, argument, 16) EIGHT_BITS(X, argument, 24)

// An ALU cannot shift by a variable, so a bit is tested by a constant entry that matches it.
#define BIT(n) ((bitmap_t) 1 << (n))
#define HAS_BIT(n) BIT(n) &&& BIT(n)

#endif
