"""The min-cost paper's network cost (equations 4 and 5), and its convex lower bound (section V).

The bound lets fixed-rate flows split and move freely. Frank and Wolfe's method finds it: each round
moves some traffic to the paths that are cheapest at the margin, and bounds what is left to gain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Fabric, Wiring
from flowloom.traffic.table import FlowTable

_Floats = NDArray[np.float64]
_GAP = 0.005
_MOST_ROUNDS = 2000
_MOST_KEPT = 0.95
_MOST_PERIODS = 5
MOST_SWITCHES = 400


class Cost(NamedTuple):
    cost: float
    lower_bound: float | None  # None where the fabric is too large
    duality_gap: float | None  # the true optimum is at most this share above the bound


def network_cost(utilisations: _Floats, alpha: float) -> float:
    return float(np.sum(utilisations ** (1 + alpha)) / (1 + alpha))


def _on_cheapest_paths(wiring: Wiring, prices: _Floats, demands: _Floats) -> _Floats:
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    links = np.flatnonzero(wiring.is_between_switches)
    # Of parallel links, the cheapest is written last.
    order = np.argsort(-prices, kind="stable")
    ends = wiring.sources[links][order], wiring.targets[links][order]
    weights, link_between = np.zeros(demands.shape), np.zeros(demands.shape, np.intp)
    weights[ends], link_between[ends] = prices[order] / (prices.max() or 1) + 1e-7, order
    weights[wiring.nics] += (weights[wiring.nics] > 0) * len(weights)  # so no path crosses one
    senders = np.flatnonzero(demands.any(axis=1))
    before = dijkstra(csr_matrix(weights), indices=senders, return_predecessors=True)[1]
    source, at = np.nonzero(demands[senders])
    amounts, loads = demands[senders[source], at], np.zeros(len(links))
    while len(source):
        going = before[source, at] >= 0
        source, at, amounts = source[going], at[going], amounts[going]
        loads += np.bincount(link_between[before[source, at], at], amounts, len(links))
        at = before[source, at]
    return loads


def _conjugate(used: _Floats, cheapest: _Floats, last: _Floats, alpha: float) -> _Floats:
    """The mix of two routings to head for that undoes least of the last round, which plain rounds
    would zigzag across: a conjugate direction."""
    curved = (last - used) * np.maximum(used, 1e-9 * used.max()) ** (alpha - 1)
    above, below = curved @ (cheapest - used), curved @ (cheapest - last)
    kept = float(np.clip(above / below, 0, _MOST_KEPT)) if below else 0.0
    return kept * last + (1 - kept) * cheapest


def least_cost(wiring: Wiring, demands: _Floats, alpha: float) -> tuple[float, float]:
    """Bounds from below and above, for bits per second between each two switches."""
    from scipy.optimize import minimize_scalar

    capacities = wiring.rates[wiring.is_between_switches]
    used, lower = _on_cheapest_paths(wiring, np.ones(len(capacities)), demands) / capacities, 0.0
    goal = used
    for _ in range(_MOST_ROUNDS):
        cost, slopes = network_cost(used, alpha), used**alpha
        cheapest = _on_cheapest_paths(wiring, slopes / capacities, demands) / capacities
        lower = max(lower, cost + float(slopes @ (cheapest - used)))
        if cost <= lower * (1 + _GAP):
            break
        goal = _conjugate(used, cheapest, goal, alpha)
        towards = goal - used
        best = minimize_scalar(
            lambda step, start, way: network_cost(start + step * way, alpha),
            bounds=(0, 1),
            args=(used, towards),
            method="bounded",
        )
        used = used + best.x * towards
    return lower, cost


class CostMeter:
    """For flows that all have a fixed rate and start. It averages over a few periods of a run."""

    def __init__(self, fabric: Fabric, flows: FlowTable, alpha: float, solve: bool) -> None:
        self._wiring, self._rows, self._alpha = fabric.wiring, flows.rows, alpha
        self._ends = flows.rows["start"] + flows.wire_bits / flows.rows["rate"]
        self._solve = solve and len(fabric.switches) <= MOST_SWITCHES
        self._bounds: dict[tuple[float, float], tuple[float, float]] = {}

    def _bounds_in(self, start: float, end: float) -> tuple[float, float]:
        if (start, end) not in self._bounds:
            wiring, rows = self._wiring, self._rows
            overlap = np.minimum(self._ends, end) - np.maximum(rows["start"], start)
            demands = np.zeros((wiring.switches, wiring.switches))
            racks = wiring.host_switches[rows["src"]], wiring.host_switches[rows["dst"]]
            np.add.at(demands, racks, rows["rate"] * np.maximum(overlap, 0) / (end - start))
            self._bounds[start, end] = least_cost(wiring, demands, self._alpha)
        return self._bounds[start, end]

    def measure(
        self, periods: Sequence[float], rates: NDArray[np.float32], warmup: float
    ) -> Cost | None:
        inner, starts = self._wiring.is_between_switches, [0.0, *periods[:-1]]
        warm = [period for period, start in enumerate(starts) if start >= warmup]
        if not (warm and inner.any()):
            return None
        chosen = warm[:: -(-len(warm) // _MOST_PERIODS)]
        used = rates[inner][:, chosen] / self._wiring.rates[inner, None]
        cost = network_cost(used, self._alpha) / len(chosen)
        if not self._solve:
            return Cost(cost, None, None)
        lower, upper = np.mean([self._bounds_in(starts[n], periods[n]) for n in chosen], axis=0)
        return Cost(cost, float(lower), float(upper / lower - 1) if lower else 0.0)
