"""The cheapest of all paths between two switches, whatever its length."""

import random
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from flowloom.control.schedulers.pinning import Path
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_TIE = 1 + 1e-9
_Floats = NDArray[np.float64]
_Mask = NDArray[np.bool_]
# For each switch at one distance from a target: its ports, and the peer at each.
_Exits = dict[str, list[tuple[int, str]]]


class Links:
    """A fabric's working links between switches, each direction apart. Arrays follow `hops`."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric, index = fabric, fabric.switch_index
        ports = {(s, n): p for s in fabric.switches for n, p in fabric.fabric_ports(s).items()}
        self.hops = sorted(ports, key=lambda hop: index[ports[hop].peer])
        self.place = {hop: place for place, hop in enumerate(self.hops)}
        self.rates = np.array([ports[hop].rate for hop in self.hops], float)
        self.sources = np.array([index[switch] for switch, _ in self.hops], np.intp)
        self.targets = np.array([index[ports[hop].peer] for hop in self.hops], np.intp)
        self._linked, self._firsts = np.unique(self.targets, return_index=True)
        self._is_nic = np.isin(np.arange(len(index)), fabric.wiring.nics)
        self._into: dict[str, list[int]] = defaultdict(list)
        for place, hop in enumerate(self.hops):
            self._into[ports[hop].peer].append(place)

    def towards(self, paths: Paths, target: str) -> _Mask:
        """The links of the shortest paths to a switch."""
        index = self.fabric.switch_index[target]
        return np.asarray(paths.onward[index, self.targets] < paths.distances[index, self.sources])

    def _without_transit(self, costs: _Floats, ends: NDArray[np.intp], own: str) -> _Floats:
        """A link costs too much if that end of it is any NIC but this one."""
        if not self.fabric.nics:
            return costs
        is_other = self._is_nic[ends] & (ends != self.fabric.switch_index[own])
        return np.where(is_other, np.inf, costs)

    def least_costs(self, source: str, costs: _Floats) -> _Floats:
        """To each switch, by Bellman and Ford: few rounds, since a fabric's paths are short."""
        least = np.full(len(self.fabric.switches), np.inf)
        least[self.fabric.switch_index[source]] = 0
        costs = self._without_transit(costs, self.sources, source)
        while True:
            offers = np.minimum.reduceat(least[self.sources] + costs, self._firsts)
            better = offers < least[self._linked]
            if not better.any():
                return least
            least[self._linked[better]] = offers[better]

    def cheapest_exits(self, target: str, costs: _Floats) -> _Mask:
        """The links that begin a cheapest path to the target, from whichever switch."""
        to_go = np.full(len(self.fabric.switches), np.inf)
        to_go[self.fabric.switch_index[target]] = 0
        costs = self._without_transit(costs, self.targets, target)
        while ((offers := costs + to_go[self.targets]) < to_go[self.sources]).any():
            np.minimum.at(to_go, self.sources, offers)
        return np.asarray(np.isfinite(offers) & (offers <= to_go[self.sources] * _TIE))

    def cheapest(self, source: str, target: str, costs: _Floats, rng: random.Random) -> Path | None:
        """Of the cheapest paths, those with the fewest hops are equally likely."""
        return self.draw(source, target, costs, self.least_costs(source, costs), rng)

    def draw(
        self,
        source: str,
        target: str,
        costs: _Floats,
        least: _Floats,
        rng: random.Random,
        any_length: bool = False,
    ) -> Path | None:
        """One of the cheapest paths, given the source's `least_costs`. Where a link costs nothing,
        a path could wander at no cost, so the fewest hops win even with `any_length`."""
        if least[self.fabric.switch_index[target]] == np.inf:
            return None
        before, after = least[self.sources], least[self.targets]
        tight = before + self._without_transit(costs, self.sources, source) <= after * _TIE
        any_length = any_length and not (tight & (before >= after) & np.isfinite(after)).any()
        # Back from the target, a hop at a time: from each switch, the ways on in so many hops.
        ways, exits = [{target: 1}], [_Exits()]
        while ways[-1] and (any_length or source not in ways[-1]):
            exits.append(self._exits_into(ways[-1], tight))
            ways.append({s: sum(ways[-1][p] for _, p in own) for s, own in exits[-1].items()})
        lengths = {hops: found[source] for hops, found in enumerate(ways) if source in found}
        length = min(lengths)
        if len(lengths) > 1:
            (length,) = rng.choices(list(lengths), list(lengths.values()))
        path: Path = ()
        for left in range(length, 0, -1):
            onward = exits[left][source]
            ((port, peer),) = rng.choices(onward, [ways[left - 1][p] for _, p in onward])
            path, source = (*path, (source, port)), peer
        return path

    def _exits_into(self, layer: dict[str, int], usable: _Mask) -> _Exits:
        exits: _Exits = defaultdict(list)
        is_usable = usable.data
        for peer in layer:
            for place in self._into[peer]:
                if is_usable[place]:
                    switch, port = self.hops[place]
                    exits[switch].append((port, peer))
        return exits
