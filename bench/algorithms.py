"""How long the schedulers take at the papers' sizes."""

import gc
import random
import statistics
import timeit
from collections.abc import Callable, Sequence

import numpy as np

from bench.harness import header, row
from flowloom.control.dataplane import FlowKey
from flowloom.control.scheduler import Context, Measurement
from flowloom.control.schedulers.dahu.balancing import PortLoads, balance_quickly
from flowloom.control.schedulers.hedera.demands import estimate_demands
from flowloom.control.schedulers.localflow.scheduler import LocalFlow, LocalFlowOptions
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths

_Work = Callable[[], object]


def _dahu() -> _Work:
    rng = np.random.default_rng(1)
    members = rng.random((64, 128)) < 0.5
    traffic = rng.random((64, 128)) * members * rng.random(128) / 32
    loads = PortLoads(traffic, members, traffic.sum(axis=0), np.ones(128))
    return lambda: balance_quickly(loads, tolerance=0.01, rounds=16)


def _hedera() -> _Work:
    sources, destinations = np.random.default_rng(1).integers(27_648, size=(2, 250_000))
    return lambda: estimate_demands(sources, destinations, np.ones(27_648))


def _localflow(from_nothing: bool) -> _Work:
    """A whole step of a k=16 edge switch. Flows go to random hosts, with Pareto rates."""
    rng, paths = random.Random(1), Paths(load_fabric("fattree:k=16"))
    hosts = [host.address for host in paths.fabric.hosts]
    keys = [FlowKey(rng.choice(hosts[:8]), rng.choice(hosts[8:]), 6, n, 80) for n in range(10_000)]
    rates = {key: min(2e5 * rng.paretovariate(1.2), 1e9) for key in keys}
    scheduler = LocalFlow(LocalFlowOptions(), paths, Context(), "e0")
    scheduler.setup()
    readings = [
        Measurement(flows={key: rate * rng.uniform(0.8, 1.2) for key, rate in rates.items()})
        for _ in range(8)
    ]

    def step() -> object:
        if from_nothing:
            scheduler.setup()
        readings.append(readings.pop(0))
        return scheduler.step(readings[0])

    return step


def algorithms(switches: Sequence[str]) -> None:
    cases = [
        ("Dahu's heuristic: 128 ports, 64 groups, R = 16", _dahu(), 0.001),
        ("Demand estimation: 250,000 flows, 27,648 hosts", _hedera(), 0.2),
        ("LocalFlow step: 10,000 flows, rates drifting by 20%", _localflow(False), 0.025),
        ("LocalFlow step: 10,000 flows, all new", _localflow(True), 0.025),
    ]
    header("Work", "Median of 15", "Target", "Ratio")
    for name, work, target in cases:
        taken = statistics.median(timeit.repeat(work, gc.enable, number=1, repeat=16)[1:])
        row(name, f"{taken * 1e3:.3g} ms", f"{target * 1e3:g} ms", f"{taken / target:.2f}")
