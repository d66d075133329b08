/* RoCEv2's reliable connection. There is no handshake, and each packet is answered. One source
 * works with three sinks, which differ in what they do with a packet that comes early:
 *
 *     go-back-N      discards it, and sends a NACK; the source sends all again from the hole
 *     IRN            keeps it, and names it in a NACK; the source skips those that were named
 *     out of order   places it, and names it in an ACK; only a timeout finds a loss
 */
#pragma once
#include "recovery/segments.h"

extern const struct end_calls roce_source_calls;
extern const struct end_calls go_back_n_sink_calls, irn_sink_calls, out_of_order_sink_calls;
