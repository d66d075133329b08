"""Demand estimation (OVS-Hedera, figure 3): the rates that only the hosts' links would allow."""

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]
_ROUNDING = 1e-9


def estimate_demands(sources: _Indices, destinations: _Indices, capacities: _Floats) -> _Floats:
    """Each flow's demand, in the unit of `capacities`, which has one per host."""
    hosts, demands = len(capacities), np.zeros(len(sources))
    converged = np.zeros(len(sources), bool)
    stale = np.ones(hosts, bool)  # the senders whose flows a receiver has just changed
    while stale.any():
        # EST-SRC: a sender shares what its converged flows leave among the others.
        flows = np.flatnonzero(stale[sources])
        senders, fixed = sources[flows], converged[flows]
        spare = capacities - np.bincount(senders, demands[flows] * fixed, hosts)
        shares = spare / np.maximum(np.bincount(senders, ~fixed, hosts), 1)
        demands[flows[~fixed]] = shares[senders[~fixed]]

        # EST-DST: a receiver that is over its capacity limits its larger flows equally.
        over = np.bincount(destinations, demands, hosts) > capacities * (1 + _ROUNDING)
        flows = np.flatnonzero(over[destinations])
        limited, shares = _receiver_limits(flows, destinations[flows], demands[flows], capacities)
        demands[limited], converged[limited] = shares, True
        stale[:] = False
        stale[sources[limited]] = True
    return demands


def _receiver_limits(
    flows: _Indices, receivers: _Indices, wanted: _Floats, capacities: _Floats
) -> tuple[_Indices, _Floats]:
    """Lines 8 to 18: the flows that their receivers limit, and to what."""
    hosts, spare = len(capacities), capacities.copy()
    counts = np.bincount(receivers, minlength=hosts)
    while True:
        shares = (spare / np.maximum(counts, 1))[receivers]
        small = wanted < shares
        if not small.any():
            return flows, shares
        spare -= np.bincount(receivers[small], wanted[small], hosts)
        counts -= np.bincount(receivers[small], minlength=hosts)
        rest = np.flatnonzero(~small)
        flows, receivers, wanted = flows[rest], receivers[rest], wanted[rest]
