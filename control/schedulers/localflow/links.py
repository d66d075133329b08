"""L_d of lines 5 and 8: the links towards each rack, their weights, and the load on them."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowloom.control.entries.groups import NO_GROUP, ByRack, count_by_row
from flowloom.control.entries.routes import ecmp_groups
from flowloom.control.plan import Plan
from flowloom.control.schedulers.localflow.bins import Shares
from flowloom.topo.paths import Paths

_NEARLY = 0.8  # weights over link rates that agree this well are set by the switch's own links


class NextHops(NamedTuple):
    weights: tuple[tuple[int, float], ...]  # by port; they sum to 1
    slowest: float  # the rate of its slowest link
    follows_rates: bool  # whether the weights are those of the links' own rates, or nearly


class Links:
    """Those of one switch, for as long as no link changes."""

    def __init__(self, paths: Paths, switch: str) -> None:
        self.paths, self._switch, self._known = paths, switch, dict[str, NextHops | None]()
        self.rates = {n: port.rate for n, port in paths.fabric.fabric_ports(switch).items()}

    def to(self, rack: str) -> NextHops | None:
        if rack not in self._known:
            self._known[rack] = self._find(rack)
        return self._known[rack]

    def _find(self, rack: str) -> NextHops | None:
        """From further than a hop away, a pod's racks are reached alike."""
        twin = _twin_of(self.paths, rack)
        if twin not in (rack, self._switch) and self.paths.distance(self._switch, rack) > 1:
            return self.to(twin)
        capacities = self.paths.downstream_capacity(self._switch, rack).items()
        described = tuple((port, flow, self.rates[port]) for port, flow in capacities)
        return _next_hops(described) if described else None

    @cached_property
    def routes(self) -> Plan:
        """A switch reports a flow only where its route names a group. A rack with one next hop
        gets one too, if other racks' flows could avoid that link on hearing of its load."""
        members = self.paths.extra_hops(self._switch) == 0
        choices = count_by_row(members)
        shared = members[choices > 1].any(axis=0)
        lone = np.flatnonzero((choices == 1) & members[:, shared].any(axis=1))
        if not len(lone):
            return Plan()
        groups, numbers = ecmp_groups(self.paths, self._switch)
        largest_first = sorted(groups, key=lambda group: -len(set(groups[group])))
        smallest_with = {port: group for group in largest_first for port in set(groups[group])}
        ports = list(self.rates)
        numbers[lone] = [smallest_with[ports[column]] for column in members[lone].argmax(axis=1)]
        return Plan(groups=groups, group_of=ByRack(self.paths.fabric.rack_index, numbers, NO_GROUP))


@functools.lru_cache(maxsize=1024)
def _next_hops(links: tuple[tuple[int, float, float], ...]) -> NextHops:
    """From each one's port, capacity and rate. Most racks have the same, and share one copy."""
    total, used = sum(flow for _, flow, _ in links), [flow / rate for _, flow, rate in links]
    weights = tuple((port, flow / total) for port, flow, _ in links)
    return NextHops(weights, min(rate for *_, rate in links), min(used) >= _NEARLY * max(used))


class LinkLoads:
    """What one step has put on each link so far."""

    def __init__(self, rates: Mapping[int, float]) -> None:
        self._rates = rates
        self._load: dict[int, float] = defaultdict(float)
        self._due: dict[int, float] = defaultdict(float)  # by the weights alone

    def add(self, hops: NextHops, flows: Iterable[tuple[float, Shares]]) -> None:
        total = 0.0
        for rate, shares in flows:
            total += rate
            for port, share in shares.items():
                self._load[port] += rate * share
        for port, weight in hops.weights:
            self._due[port] += total * weight

    def excess(self, hops: NextHops) -> list[float]:
        """Each link's lead over the others: in its whole load, as on line 8. Where the weights
        come from further on, an idle link may lead to a worn one, so only its lead over what
        the weights gave it counts."""
        if hops.follows_rates:
            pairs = [(self._load[port], self._rates[port]) for port, _ in hops.weights]
        else:
            pairs = [(self._load[port] - self._due[port], weight) for port, weight in hops.weights]
        mean = sum(load for load, _ in pairs) / sum(size for _, size in pairs)
        return [load - mean * size for load, size in pairs]


def splits_evenly(paths: Paths, rack: str) -> bool:
    """Whether all switches on the way to a rack have 2^n next hops of one weight."""
    return _splits_evenly(paths, _twin_of(paths, rack))


def _twin_of(paths: Paths, rack: str) -> str:
    return paths.fabric.switches[paths.capacities.twin[paths.fabric.switch_index[rack]]]


@functools.lru_cache(maxsize=4096)
def _splits_evenly(paths: Paths, destination: str) -> bool:
    fabric = paths.fabric
    waiting, seen = list(fabric.racks), set(fabric.racks)
    while waiting:
        ports = paths.next_hops(switch := waiting.pop(), destination)
        if len(ports) > 1:
            weights = set(paths.downstream_capacity(switch, destination).values())
            if len(ports).bit_count() > 1 or len(weights) > 1:
                return False
        peers = {fabric.ports[switch][port].peer for port in ports} - seen
        waiting += peers
        seen |= peers
    return True
