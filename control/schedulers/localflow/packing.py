"""Algorithm 1 of the paper (section 4.2), with the weighted bins of section 4.3."""

import bisect
import heapq
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, Literal, TypeVar

import numpy as np

Key = TypeVar("Key", bound=Hashable)
Policy = Literal["decreasing", "increasing", "arrival"]
Shares = Mapping[int, float]  # by port, the part of a flow that goes there
Item = tuple[float, bool]  # a flow's rate, and whether it can be split
_ROUNDING = 1e-9
_FIRST = operator.itemgetter(0)


class Packer(Generic[Key]):
    """Places flows on one set of links. Rates, and `delta`, are in any one unit.

    A link's excess is its load less its weighted share of the total, so with equal weights the
    spread of the excesses is the spread of the loads.
    """

    def __init__(self, weights: Mapping[int, float], delta: float, policy: Policy) -> None:
        self._ports = list(weights)
        self._fractions = [weight / sum(weights.values()) for weight in weights.values()]
        self._alike = [
            [index for index, fraction in enumerate(self._fractions) if fraction == weight]
            for weight in set(self._fractions)
        ]
        self._whole = [{port: 1.0} for port in self._ports]
        self._index = {port: index for index, port in enumerate(self._ports)}
        self._delta, self._policy = delta, policy

    def place(
        self,
        destinations: Sequence[Mapping[Key, Item]],
        previous: Mapping[Key, Shares],
        resolution: float = 0.0,
    ) -> dict[Key, Shares]:
        """LOCALFLOW, lines 1 to 11, for the destinations whose placement is no longer good.

        `resolution` is the finest part of a flow that rules can split off.
        """
        tolerances = [self._tolerance(flows, resolution) for flows in destinations]
        overall = max(tolerances, default=0.0)
        kept, excess = self._still_good(destinations, previous, tolerances)
        placed = {key: previous[key] for number in kept for key in destinations[number]}
        for number, flows in enumerate(destinations):
            if number in kept:
                continue
            staying = self._staying(flows, previous)
            shares, own = self._bin_pack(flows, excess, staying, tolerances[number])
            if staying and _spread(_add(excess, own)) > overall:
                shares, own = self._bin_pack(flows, excess, {}, tolerances[number])
            placed.update(shares)
            excess = _add(excess, own)
        return placed

    def _tolerance(self, flows: Mapping[Key, Item], resolution: float) -> float:
        """Delta, unless a flow that cannot be split finely enough makes that impossible."""
        largest = max(flows.values())[0]
        if largest <= self._delta:
            return self._delta * (1 + _ROUNDING)
        coarsest = max(rate * resolution if splits else rate for rate, splits in flows.values())
        return max(self._delta, coarsest) + _ROUNDING * largest

    def _still_good(
        self,
        destinations: Sequence[Mapping[Key, Item]],
        previous: Mapping[Key, Shares],
        tolerances: Sequence[float],
    ) -> tuple[set[int], list[float]]:
        """The destinations that are balanced each alone and all together, and their excess."""
        good = {}
        for number, flows in enumerate(destinations if previous else ()):
            own = self._excess_of(flows, previous)
            if own is not None and _spread(own) <= tolerances[number]:
                good[number] = own
        rows = np.array(list(good.values())).reshape(len(good), len(self._ports))
        numbers, kept, total = list(good), set(good), rows.sum(axis=0)
        while kept and np.ptp(total) > max(tolerances):
            worst = int(np.argmax(rows[:, total.argmax()] - rows[:, total.argmin()]))
            if numbers[worst] not in kept:
                break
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
        total = sum(loads.values())
        return [
            load - total * part for load, part in zip(loads.values(), self._fractions, strict=True)
        ]

    def _staying(self, flows: Mapping[Key, Item], previous: Mapping[Key, Shares]) -> dict[Key, int]:
        """The unsplit flows that fit the bin of the link that they are on, largest first."""
        known = [key for key in flows if len(previous.get(key, ())) == 1] if previous else []
        if not known:
            return {}
        total = sum([rate for rate, _ in flows.values()])
        room = [total * fraction + self._delta / 2 for fraction in self._fractions]
        staying = {}
        for key in sorted(known, key=flows.__getitem__, reverse=True):
            index = self._index.get(next(iter(previous[key])))
            if index is not None and flows[key][0] <= room[index]:
                room[index] -= flows[key][0]
                staying[key] = index
        return staying

    def _bin_pack(
        self,
        flows: Mapping[Key, Item],
        excess: Sequence[float],
        staying: Mapping[Key, int],
        tolerance: float,
    ) -> tuple[dict[Key, Shares], list[float]]:
        """BINPACK, and lines 7 to 10: each flow's shares, and the excess that they add.

        With a slack of delta, one bin may end delta over and another as far under, which
        Lemma 6.2 does not allow for. Then we pack again, with slack for small flows only.
        """
        for slack in (self._delta, 0.0):
            whole, pieces, own = self._fill(flows, excess, staying, slack)
            if _spread(own) <= tolerance:
                break
        else:
            if staying:
                return self._bin_pack(flows, excess, {}, tolerance)
        link_of = list(range(len(own))) if staying else self._match(own, excess)
        shares: dict[Key, Shares] = {key: self._whole[link_of[b]] for key, b in whole.items()}
        for key, parts in pieces.items():
            shares[key] = {
                self._ports[link_of[b]]: part / flows[key][0] for b, part in parts.items()
            }
        return shares, [value for _, value in sorted(zip(link_of, own, strict=True))]

    def _fill(
        self,
        flows: Mapping[Key, Item],
        excess: Sequence[float],
        staying: Mapping[Key, int],
        slack: float,
    ) -> tuple[dict[Key, int], dict[Key, dict[int, float]], list[float]]:
        """Lines 14 to 25: the bins of whole flows, the pieces of split ones, each bin's excess."""
        total = sum([rate for rate, _ in flows.values()])
        own = [-total * fraction for fraction in self._fractions]
        for key, index in staying.items():
            own[index] += flows[key][0]
        # The bin with the most room is on top; of two alike, the one on the emptier link.
        bins = sorted(zip(own, excess, range(len(own)), strict=True))
        # The next flow is at the end of the queue.
        sign = {"decreasing": 1, "increasing": -1, "arrival": 0}[self._policy]
        queue = [(sign * item[0], key, *item) for key, item in flows.items()][::-1]
        if staying:
            queue = [entry for entry in queue if entry[1] not in staying]
        queue.sort(key=_FIRST)
        whole, slack = dict(staying), slack + _ROUNDING * total
        pieces: dict[Key, dict[int, float]] = {}
        while queue:
            _, key, rate, splittable = queue.pop()
            over, tie, index = bins[0]
            if rate > self._delta and splittable and over < 0 and rate + over > slack:
                rest, rate = rate + over, -over
                bisect.insort(queue, (sign * rest, key, rest, True), key=_FIRST)
                pieces.setdefault(key, {})
            if pieces and key in pieces:
                pieces[key][index] = pieces[key].get(index, 0.0) + rate
            else:
                whole[key] = index
            own[index] = over + rate
            heapq.heapreplace(bins, (over + rate, tie, index))
        return whole, pieces, own

    def _match(self, own: Sequence[float], excess: Sequence[float]) -> list[int]:
        """Each bin's link: the fuller the bin, the emptier the link, among links of its weight."""
        link_of = [0] * len(own)
        for alike in self._alike:
            bins = sorted(alike, key=own.__getitem__, reverse=True)
            for index, link in zip(bins, sorted(alike, key=excess.__getitem__), strict=True):
                link_of[index] = link
        return link_of


def _spread(values: Sequence[float]) -> float:
    return max(values) - min(values)


def _add(first: Sequence[float], second: Sequence[float]) -> list[float]:
    return list(map(operator.add, first, second))
