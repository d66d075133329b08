// A leaf holds all that its hosts send for 100 us from the first packet, or until a short one comes.
#include "slots/types.p4"
#include "slots/queues.p4"

control Hold(SLOT) {
    register<bit<1>>(1) has_begun;

    apply {
        if (meta.from_host == 1 && hdr.ipv4.ecn != 0) {
            bit<1> begun;
            has_begun.read(begun, 0);
            has_begun.write(0, 1);
            if (begun == 0) {
                hold_queue(7, 100);
            }
            pick_queue(7);
            if (standard.packet_length < 200) {
                release_queue(7);
            }
        }
    }
}

#define ARRIVE Hold
#include "slots/pipeline.p4"
