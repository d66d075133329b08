"""Dividing a fabric's nodes among threads, so that each has as much to do and few packets cross."""

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Wiring
from flowloom.traffic.table import FlowTable

_LEAST_HOSTS_PER_SHARD = 32
_HOSTS_SHARE_OF_WORK = 0.35


def most_shards(wiring: Wiring) -> int:
    return max(1, min(len(wiring.uplinks) // _LEAST_HOSTS_PER_SHARD, wiring.switches))


def are_independent(flows: FlowTable) -> bool:
    """Whether no flow waits for another. One that does starts at once, on whichever host."""
    rows = flows.rows
    has_triggers = rows["trigger"].any() or rows["fires"].any() or flows.graph.steps["kind"].any()
    return not has_triggers and not np.any(flows.earlier_messages() >= 0)


def _in_runs(weights: NDArray[np.float64], shares: NDArray[np.float64]) -> NDArray[np.intp]:
    """Consecutive items for each share."""
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.searchsorted(np.cumsum(shares)[:-1], middles)


def shards_of_nodes(wiring: Wiring, count: int, divides_hosts: bool) -> NDArray[np.uint8]:
    """Each tier is divided by capacity. Racks go in their order, which keeps a pod's together,
    and a switch above them follows the switches below it."""
    shares = np.full(count, 1 / count)
    if not divides_hosts:
        first = max(1 / count - _HOSTS_SHARE_OF_WORK, 0) / (1 - _HOSTS_SHARE_OF_WORK)
        shares = np.append(first, np.full(count - 1, (1 - first) / (count - 1)))
    nodes = wiring.switches + len(wiring.uplinks)
    capacities = np.bincount(wiring.targets, wiring.rates + 1, nodes) + 1
    shards = np.zeros(nodes, np.uint8)
    # A node's place is the mean of the numbers of the hosts below it.
    places = np.append(np.full(wiring.switches, np.nan), np.arange(len(wiring.uplinks)))
    while (up := ~np.isnan(places[wiring.sources]) & np.isnan(places[wiring.targets])).any():
        tier, feeds, counts = np.unique(wiring.targets[up], return_inverse=True, return_counts=True)
        places[tier] = np.bincount(feeds, places[wiring.sources[up]]) / counts
        tier = tier[np.argsort(places[tier], kind="stable")]
        shards[tier] = _in_runs(capacities[tier], shares)
    if divides_hosts:
        shards[wiring.switches :] = shards[wiring.host_switches]
    return shards
