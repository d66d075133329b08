// What Tofino forces on the program. tofino.p4 and tofino_twin.p4 both begin with it.
#ifndef FLOWLOOM_NARROW_LIMITS_P4_
#define FLOWLOOM_NARROW_LIMITS_P4_

// A bitmap and a port number must share one 44-bit TCAM word, and the draw has PORTS ^ 2 entries.
#define PORTS 32
// Each probe is a table, and a stage holds 16 tables: two rows of 4 probes, not of 16.
#define ROW_BITS 2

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
