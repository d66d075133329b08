// Widths and table sizes. The control plane reads the table sizes from P4Info.
#ifndef FLOWLOOM_SIZES_P4_
#define FLOWLOOM_SIZES_P4_

// A top file may define these four first.
#ifndef PORTS
#define PORTS 128
#endif
// A row holds 2 ^ ROW_BITS virtual ports, and a packet probes two rows.
#ifndef ROW_BITS
#define ROW_BITS 4
#endif
#ifndef WEIGHTED_RANGES
#define WEIGHTED_RANGES 4096
#endif
#ifndef IPV6_PREFIXES
#define IPV6_PREFIXES 4096
#endif

#define ROUTES 4096
#define FLOW_RULES 16384
#define SUBFLOW_RULES 4096
#define METAFLOW_RULES 4096
#define WEIGHTED_GROUPS 4096

#define GROUPS 64
#define ROWS_PER_GROUP (1024 >> ROW_BITS)
// The same on every target, so that the control plane finds a counter in the same place.
#define CELLS_PER_GROUP 128

// Per-flow registers are indexed by this many bits of the flow's hash.
#define SLOT_BITS 14
#define SLOTS (1 << SLOT_BITS)

// Successive flowlet numbers differ in many bits, so that adding one gives a hash a fresh start.
const bit<32> FLOWLET_STEP = 0x9e3779b1;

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
