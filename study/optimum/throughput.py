"""Upper bounds on goodput: multi-commodity flow over shortest paths and over all, by HiGHS.

Flows may split freely and fairness counts for nothing, so no scheduler can pass these. Traffic to
one rack is one commodity. Rates are in units of a host link.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions
from flowloom.study.measuring.ideal import Ideal, ideal_times
from flowloom.study.optimum.earliest import earliest_starts
from flowloom.topo.fabric import Fabric, Wiring
from flowloom.topo.failures import LinkChange, best_rates
from flowloom.topo.paths import Paths
from flowloom.traffic.table import FlowTable

Effort = Literal["auto", "full", "off"]
_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]
# HiGHS takes seconds on the first, and may take an hour on the second.
MOST_VARIABLES = {"auto": 20_000, "full": 600_000, "off": 0}
_MOST_LINKS_TO_SIFT = 2e7


class Optimum(NamedTuple):
    """Payload bits per second. None where the program was too large to solve."""

    shortest_paths_bps: float | None
    all_paths_bps: float | None
    bound_bps: float  # the least that is known for all paths


def at_its_best(fabric: Fabric, changes: Sequence[LinkChange], start: float) -> Fabric:
    """Each link at the highest rate that it has from `start` on."""
    rates = best_rates(fabric.wiring.rates[::2], changes, start)
    return fabric.with_rates(rates) if rates else fabric


class _Demand:
    """The flows that can start in time, by pair of hosts."""

    def __init__(
        self,
        fabric: Fabric,
        flows: FlowTable,
        window: tuple[float, float],
        unit: float,
        ideal: Ideal,
    ) -> None:
        self.wiring, (self.start, self.end) = fabric.wiring, window
        self.capacities = self.wiring.rates / unit
        self.access = self.capacities[self.wiring.uplinks]
        self.of_racks = self.wiring.switch_capacities / unit
        starts, hosts = earliest_starts(flows, ideal.arrival, self.end), len(self.access)
        self.first_start, in_time = float(starts.min()), starts < self.end
        self.earliest_end = float(np.max((starts + ideal.time)[flows.rows["start"] < self.end]))
        rows, payload = flows.rows[in_time], flows.payload[in_time]
        pairs, self._pair_of = np.unique(
            rows["src"].astype(np.int64) * hosts + rows["dst"], return_inverse=True
        )
        self.src, self.dst = np.divmod(pairs, hosts)
        self.src_rack, self.dst_rack = (
            self.wiring.host_switches[end] for end in (self.src, self.dst)
        )
        sizes = np.where(rows["size"], rows["size"], np.inf)
        fullest = np.minimum(sizes, payload)
        self.efficiency = np.zeros(len(pairs))
        np.maximum.at(
            self.efficiency, self._pair_of, fullest / (fullest + flows.frame_bytes - payload)
        )
        self.work = np.bincount(self._pair_of, flows.wire_bits[in_time] / unit)
        # The rest are for each flow, with its payload at its pair's best efficiency.
        self._line = np.minimum(self.access[rows["src"]], self.access[rows["dst"]])
        self._pace = np.where(rows["rate"], rows["rate"] / unit, np.inf)
        self._frame = 8 * flows.frame_bytes / unit
        whole = 8 * sizes / self.efficiency[self._pair_of] / unit
        self._carried = np.minimum(
            whole, self._within(self.end - np.maximum(starts[in_time], self.start))
        )

    def _within(self, seconds: _Floats | float) -> _Floats:
        """The most that each flow sends. A stretch may both begin and end with a datagram."""
        return np.asarray(np.minimum(self._line * seconds, self._pace * seconds + self._frame))

    def rates(self, earliest_end: float) -> _Floats:
        """The most that each pair can average, if the run cannot end sooner than this."""
        span = min(max(earliest_end, self.earliest_end), self.end) - self.start
        most = np.minimum(self._within(span), self._carried) / span if span > 0 else self._line
        return np.asarray(np.bincount(self._pair_of, most), float)


def _cut_bound(demand: _Demand) -> float:
    """What the hosts' links and the racks' links allow, each taken alone."""
    far = demand.src_rack != demand.dst_rack
    everyone = np.ones(len(far), bool)
    cuts: list[tuple[Any, Any, Any]] = [
        (hosts, demand.access, everyone) for hosts in (demand.src, demand.dst)
    ]
    cuts += [(racks, demand.of_racks, far) for racks in (demand.src_rack, demand.dst_rack)]
    longest = 0.0
    for ends, room, crossing in cuts:
        work = np.bincount(ends[crossing], demand.work[crossing], len(room))
        longest = max(longest, np.max(work[room > 0] / room[room > 0], initial=0.0))
    rates = demand.rates(demand.first_start + longest)
    through = min(
        np.minimum(np.bincount(ends[crossing], rates[crossing], len(room)), room).sum()
        + rates[~crossing].sum()
        for ends, room, crossing in cuts
    )
    return float(through * demand.efficiency.max())


def usable_links(
    wiring: Wiring, src_racks: _Indices, dst_racks: _Indices, paths: Paths | None, racks: _Indices
) -> list[_Indices]:
    """For each rack, the links that its traffic may take: with `paths`, only shortest ones."""
    links = np.flatnonzero(wiring.is_between_switches & (wiring.rates > 0))
    sources, targets, usable = wiring.sources[links], wiring.targets[links], []
    is_to_nic = np.isin(targets, wiring.nics)
    for rack in racks:
        keep = sources != rack
        if paths is not None:
            away, senders = paths.distances[rack], np.unique(src_racks[dst_racks == rack])
            on_the_way = (paths.distances[senders] == away[senders, None] - away).any(axis=0)
            keep = on_the_way[sources] & (away[targets] == away[sources] - 1)
        usable.append(links[keep & (~is_to_nic | (targets == rack))])
    return usable


def net_outflows(wiring: Wiring, racks: _Indices, usable: Sequence[_Indices]) -> Any:
    """A sparse matrix, with a column for each rack's `usable` links and a row for each rack and
    switch. At every switch but the rack, it gives what leaves for the rack less what enters, which
    must equal what starts there."""
    from scipy.sparse import csr_matrix

    links = np.concatenate([np.empty(0, np.intp), *usable])
    commodity, each = (
        np.repeat(np.arange(len(racks)), list(map(len, usable))),
        np.arange(len(links)),
    )
    first, onward = commodity * wiring.switches, wiring.targets[links] != racks[commodity]
    rows = np.append(first + wiring.sources[links], (first + wiring.targets[links])[onward])
    signs = np.append(np.ones(len(links)), -np.ones(onward.sum()))
    shape = len(racks) * wiring.switches, len(links)
    return csr_matrix((signs, (rows, np.append(each, each[onward]))), shape)


def _solve(demand: _Demand, paths: Paths | None, most_variables: int) -> float | None:
    wiring, pairs = demand.wiring, len(demand.src)
    far = np.flatnonzero(demand.src_rack != demand.dst_rack)
    racks, commodity_of = np.unique(demand.dst_rack[far], return_inverse=True)
    at_most = len(racks) * int(wiring.is_between_switches.sum())
    if pairs > most_variables or at_most > (_MOST_LINKS_TO_SIFT if paths else most_variables):
        return None
    usable = usable_links(wiring, demand.src_rack, demand.dst_rack, paths, racks)
    links = np.concatenate([np.empty(0, np.intp), *usable])
    if pairs + len(links) > most_variables:
        return None

    from scipy.optimize import linprog
    from scipy.sparse import csr_matrix, hstack

    def matrix(rows: _Indices, columns: _Indices, height: int, width: int) -> Any:
        return csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(height, width))

    each_pair, each_link = np.arange(pairs), np.arange(len(links))
    directions, nodes = len(demand.capacities), len(racks) * wiring.switches
    pair_load = sum(
        matrix(ends, each_pair, directions, pairs)
        for ends in (wiring.uplinks[demand.src], wiring.uplinks[demand.dst] ^ 1)
    )
    link_load = matrix(links, each_link, directions, len(links))
    starting = matrix(commodity_of * wiring.switches + demand.src_rack[far], far, nodes, pairs)
    passing = -net_outflows(wiring, racks, usable)

    def most(gains: _Floats, limits: _Floats, mix: Any) -> float | None:
        """Over variables that `mix` turns into the pairs' rates."""
        result = linprog(
            np.concatenate([-gains, np.zeros(len(links))]),
            hstack([pair_load @ mix, link_load]),
            demand.capacities,
            hstack([starting @ mix, passing]) if nodes else None,
            np.zeros(nodes) if nodes else None,
            bounds=[*((0, limit) for limit in limits), *[(0, None)] * len(links)],
            method="highs-ipm",
        )
        return float(-result.fun) if result.success else None

    earliest_end = np.inf
    if demand.earliest_end < demand.end:
        largest = demand.work.max()
        pace = most(np.ones(1), np.array([np.inf]), csr_matrix(demand.work[:, None] / largest))
        if pace is None:
            return None
        earliest_end = demand.first_start + largest / pace if pace > 0 else np.inf
    return most(
        demand.efficiency, demand.rates(earliest_end), matrix(each_pair, each_pair, pairs, pairs)
    )


def best_goodput(
    fabric: Fabric,
    flows: FlowTable,
    window: tuple[float, float],
    changes: Sequence[LinkChange] = (),
    effort: Effort = "auto",
    ideal: Ideal | None = None,
) -> Optimum:
    """From the window's start until its end, or until the last flow could have finished.

    Without `ideal`, links have no delay.
    """
    ideal = ideal or ideal_times(flows, Conditions(fabric, "none", round_trip=0.0, link_delay=0.0))
    best, unit = at_its_best(fabric, changes, window[0]), fabric.host_rate
    # Flows that end may have done some of their work before the links changed.
    if flows.rows["size"].all() and flows.rows["start"][0] < window[0]:
        best = at_its_best(fabric, changes, flows.rows["start"][0])
    demand = _Demand(best, flows, window, unit, ideal)
    if not len(demand.src):  # a job may still be computing when the run ends
        return Optimum(0.0, 0.0, 0.0)
    shortest, any_path = (
        None if (solved := _solve(demand, paths, MOST_VARIABLES[effort])) is None else solved * unit
        for paths in (Paths(best), None)
    )
    return Optimum(shortest, any_path, _cut_bound(demand) * unit if any_path is None else any_path)
