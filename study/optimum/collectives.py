"""The least time that a collective could take, under any routing and any transport."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.flow.walk import at_the_earliest, without_communication
from flowloom.engines.interface import Conditions, Job
from flowloom.study.measuring.ideal import Ideal
from flowloom.topo.fabric import Fabric
from flowloom.traffic.jobs.graph import WorkGraph
from flowloom.traffic.jobs.repeating import skipped_seconds, stands_for
from flowloom.traffic.table import FlowTable

_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]
_SHARES_HELD_BACK = (0, 0.5, 0.75, 0.9, 0.99, 1)  # of the flows, by their earliest starts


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

    A pod is what hangs together among the racks' switches and their neighbours. NICs with
    several links add a step before the racks.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    wiring = fabric.wiring
    nodes = wiring.switches + len(wiring.uplinks)
    inside, regions = np.arange(nodes) >= wiring.switches, list[_Indices]()
    for _ in range(3 + bool(fabric.nics)):
        kept = inside[wiring.sources] & inside[wiring.targets]
        ends = wiring.sources[kept].astype(np.int32), wiring.targets[kept].astype(np.int32)
        if len(regions) == 1 + bool(fabric.nics):  # racks that are wired to each other stay apart
            ends = (ends[0][(lone := ~wiring.is_between_real_switches[kept])], ends[1][lone])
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


def job_ends(flows: FlowTable, finishes: _Floats, step_ends: _Floats) -> _Floats:
    """By job, from 0, with any skipped iterations. Infinite for one that has not ended."""
    ends, numbers = np.zeros(1 + len(flows.graph.jobs)), flows.rows["collective"]
    np.maximum.at(ends, numbers, np.nan_to_num(finishes, nan=np.inf))
    for number, spec in enumerate(flows.graph.jobs, 1):
        if spec.last_step:  # it need not wait for the last ACKs
            end = step_ends[spec.last_step] + skipped_seconds(spec, step_ends)
            ends[number] = np.nan_to_num(end, nan=np.inf)
    return ends[1:]


def bus_bandwidths(graph: WorkGraph, step_ends: _Floats) -> _Floats:
    """By job, over all its collectives that cross the network; NaN if it has none."""
    spans, count = graph.spans, 1 + len(graph.jobs)
    times = stands_for(graph, spans["job"], spans["end"])
    lengths = step_ends[spans["end"]] - step_ends[spans["begin"]]
    seconds = np.bincount(spans["job"], times * lengths, count)
    bits = 8 * np.bincount(spans["job"], times * spans["bus_bytes"], count)
    return np.asarray(bits / np.where(seconds > 0, seconds, np.nan))[1:]


class JobYardstick(NamedTuple):
    computing: float  # the job's seconds, if communication took none
    most_bus_bandwidth: float


class JobBounds:
    """Handshakes and ACKs are taken to be free."""

    def __init__(self, job: Job, conditions: Conditions, ideal: Ideal) -> None:
        self._job, self._conditions, self._ideal, self._flows = job, conditions, ideal, job.flows
        alone = ideal.one_way + ideal.sending
        self._walked = at_the_earliest(job.flows, alone)
        self._ends = job_ends(job.flows, self._walked.starts + alone, self._walked.steps["end"])

    def _by_capacity(self, own: _Indices, start: float) -> float:
        """When they can all have arrived. Those that computation holds back must cross after it."""
        flows, conditions, starts = self._flows, self._conditions, self._walked.starts[own]
        moments, end = [start], start
        if flows.graph.has_steps:
            moments = np.unique(np.quantile(starts, _SHARES_HELD_BACK, method="lower")).tolist()
        for moment in moments:
            later = own[starts >= moment]
            ends, bits = flows.rows[["src", "dst"]][later], self._bits[later]
            rates = _best_rates(self._job, conditions.fabric, moment)
            crossing = max(
                _crossing_seconds(conditions, one, rates, ends, bits) for one in self._regions
            )
            end = max(end, moment + crossing + self._ideal.one_way[later].min())
        return end

    @cached_property
    def _bits(self) -> _Floats:
        flows, rows = self._flows, self._flows.rows
        return flows.wire_bits * stands_for(flows.graph, rows["collective"], rows["fires"][:, 0])

    @cached_property
    def _regions(self) -> list[_Indices]:
        return _regions(self._conditions.fabric)

    def seconds(self) -> dict[int, float]:
        """By job, and under 0 for all of them together."""
        numbers, jobs = self._flows.rows["collective"], self._flows.graph.jobs
        in_order = np.argsort(numbers, kind="stable")
        _, *groups = np.split(in_order, np.searchsorted(numbers[in_order], range(1, len(jobs) + 1)))
        ends = [
            max(end, self._by_capacity(own, spec.start) if len(own) else 0.0)
            for end, own, spec in zip(self._ends, groups, jobs, strict=True)
        ]
        first, together = min(spec.start for spec in jobs), max(ends)
        if len(jobs) > 1 and numbers.any():
            together = max(together, self._by_capacity(np.flatnonzero(numbers), first))
        own = {
            n: float(end - spec.start)
            for n, (end, spec) in enumerate(zip(ends, jobs, strict=True), 1)
        }
        return {0: float(together - first), **own}

    def yardsticks(self) -> list[JobYardstick]:
        flows, free = self._flows, without_communication(self._flows)
        ends = job_ends(flows, free.starts, free.steps["end"])
        buses = bus_bandwidths(flows.graph, self._walked.steps["end"])
        return [
            JobYardstick(float(end - spec.start), float(bus))
            for end, bus, spec in zip(ends, buses, flows.graph.jobs, strict=True)
        ]


def collective_bounds(job: Job, conditions: Conditions, ideal: Ideal) -> dict[int, float]:
    return JobBounds(job, conditions, ideal).seconds() if job.flows.graph.jobs else {}
