// The tables that hold the port groups. A table applies once per packet, so one entry holds a row
// of virtual ports, and the second round of probes has a copy of the table to itself. A virtual
// port's high bits pick the row; its low bits pick the first probe, and the order of the rest.
#ifndef FLOWLOOM_ROWS_P4_
#define FLOWLOOM_ROWS_P4_

// Virtual port i of the row is byte i, counted from the least significant.
typedef bit<(8 << ROW_BITS)> row_t;

#define ROW_TABLE(virtual_port)                         \
    key = {                                             \
        meta.group : exact @name("group");              \
        virtual_port[9:ROW_BITS] : exact @name("row");  \
    }                                                   \
    actions = { set_row; }                              \
    const default_action = set_row(0);                  \
    size = GROUPS * ROWS_PER_GROUP;

// For the body of a control. Either table leaves its entry in `row`.
#define ROW_TABLES                                                \
    row_t row = 0;                                                \
    @id(0x01000011) @name(".set_row")                             \
    action set_row(row_t ports) { row = ports; }                  \
    @id(0x02000009) @name(".first_rows")                          \
    table first_rows { ROW_TABLE(meta.first_virtual_port) }       \
    @id(0x0200000a) @name(".second_rows")                         \
    table second_rows { ROW_TABLE(meta.second_virtual_port) }

#endif
