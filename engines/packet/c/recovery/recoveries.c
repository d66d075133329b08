#include "recovery/recoveries.h"
#include "recovery/roce.h"
#include "recovery/tcp.h"
#include "recovery/ultra_ethernet.h"

const struct recovery *recovery_named(const char *name) {
    static const struct {
        const char *name;
        struct recovery recovery;
    } known[] = {{"tcp", {&tcp_source_calls, &tcp_sink_calls}},
                 {"ultra_ethernet", {&ultra_source_calls, &ultra_sink_calls}},
                 {"gbn", {&roce_source_calls, &go_back_n_sink_calls}},
                 {"irn", {&roce_source_calls, &irn_sink_calls}},
                 {"ooo", {&roce_source_calls, &out_of_order_sink_calls}}};
    for (size_t n = 0; n < sizeof known / sizeof *known; n++)
        if (!strcmp(name, known[n].name)) return &known[n].recovery;
    return 0;
}
