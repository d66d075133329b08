"""What all the results of one seed are held against."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flowloom.engines.flow.nonblocking import nonblocking_goodput
from flowloom.engines.interface import Conditions, Job
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.ideal import Ideal, ideal_times
from flowloom.study.optimum.collectives import JobBounds, JobYardstick
from flowloom.study.optimum.cost import CostMeter
from flowloom.study.optimum.peak_load import peak_load_bounds
from flowloom.study.optimum.throughput import at_its_best, best_goodput
from flowloom.topo.fabric import Fabric
from flowloom.traffic.matrix import Matrix


@dataclass(frozen=True)
class Yardsticks:
    nonblocking: float | None = None
    optimum: float | None = None
    cost: CostMeter | None = None
    ideal: Ideal | None = None
    collective_bounds: Mapping[int, float] = field(default_factory=dict)  # seconds, by number
    nominal: float | None = None  # the goodput that Poisson arrivals are meant to offer
    is_of_a_matrix: bool = False
    jobs: Sequence[JobYardstick] = ()


def _fits_its_hosts(job: Job, fabric: Fabric) -> bool:
    """Of fixed-rate flows. What a host cannot send is lost unseen, and would cost nothing."""
    rows, wiring = job.flows.rows, fabric.wiring
    ends = np.minimum(rows["start"] + job.flows.wire_bits / rows["rate"], job.duration)
    seconds = np.maximum(ends - np.maximum(rows["start"], job.counted_from), 0)
    offered = np.bincount(rows["src"], rows["rate"] * seconds, len(wiring.uplinks))
    room = wiring.rates[wiring.uplinks] * (job.duration - job.counted_from)
    return bool(np.all(offered <= room * (1 + 1e-9)))


def yardsticks_for(
    job: Job,
    conditions: Conditions,
    scenario: Scenario,
    nominal: float | None = None,
    matrices: Sequence[Matrix] = (),
) -> tuple[Yardsticks, dict[str, Any]]:
    """And what the summary says of them. `matrices` are those that make up all the traffic."""
    if not conditions.shaped:
        return Yardsticks(), {"nonblocking_bps": None, "optimum": None}
    fabric, flows, window = conditions.fabric, job.flows, (job.counted_from, job.duration)
    ideal = ideal_times(flows, conditions)
    nonblocking = nonblocking_goodput(fabric, flows, *window, ideal.one_way, conditions.ends_on_ack)
    optimum = best_goodput(fabric, flows, window, job.changes, scenario.optimum, ideal)
    cost = None
    if flows.is_udp.all() and not flows.rows["trigger"].any() and _fits_its_hosts(job, fabric):
        cost = CostMeter(fabric, flows, scenario.alpha, solve=scenario.optimum != "off")
    bounds_on_load = {}
    if matrices:
        best = at_its_best(fabric, job.changes, window[0])
        bounds_on_load = peak_load_bounds(matrices, best, window, scenario.optimum)
    facts = {"nonblocking_bps": nonblocking, "optimum": optimum._asdict() | bounds_on_load}
    jobs = JobBounds(job, conditions, ideal) if flows.graph.jobs else None
    bounds, by_job = (jobs.seconds(), jobs.yardsticks()) if jobs else ({}, [])
    return Yardsticks(
        nonblocking, optimum.bound_bps, cost, ideal, bounds, nominal, bool(matrices), by_job
    ), facts
