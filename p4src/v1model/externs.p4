// What the shared controls need from their target.
#ifndef FLOWLOOM_V1MODEL_EXTERNS_P4_
#define FLOWLOOM_V1MODEL_EXTERNS_P4_

#define COUNTER(name, size) counter(size, CounterType.packets_and_bytes) name
#define DIRECT_COUNTER(name) direct_counter(CounterType.packets_and_bytes) name

// NO_PORT wraps to a shift of 255, which leaves no bit set.
#define PORT_BIT(port) ((bitmap_t) 1 << ((port) - 8w1))

#endif
