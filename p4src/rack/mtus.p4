// Each port's MTU. A port without an entry takes any length.
#ifndef FLOWLOOM_RACK_MTUS_P4_
#define FLOWLOOM_RACK_MTUS_P4_

// For Tofino, which cannot tell which of two fields is less, and takes no frame of 32 KB.
#define IS_TOO_BIG(meta) (meta.room[15:15] == 1)

control MeasureRoom(in headers_t hdr, inout metadata_t meta, in port_t port) {
    @id(0x01000046) @name(".set_mtu")
    action set_mtu(bit<16> mtu) {
        meta.mtu = mtu;
        meta.room = mtu - hdr.ipv4.total_length;
    }

    @id(0x02000044) @name(".port_mtus")
    table port_mtus {
        key = { port : exact @name("port"); }
        actions = { set_mtu; @defaultonly NoAction; }
        const default_action = NoAction();
        size = PORTS;
    }

    apply {
        port_mtus.apply();
    }
}

#endif
