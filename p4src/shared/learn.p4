// Decides what to report. A P4Runtime server holds back repeats of a digest until the controller
// acknowledges it, so each flow or destination is reported once, and its packets go on meanwhile.
#ifndef FLOWLOOM_LEARN_P4_
#define FLOWLOOM_LEARN_P4_

// `shortfall` is DetectFastFlow's.
control ChooseReport(in metadata_t meta, in bit<32> shortfall, inout bit<3> report) {
    apply {
        if (meta.learn == Learn.FLOWS) {
            if (meta.has_group == 1) {
                report = Report.FLOW;
            }
        } else if (meta.learn == Learn.DESTINATIONS) {
            if (meta.escalated == 1) {
                report = Report.FLOW;
            } else if (meta.has_group == 1 && meta.destination_known == 0) {
                report = Report.DESTINATION;
            }
        } else if (meta.from_host == 1) {
            if (meta.learn == Learn.FAST_HOST_FLOWS) {
                if (shortfall == 0) {
                    report = Report.FLOW;
                }
            } else if (meta.learn == Learn.HOST_FLOWS || meta.elephant == 1) {
                report = Report.FLOW;
            }
        }
    }
}

#endif
