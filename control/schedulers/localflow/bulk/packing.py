"""Algorithm 1 for one set of next hops. What a `Batch` cannot pack is packed flow by flow."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat

import numpy as np

from flowloom.control.dataplane import PORTS
from flowloom.control.plan import PINNED
from flowloom.control.schedulers.localflow.bins import ROUNDING, WHOLE, Item, Shares
from flowloom.control.schedulers.localflow.bulk.destinations import Batch, Offer, Placed
from flowloom.control.schedulers.localflow.bulk.flows import (
    NO_PORT,
    Bools,
    Floats,
    Flows,
    Ints,
    added,
)
from flowloom.control.schedulers.localflow.packing import Packer, spread
from flowloom.control.schedulers.localflow.placement import Placement

# A turn of a batch costs as much as packing a few dozen flows one by one, and more if it is wide.
_FEWEST_ROWS, _WIDEST = 16, 128
_RULES = np.fromiter(PINNED, object)
_UNPLACED: Shares = {NO_PORT: 1.0}


class BulkPacker(Packer[int]):
    """A flow goes by its index."""

    def place_all(
        self, flows: Flows, previous: Placement, resolution: float, background: Sequence[float]
    ) -> tuple[Placed, Ints]:
        """Lines 1 to 11. Also returns the flows in the order in which they were placed."""
        self._flows, self._starts = flows, flows.starts
        self._link_at = np.full(PORTS + 1, -1)
        self._link_at[self._ports] = range(len(self._ports))
        unpinned = np.flatnonzero(flows.ports == NO_PORT) if previous.split else flows.ports[:0]
        before = map(previous.split.get, flows.keys[unpinned].tolist(), repeat(_UNPLACED))
        split = dict(zip(unpinned.tolist(), before, strict=True))
        placed = Placed(flows.ports.copy(), split, np.arange(len(flows.rates)))
        tolerances = self._tolerances(resolution)
        kept, excess = self._together(
            *self._balanced(split, tolerances), tolerances.max(), background
        )
        turns = np.full(len(tolerances), -1)
        turns[list(kept)] = range(len(kept))
        moving = np.flatnonzero(turns < 0)
        turns[moving] = range(len(kept), len(turns))
        overall = max(spread(background), tolerances.max())
        self._repack_all(moving, excess, tolerances, float(overall), resolution, placed)
        by_destination = np.repeat(turns, flows.counts) * len(flows.rates)
        return placed, np.argsort(by_destination + placed.turns)

    def _repack_all(
        self,
        moving: Ints,
        excess: list[float],
        tolerances: Floats,
        overall: float,
        resolution: float,
        placed: Placed,
    ) -> None:
        batch, offers, is_in_batch = None, iter(list[Offer]()), self._are_for_a_batch(moving)
        if len(rows := moving[is_in_batch]):
            links_before = self._link_at[self._flows.ports]
            batch = Batch(self._flows, rows, np.array(self._fractions), self._delta, links_before)
            offers = batch.pack(self._policy, tolerances[rows], resolution)
        taken, is_taken = list[int](), np.ones(len(tolerances), bool)
        for number, has_offer in zip(moving.tolist(), is_in_batch.tolist(), strict=True):
            may_stay = True
            if has_offer:
                is_sure, is_blocked, has_staying, bound, each, own = next(offers)
                links, after = sorted(each[bound:], key=excess.__getitem__), excess.copy()
                if bound:
                    links[:0] = each[:bound]
                for link, more in zip(links, own):  # noqa: B905
                    after[link] += more
                if is_sure and not (is_blocked or (has_staying and spread(after) > overall)):
                    taken += links
                    excess = after
                    continue
                may_stay = not is_sure
            is_taken[number], tolerance = False, float(tolerances[number])
            items, pinned = self._items_of(number)
            shares, excess = self._repack(
                items, pinned if may_stay else {}, excess, tolerance, overall, resolution
            )
            placed.add(shares)
        if batch:
            batch.settle(is_taken[rows], taken, np.array(self._ports), placed)

    def _are_for_a_batch(self, moving: Ints) -> Bools:
        """Unequal bins depend on the links' loads. A few large destinations would prolong it."""
        counts, widest = self._flows.counts[moving], 0
        if self._is_even and np.count_nonzero(counts <= _WIDEST) >= _FEWEST_ROWS:
            widest = min(2 * np.sort(counts)[-_FEWEST_ROWS], _WIDEST)
        return counts <= widest

    def _items_of(self, number: int) -> tuple[dict[int, Item], dict[int, Shares]]:
        """One destination's flows, and the links of those that were pinned."""
        flows, first = self._flows, int(self._starts[number])
        own = slice(first, first + flows.counts[number])
        items = zip(flows.rates[own].tolist(), flows.splits[own].tolist(), strict=True)
        ports = enumerate(flows.ports[own].tolist(), first)
        pinned = {flow: WHOLE[port] for flow, port in ports if port != NO_PORT}
        return dict(enumerate(items, first)), pinned

    def _tolerances(self, resolution: float) -> Floats:
        rates, delta = self._flows.rates, self._delta
        finest = np.where(self._flows.splits, rates * resolution, rates)
        largest, coarsest = (np.maximum.reduceat(one, self._starts) for one in (rates, finest))
        if_large = np.maximum(delta, coarsest) + ROUNDING * largest
        return np.where(largest <= delta, delta * (1 + ROUNDING), if_large)

    def _balanced(
        self, split: Mapping[int, Shares], tolerances: Floats
    ) -> tuple[list[int], Floats]:
        """The destinations that are balanced each alone, and the excess that each one adds."""
        flows, links = self._flows, len(self._ports)
        pieces, is_split = np.ones_like(flows.ports), np.zeros_like(flows.splits)
        unpinned = np.fromiter(split, np.intp)
        pieces[unpinned], is_split[unpinned] = np.fromiter(map(len, split.values()), np.intp), True
        ports, rates = flows.ports.repeat(pieces), flows.rates.repeat(pieces)
        is_piece = is_split.repeat(pieces)
        ports[is_piece] = np.fromiter(chain.from_iterable(split.values()), np.intp)
        shares = chain.from_iterable(own.values() for own in split.values())
        rates[is_piece] *= np.fromiter(shares, float)
        numbers = np.arange(len(tolerances)).repeat(flows.counts).repeat(pieces)
        link = self._link_at[ports]
        cells = numbers * links + link.clip(0)
        loads = np.zeros((len(tolerances), links))
        np.add.at(loads.ravel(), cells, rates)
        own = loads - added(loads)[:, None] * self._fractions
        is_good = np.ptp(own, axis=1) <= self._leeway * tolerances
        is_good[numbers[link < 0]] = False  # a flow is unplaced, or on a link that is gone
        return is_good.nonzero()[0].tolist(), own[is_good]


def record(flows: Flows, placed: Placed, order: Ints, placement: Placement) -> None:
    is_pinned = placed.ports[order] != NO_PORT
    pinned, split = order[is_pinned], order[~is_pinned]
    rules, shares = _RULES[placed.ports[pinned]], map(placed.split.__getitem__, split.tolist())
    placement.pinned.update(zip(flows.keys[pinned].tolist(), rules.tolist(), strict=True))
    placement.split.update(zip(flows.keys[split].tolist(), shares, strict=True))


def shares_by_flow(placed: Placed) -> Iterator[Shares]:
    for flow, port in enumerate(placed.ports.tolist()):
        yield placed.split[flow] if port == NO_PORT else WHOLE[port]
