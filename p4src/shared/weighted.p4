// Weighted groups (MiceTrap, section III-B): each port owns a range of the 1,024 hash buckets,
// so a group costs one entry per port, whatever its weights. Mice are counted per group even
// while it has no entries, which is how the control plane knows when to fill it.
#ifndef FLOWLOOM_WEIGHTED_P4_
#define FLOWLOOM_WEIGHTED_P4_

control WeightedGroups(inout metadata_t meta) {
    @id(0x12000003) @name(".mice_counter") COUNTER(mice_counter, WEIGHTED_GROUPS);

    @id(0x0100000d) @name(".weighted_port")
    action weighted_port(port_t port) {
        meta.port = port;
    }

    @id(0x02000007) @name(".weighted_groups")
    table weighted_groups {
        key = {
            meta.weighted_group : exact @name("group");
            meta.bucket : range @name("bucket");
        }
        actions = { weighted_port; @defaultonly NoAction; }
        const default_action = NoAction();
        size = WEIGHTED_RANGES;
    }

    apply {
        if (meta.elephant == 0 && meta.weighted_group != NO_WEIGHTED_GROUP) {
            mice_counter.count((bit<32>) meta.weighted_group);
            weighted_groups.apply();
        }
    }
}

#endif
