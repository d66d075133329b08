"""Dividing a fabric's nodes among threads, so that each has as much to do and few packets cross."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Wiring
from flowloom.traffic.table import FlowTable

_LEAST_HOSTS_PER_SHARD = 32


def most_shards(wiring: Wiring) -> int:
    return max(1, min(len(wiring.uplinks) // _LEAST_HOSTS_PER_SHARD, wiring.switches))


def are_independent(flows: FlowTable) -> bool:
    """Whether no flow waits for another. One that does starts at once, on whichever host."""
    rows = flows.rows
    has_triggers = rows["trigger"].any() or rows["fires"].any() or flows.graph.steps["kind"].any()
    return not has_triggers and not np.any(flows.earlier_messages() >= 0)


def _in_runs(weights: NDArray[Any], count: int) -> NDArray[np.intp]:
    """So many runs of consecutive items, of about equal weight."""
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.asarray(middles * count, np.intp)


def shards_of_nodes(wiring: Wiring, count: int, divides_hosts: bool) -> NDArray[np.uint8]:
    """Each tier is divided by capacity. Racks go in their order, which keeps a pod's together,
    and a switch above them follows the switches below it. Hosts stay with their racks, so if they
    cannot be divided, the first shard has all of those, and the others have the rest."""
    nodes = wiring.switches + len(wiring.uplinks)
    capacities = np.bincount(wiring.targets, wiring.rates + 1, nodes)
    shards, first = np.zeros(nodes, np.uint8), 0 if divides_hosts else 1
    # A node's place is the mean of the numbers of the hosts below it.
    places = np.append(np.full(wiring.switches, np.nan), np.arange(len(wiring.uplinks)))
    while (up := ~np.isnan(places[wiring.sources]) & np.isnan(places[wiring.targets])).any():
        tier, feeds, counts = np.unique(wiring.targets[up], return_inverse=True, return_counts=True)
        places[tier] = np.bincount(feeds, places[wiring.sources[up]]) / counts
        tier = tier[np.argsort(places[tier], kind="stable")]
        shards[tier] = first + _in_runs(capacities[tier], count - first)
    if not divides_hosts:
        shards[wiring.host_switches] = 0
    shards[wiring.switches :] = shards[wiring.host_switches]
    return shards
