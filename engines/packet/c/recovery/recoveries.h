/* The ways of choosing what to send next, and of finding what is lost. */
#pragma once
#include "host/ends.h"

extern const struct recovery udp_recovery;

/* "tcp", "ultra_ethernet", or RoCE's "gbn", "irn" or "ooo"; 0 for any other. */
const struct recovery *recovery_named(const char *name);
