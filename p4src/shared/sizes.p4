// Widths and table sizes. The control plane reads the table sizes from P4Info.
#ifndef FLOWLOOM_SIZES_P4_
#define FLOWLOOM_SIZES_P4_

#define PORTS 128
#define ROUTES 4096
#define FLOW_RULES 16384
#define SUBFLOW_RULES 4096
#define METAFLOW_RULES 4096
#define WEIGHTED_GROUPS 4096
#define WEIGHTED_RANGES 4096

#define GROUPS 64
#define ROWS_PER_GROUP 64

// Per-flow registers are indexed by this many bits of the flow's hash.
#define SLOT_BITS 14
#define SLOTS (1 << SLOT_BITS)

// Ports count from 1, as in Mininet, which leaves 0 to mean "not chosen yet".
typedef bit<8> port_t;
const port_t NO_PORT = 0;

// Bit p - 1 stands for port p.
typedef bit<PORTS> bitmap_t;

typedef bit<6> group_t;

// Weighted groups count from 1.
typedef bit<12> weighted_group_t;
const weighted_group_t NO_WEIGHTED_GROUP = 0;

typedef bit<SLOT_BITS> slot_t;

#endif
