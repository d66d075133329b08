"""The yardstick: the same flows on one non-blocking switch, sharing host links max-min fairly."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow

_Floats = NDArray[np.float64]
# With more flows than this, rates are set at fixed times rather than at every arrival and end.
_MOST_EXACT_FLOWS = 2000
_STEPS = 4000


def max_min_rates(links: NDArray[np.intp], capacities: _Floats, demands: _Floats) -> _Floats:
    """Water-filling. Row i of `links` holds the links of flow i."""
    rates, left, rising = np.zeros(len(links)), capacities.copy(), np.arange(len(links))
    while len(rising):
        used = links[rising]
        shares = left / np.maximum(np.bincount(used.ravel(), minlength=len(left)), 1)
        offers = np.minimum(shares[used].min(axis=1), demands[rising])
        # A link whose flows can all take its share is full, whatever the other links do.
        least = np.full(len(left), np.inf)
        np.minimum.at(least, used.ravel(), np.repeat(offers, used.shape[1]))
        full = least >= shares * (1 - 1e-12)
        settled = full[used].any(axis=1) | (offers >= demands[rising])
        rates[rising[settled]] = offers[settled]
        taken = np.repeat(offers[settled], used.shape[1])
        left = np.maximum(left - np.bincount(used[settled].ravel(), taken, len(left)), 0)
        rising = rising[~settled]
    return rates


def nonblocking_goodput(
    fabric: Fabric, flows: Sequence[Flow], start: float, duration: float
) -> float:
    """Payload bits per second from `start` until the run, or the last flow, ends.

    `flows` are in order of start. Headers are allowed for; ACKs and slow start are not.
    """
    index = {host.name: number for number, host in enumerate(fabric.hosts)}
    capacities = np.array([fabric.access_rate(name) for name in index] * 2)
    links = np.array([(index[flow.src], len(index) + index[flow.dst]) for flow in flows])
    demands = np.array([flow.rate or np.inf for flow in flows])
    efficiency = np.array([flow.efficiency for flow in flows])
    starts = np.array([flow.start for flow in flows])
    left = 8 * np.array([np.inf if flow.size is None else flow.size for flow in flows], float)
    shortest_step = 0.0 if len(flows) <= _MOST_EXACT_FLOWS else duration / _STEPS
    active, admitted, time, delivered = np.empty(0, np.intp), 0, float(starts[0]), 0.0
    while time < duration and (len(active) or admitted < len(flows)):
        arrived = int(np.searchsorted(starts, time, side="right"))
        active, admitted = np.concatenate([active, np.arange(admitted, arrived)]), arrived
        speeds = max_min_rates(links[active], capacities, demands[active]) * efficiency[active]
        next_end = time + np.min(left[active] / speeds, initial=np.inf)
        next_start = starts[admitted] if admitted < len(flows) else np.inf
        until = max(min(next_end, next_start), time + shortest_step)
        until = min(until, start if time < start else duration)
        sent = np.minimum(left[active], speeds * (until - time))
        delivered += sent.sum() if time >= start else 0.0
        left[active] -= sent
        active, time = active[left[active] > speeds * 1e-9], float(until)
    return float(delivered / (time - start)) if time > start else 0.0
