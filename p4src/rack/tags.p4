// Tagged host ports. A port has one VLAN or none, and the links between switches have none.
#ifndef FLOWLOOM_RACK_TAGS_P4_
#define FLOWLOOM_RACK_TAGS_P4_

#define HAS_WRONG_TAG(meta) (meta.vlan_error != 0)

// A tag with VLAN 0 gives only a priority, and so suits an untagged port.
control RemoveVlanTag(inout headers_t hdr, inout metadata_t meta) {
    @id(0x01000044) @name(".expect_tag")
    action expect_tag(bit<12> vlan) {
        meta.vlan_error = vlan ^ meta.vlan;
    }

    @id(0x02000042) @name(".ingress_tags")
    table ingress_tags {
        key = { meta.ingress_port : exact @name("port"); }
        actions = { expect_tag; }
        const default_action = expect_tag(0);
        size = PORTS;
    }

    apply {
        ingress_tags.apply();
        if (hdr.vlan.isValid()) {
            hdr.ethernet.ether_type = hdr.vlan.ether_type;
            hdr.vlan.setInvalid();
        }
    }
}

control AddVlanTag(inout headers_t hdr, in port_t port) {
    @id(0x01000045) @name(".add_tag")
    action add_tag(bit<12> vlan) {
        hdr.vlan.setValid();
        hdr.vlan = { 0, 0, vlan, hdr.ethernet.ether_type };
        hdr.ethernet.ether_type = ETHERTYPE_VLAN;
    }

    @id(0x02000043) @name(".egress_tags")
    table egress_tags {
        key = { port : exact @name("port"); }
        actions = { add_tag; @defaultonly NoAction; }
        const default_action = NoAction();
        size = PORTS;
    }

    apply {
        egress_tags.apply();
    }
}

#endif
