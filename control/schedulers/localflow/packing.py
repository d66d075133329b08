"""Algorithm 1 for one set of next hops, moving no more flows than it must.

    for each destination whose placement is no longer good:     `_still_good`
        pack its flows into bins, around those that still fit   `_pack`
        give the fullest bin to the emptiest link               `_links_for`

A link's excess is its load less its weighted share of the total, so with equal weights the spread
of the excesses is the spread of the loads.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from flowloom.control.schedulers.localflow.bins import ROUNDING, Bins, added, binpack
from flowloom.control.schedulers.localflow.bins import Item as Item
from flowloom.control.schedulers.localflow.bins import Key as Key
from flowloom.control.schedulers.localflow.bins import Policy as Policy
from flowloom.control.schedulers.localflow.bins import Shares as Shares
from flowloom.control.schedulers.localflow.splitting import rounded


class Packer(Generic[Key]):
    """Places flows on one set of links. Rates, and `delta`, are in any one unit."""

    def __init__(self, weights: Mapping[int, float], delta: float, policy: Policy) -> None:
        self._ports = list(weights)
        self._fractions = [weight / sum(weights.values()) for weight in weights.values()]
        self._is_even = len(set(self._fractions)) == 1
        self._leeway = 1 if self._is_even else 2  # for `_cuts`
        self._whole = [{port: 1.0} for port in self._ports]
        self._index = {port: index for index, port in enumerate(self._ports)}
        self._delta, self._policy = delta, policy

    def place(
        self,
        destinations: Sequence[Mapping[Key, Item]],
        previous: Mapping[Key, Shares],
        resolution: float = 0.0,
        background: Sequence[float] = (),
    ) -> dict[Key, Shares]:
        """Lines 1 to 11. `resolution` is the finest part of a flow that rules can split off, and
        `background` each link's excess from the flows that have other next hops."""
        background = background or [0.0] * len(self._ports)
        tolerances = [self._tolerance(flows, resolution) for flows in destinations]
        kept, excess = self._still_good(destinations, previous, tolerances, background)
        placed = {key: previous[key] for number in kept for key in destinations[number]}
        overall = max([spread(background), *tolerances])
        for number, (flows, tolerance) in enumerate(zip(destinations, tolerances, strict=True)):
            if number not in kept:
                shares, excess = self._repack(
                    flows, previous, excess, tolerance, overall, resolution
                )
                placed.update(shares)
        return placed

    def _repack(
        self,
        flows: Mapping[Key, Item],
        previous: Mapping[Key, Shares],
        excess: Sequence[float],
        tolerance: float,
        overall: float,
        resolution: float,
    ) -> tuple[dict[Key, Shares], list[float]]:
        """One destination's shares, and the links' excess with them."""
        staying = self._staying(flows, previous)
        shares, own = self._pack(flows, excess, staying, tolerance, resolution)
        if staying and spread(_add(excess, own)) > overall:
            shares, own = self._pack(flows, excess, {}, tolerance, resolution)
        return shares, _add(excess, own)

    def _pack(
        self,
        flows: Mapping[Key, Item],
        excess: Sequence[float],
        staying: Mapping[Key, int],
        tolerance: float,
        resolution: float,
    ) -> tuple[dict[Key, Shares], list[float]]:
        """Lines 6 to 10: each flow's shares, and the excess that they add to each link.

        With a slack of delta, one bin may end delta over and another as far under, which
        Lemma 6.2 does not allow for. Then we pack again, with slack for small flows only.
        """
        total, cuts = added([rate for rate, _ in flows.values()]), self._cuts(excess, tolerance)
        sizes = [total * part - cut for part, cut in zip(self._fractions, cuts, strict=True)]
        for slack in (self._delta, 0.0):
            bins = binpack(flows, sizes, self._policy, self._delta, slack, staying, excess)
            if spread(bins.over) <= tolerance:
                break
        else:
            if staying:
                return self._pack(flows, excess, {}, tolerance, resolution)
        parts = {key: self._split(bins, key, flows[key][0], resolution) for key in bins.pieces}
        own = list(map(operator.sub, bins.over, cuts))
        link_of = range(len(own)) if staying or not self._is_even else _links_for(own, excess)
        shares: dict[Key, Shares] = {key: self._whole[link_of[b]] for key, b in bins.whole.items()}
        for key, by_bin in parts.items():
            shares[key] = {self._ports[link_of[b]]: share for b, share in by_bin.items()}
        return shares, [value for _, value in sorted(zip(link_of, own, strict=True))]

    def _cuts(self, excess: Sequence[float], tolerance: float) -> list[float]:
        """Unequal bins cannot change links. Instead, a link that is ahead gets a smaller bin."""
        if self._is_even or not (gap := spread(excess)):
            return [0.0] * len(excess)
        return [ahead * min(1.0, tolerance / gap) for ahead in excess]

    def _split(self, bins: Bins[Key], key: Key, rate: float, resolution: float) -> Shares:
        """SPLIT: the shares that rules can give. The bins learn of the rounding, so that later
        destinations make up for it; many flows rounded alike would all favour one link."""
        pieces = bins.pieces[key]
        shares: Shares = {index: piece / rate for index, piece in pieces.items()}
        if resolution:
            # A cut must outweigh the rounding, or it would be rounded away.
            shares = rounded(shares, resolution, self._delta / rate / (2 if self._is_even else 4))
            for index, piece in pieces.items():
                bins.over[index] += rate * shares.get(index, 0.0) - piece
        return shares

    def _tolerance(self, flows: Mapping[Key, Item], resolution: float) -> float:
        """Delta, unless a flow that cannot be split finely enough makes that impossible."""
        largest = max(flows.values())[0]
        if largest <= self._delta:
            return self._delta * (1 + ROUNDING)
        coarsest = max(rate * resolution if splits else rate for rate, splits in flows.values())
        return max(self._delta, coarsest) + ROUNDING * largest

    def _still_good(
        self,
        destinations: Sequence[Mapping[Key, Item]],
        previous: Mapping[Key, Shares],
        tolerances: Sequence[float],
        background: Sequence[float],
    ) -> tuple[set[int], list[float]]:
        """The destinations that are balanced each alone and all together, and the links' excess."""
        good = {}
        for number, flows in enumerate(destinations if previous else ()):
            own = self._excess_of(flows, previous)
            if own is not None and spread(own) <= self._leeway * tolerances[number]:
                good[number] = own
        rows = np.array(list(good.values())).reshape(len(good), len(self._ports))
        return self._together(list(good), rows, max(tolerances, default=0.0), background)

    def _together(
        self,
        numbers: list[int],
        rows: NDArray[np.float64],
        tolerance: float,
        background: Sequence[float],
    ) -> tuple[set[int], list[float]]:
        """Of the destinations that add these rows of excess, those that may all stay."""
        # Made from a dict, a set has an order that decides among split flows of one rate.
        kept, total = set(dict.fromkeys(numbers)), rows.sum(axis=0) + background
        while kept and (worst := _most_leaning(rows, total, tolerance)) is not None:
            total, rows[worst] = total - rows[worst], 0
            kept.remove(numbers[worst])
        return kept, total.tolist()

    def _excess_of(
        self, flows: Mapping[Key, Item], placed: Mapping[Key, Shares]
    ) -> list[float] | None:
        """None if a flow is unplaced, or on a link that is gone."""
        loads = dict.fromkeys(self._ports, 0.0)
        try:
            for key, (rate, _) in flows.items():
                for port, share in placed[key].items():
                    loads[port] += rate * share
        except KeyError:
            return None
        total = added(loads.values())
        return [
            load - total * part for load, part in zip(loads.values(), self._fractions, strict=True)
        ]

    def _staying(self, flows: Mapping[Key, Item], previous: Mapping[Key, Shares]) -> dict[Key, int]:
        """The unsplit flows that fit the bin of the link that they are on, largest first."""
        known = [key for key in flows if len(previous.get(key, ())) == 1] if previous else []
        if not known:
            return {}
        total = added([rate for rate, _ in flows.values()])
        room = [total * fraction + self._delta / 2 for fraction in self._fractions]
        staying = {}
        for key in sorted(known, key=flows.__getitem__, reverse=True):
            index = self._index.get(next(iter(previous[key])))
            if index is not None and flows[key][0] <= room[index]:
                room[index] -= flows[key][0]
                staying[key] = index
        return staying


def _links_for(bins: Sequence[float], links: Sequence[float]) -> list[int]:
    """Lines 7 to 10. Each bin's link: the fuller the bin, the emptier the link."""
    fullest = sorted(range(len(bins)), key=bins.__getitem__, reverse=True)
    emptiest = sorted(range(len(links)), key=links.__getitem__)
    return [link for _, link in sorted(zip(fullest, emptiest, strict=True))]


def _most_leaning(rows: NDArray[np.float64], total: NDArray[np.float64], most: float) -> int | None:
    """The destination that does most to put a link over `most` ahead of the emptiest. None need
    do so, where other flows have put it there."""
    emptiest = total.argmin()
    for link in np.argsort(-total, kind="stable"):
        if total[link] - total[emptiest] <= most:
            break
        leaning = rows[:, link] - rows[:, emptiest]
        if leaning.max() > ROUNDING * most:
            return int(leaning.argmax())
    return None


def spread(values: Sequence[float]) -> float:
    return max(values) - min(values)


def _add(first: Sequence[float], second: Sequence[float]) -> list[float]:
    return list(map(operator.add, first, second))
