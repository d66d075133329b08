"""The least time that a collective could take, under any routing and any transport."""

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions, Job
from flowloom.study.measuring.ideal import Ideal
from flowloom.study.optimum.earliest import earliest_starts
from flowloom.topo.fabric import Fabric

_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]


def _best_rates(job: Job, fabric: Fabric, start: float) -> _Floats:
    """By direction, the most that it carries at any time from `start` on."""
    rates, limits = fabric.wiring.rates.copy(), fabric.wiring.rates.copy()
    best, passing = np.zeros(len(rates)), np.ones(len(rates))
    for change in job.changes:
        if change.time > start:
            best = np.maximum(best, np.minimum(rates, limits) * passing)
        for link, rate in change.rates.items():
            rates[2 * link : 2 * link + 2] = rate
        limits[list(change.limits)] = list(change.limits.values())
        passing[list(change.losses)] = [share < 1 for share in change.losses.values()]
    return np.maximum(best, np.minimum(rates, limits) * passing)


def _regions(fabric: Fabric) -> list[_Indices]:
    """Ways to part the nodes, each as a number by node: into hosts, into racks, and into pods.

    A pod is what hangs together among the racks' switches and their neighbours.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    wiring = fabric.wiring
    nodes = wiring.switches + len(wiring.uplinks)
    inside, regions = np.arange(nodes) >= wiring.switches, list[_Indices]()
    for _ in range(3):
        kept = inside[wiring.sources] & inside[wiring.targets]
        ends = wiring.sources[kept].astype(np.int32), wiring.targets[kept].astype(np.int32)
        if len(regions) == 1:  # where racks are wired to each other, each is still a region
            ends = (ends[0][(lone := ~wiring.is_between_switches[kept])], ends[1][lone])
        graph = csr_array((np.ones(len(ends[0])), ends), (nodes, nodes))
        regions.append(connected_components(graph)[1])
        inside[wiring.targets[inside[wiring.sources]]] = True
    return regions


def _crossing_seconds(
    conditions: Conditions,
    region_of: _Indices,
    rates: _Floats,
    rows: NDArray[np.void],
    bits: _Floats,
) -> float:
    """For the bits that leave the busiest region, or enter it, over all its links."""
    wiring, count = conditions.fabric.wiring, int(region_of.max()) + 1
    src, dst = (region_of[wiring.switches + rows[end]] for end in ("src", "dst"))
    is_border = region_of[wiring.sources] != region_of[wiring.targets]
    seconds = 0.0
    for flow_ends, link_ends in ((src, wiring.sources), (dst, wiring.targets)):
        owners = region_of[link_ends[is_border]]
        capacity = np.bincount(owners, rates[is_border], count)
        credit = 8 * conditions.burst_bytes * np.bincount(owners, minlength=count)
        crossing = np.bincount(flow_ends, bits * (src != dst), count) - credit
        seconds = np.max(crossing[capacity > 0] / capacity[capacity > 0], initial=seconds)
    return float(seconds)


def collective_bounds(job: Job, conditions: Conditions, ideal: Ideal) -> dict[int, float]:
    """By job, and under 0 for all of them together. Handshakes and ACKs are taken to be free."""
    flows, numbers = job.flows, job.flows.rows["collective"]
    if not numbers.any():
        return {}
    alone, bits = ideal.one_way + ideal.sending, flows.wire_bits
    ends, regions = earliest_starts(flows, alone, np.inf) + alone, _regions(conditions.fabric)
    in_order = np.argsort(numbers, kind="stable")[np.count_nonzero(numbers == 0) :]
    groups = np.split(in_order, np.flatnonzero(np.diff(numbers[in_order])) + 1)
    bounds = {}
    for number, own in [(0, in_order), *((int(numbers[own[0]]), own) for own in groups)]:
        rows = flows.rows[own]
        rates = _best_rates(job, conditions.fabric, start := float(rows["start"].min()))
        crossing = max(
            _crossing_seconds(conditions, one, rates, rows, bits[own]) for one in regions
        )
        bounds[number] = float(max(ends[own].max() - start, crossing + ideal.one_way[own].min()))
    return bounds
