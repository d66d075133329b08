// Between the target's port numbers and ours. The top file defines DEVICE_PORT(n) for port n + 1.
#ifndef FLOWLOOM_NARROW_PORTS_P4_
#define FLOWLOOM_NARROW_PORTS_P4_

#define ENTER(unused, n) DEVICE_PORT(n) : enter((n) + 1, BIT(n));
#define LEAVE(unused, n) (n) + 1 : leave(DEVICE_PORT(n));

control NumberIngressPort(in bit<9> device_port, out port_t port, out bitmap_t port_bit) {
    action enter(port_t number, bitmap_t number_bit) {
        port = number;
        port_bit = number_bit;
    }

    table our_ports_by_device {
        key = { device_port : exact @name("device_port"); }
        actions = { enter; }
        const entries = { EACH_BIT(ENTER, 0) }
        const default_action = enter(NO_PORT, 0);
        size = PORTS;
    }

    apply {
        our_ports_by_device.apply();
    }
}

#define TAKE_BIT(unused, n) (n) + 1 : take_bit(BIT(n));

control FindPortBit(in port_t port, inout bitmap_t port_bit) {
    action take_bit(bitmap_t number_bit) {
        port_bit = number_bit;
    }

    table bits_by_port {
        key = { port : exact @name("port"); }
        actions = { take_bit; }
        const entries = { EACH_BIT(TAKE_BIT, 0) }
        size = PORTS;
    }

    apply {
        bits_by_port.apply();
    }
}

control NumberEgressPort(in port_t port, inout bit<9> device_port) {
    action leave(bit<9> number) {
        device_port = number;
    }

    table device_ports_by_ours {
        key = { port : exact @name("port"); }
        actions = { leave; }
        const entries = { EACH_BIT(LEAVE, 0) }
        size = PORTS;
    }

    apply {
        device_ports_by_ours.apply();
    }
}

#endif
