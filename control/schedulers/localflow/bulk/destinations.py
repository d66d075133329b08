"""Lines 6 to 10 over equal links, for many destinations side by side.

Each destination changes the links' loads, so they must get their links in turn. But what goes into
their bins does not depend on those loads, and is worked out for all of them beforehand.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.control.schedulers.localflow.bins import ROUNDING, Policy, Shares
from flowloom.control.schedulers.localflow.bulk.bins import Turns, binpack
from flowloom.control.schedulers.localflow.bulk.flows import (
    NO_PORT,
    Bools,
    Floats,
    Flows,
    Ints,
    added,
)
from flowloom.control.schedulers.localflow.bulk.splitting import pieces_of, rounded
from flowloom.control.schedulers.localflow.splitting import bits_to_choose


class Placed(NamedTuple):
    """By flow."""

    ports: Ints  # of those that take one link
    split: dict[int, Shares]  # the others'
    turns: Ints  # which order a destination's flows as they were placed

    def add(self, shares: Mapping[int, Shares]) -> None:
        for turn, (flow, own) in enumerate(shares.items()):
            self.turns[flow], self.ports[flow] = turn, NO_PORT if len(own) > 1 else min(own)
        self.split.update(shares)


# A destination's bins, as a plain tuple, since there are thousands:
Offer = tuple[
    bool,  # whether they are sure to be the same whatever the links' loads
    bool,  # whether the flows that stayed have kept them from a balance
    bool,  # whether any stayed
    int,  # how many bins those bind to their links; the emptiest other link takes the next bin
    tuple[int, ...],  # the links, with the bound ones first
    tuple[float, ...],  # by bin, the excess that it adds
]


class Batch:
    """A row for each destination."""

    def __init__(
        self, flows: Flows, destinations: Ints, fractions: Floats, delta: float, links_before: Ints
    ) -> None:
        """`links_before` has the link that each flow was pinned to, or -1."""
        counts, self._flows, self._delta = flows.counts[destinations], flows, delta
        columns = np.arange(counts.max())
        has_flow = columns < counts[:, None]
        self._waiting = np.where(has_flow, flows.starts[destinations][:, None] + columns, -1)
        rates = flows.rates[self._waiting] * has_flow
        self._sizes = added(rates)[:, None] * fractions
        self._over = -self._sizes
        self._has_staying = np.zeros(len(counts), bool)
        self._staying = np.zeros(0, np.intp), np.zeros(0, np.intp)
        if (links := np.where(has_flow, links_before[self._waiting], -1)).max() >= 0:
            self._keep_staying(rates, links)
        self._is_bound = self._over != -self._sizes

    def _keep_staying(self, rates: Floats, links: Ints) -> None:
        """The unsplit flows that fit the bin of the link that they are on, largest first."""
        waiting, (count, bins) = self._waiting, self._over.shape
        order = np.lexsort((~self._flows.splits[waiting], -rates, links < 0))
        order += np.arange(count)[:, None] * waiting.shape[1]
        room, staying = self._sizes + self._delta / 2, []
        for cell in order.T[: np.count_nonzero(links >= 0, axis=1).max()]:
            link, rate = links.take(cell), rates.take(cell)
            at = np.arange(0, count * bins, bins) + link
            fits = ((link >= 0) & (rate <= room.take(at))).nonzero()[0]
            room.ravel()[at[fits]] -= rate[fits]
            staying.append(cell[fits])
        rows = (cells := np.concatenate(staying)) // waiting.shape[1]
        np.add.at(self._over.ravel(), rows * bins + links.take(cells), rates.take(cells))
        self._has_staying[rows], self._staying = True, (rows, waiting.take(cells))
        waiting.put(cells, -1)

    def pack(self, policy: Policy, tolerances: Floats, resolution: float) -> Iterator[Offer]:
        """With a slack of delta, and again without it where that leaves the bins too far apart."""
        rows, least = np.arange(len(self._over)), ROUNDING * added(self._sizes)
        is_sure, found = np.ones(len(rows), bool), list[Turns]()
        for is_last, slack in enumerate((self._delta, 0.0)):
            over = self._over[rows]
            turns, befores = binpack(
                self._flows, self._waiting[rows], over, policy, self._delta, slack + least[rows]
            )
            turns = turns._replace(rows=rows[turns.rows])
            is_sure[self._with_bound_bins_in_ties(turns, befores)] = False
            is_done = np.ones(len(is_sure), bool)
            is_done[rows] = is_within = np.ptp(over, axis=1) <= tolerances[rows]
            if is_last:
                is_blocked = self._has_staying & ~is_done
                is_done[:] = is_within[:] = True
            self._over[rows[is_within]] = over[is_within]
            found.append(turns.where(is_done[turns.rows]))
            rows = rows[~is_within]
        self._split(Turns._make(map(np.concatenate, zip(*found, strict=True))), resolution)
        return self._offers(is_sure, is_blocked)

    def _with_bound_bins_in_ties(self, turns: Turns, befores: Floats) -> Ints:
        """The links' loads break ties. Bins that began empty can change places to suit them."""
        if not self._has_staying.any():
            return turns.rows[:0]
        bins = befores.shape[1]
        is_tied = befores == befores[np.arange(len(befores)), turns.bins][:, None]
        # Only a bound bin and another weigh more than all free ones.
        weights = np.where(self._is_bound, bins, 1).take(turns.rows, axis=0)
        return turns.rows.compress(np.einsum("tb,tb->t", is_tied, weights) > bins)

    def _split(self, turns: Turns, resolution: float) -> None:
        """The bins learn of the rounding."""
        is_split = np.zeros(len(self._flows.rates), bool)
        is_split[turns.flows[turns.is_cut]] = True
        is_piece = is_split[turns.flows]
        self._whole, self._pieces = turns.where(~is_piece), pieces_of(turns.where(is_piece))
        rows, flows, bins, pieces = self._pieces
        rates, bits = self._flows.rates[flows], bits_to_choose(round(1 / resolution))
        self._shares = rounded(pieces / rates[:, None], bits, self._delta / rates / 2)
        cells = rows[:, None] * self._over.shape[1] + bins
        errors = rates[:, None] * self._shares - pieces
        np.add.at(self._over.ravel(), cells.ravel(), errors.ravel())

    def _offers(self, is_sure: Bools, is_blocked: Bools) -> Iterator[Offer]:
        self._bins = bins = np.argsort(~self._is_bound, axis=1, kind="stable")
        own = np.take_along_axis(self._over, bins, axis=1)
        # With nothing staying, the fullest bin goes to the emptiest link.
        own = np.where(self._has_staying[:, None], own, np.sort(own)[:, ::-1])
        bound = np.count_nonzero(self._is_bound, axis=1)
        flags = is_sure.tolist(), is_blocked.tolist(), self._has_staying.tolist(), bound.tolist()
        return zip(*flags, _as_tuples(bins), _as_tuples(own), strict=True)

    def settle(self, is_taken: Bools, taken: list[int], ports: Ints, placed: Placed) -> None:
        """Places the flows of the rows whose offers were taken, with these links for their bins."""
        links = np.zeros(self._over.shape, np.intp)
        links[is_taken] = np.fromiter(taken, np.intp).reshape(-1, len(ports))
        bins, anew = self._bins, ~self._has_staying
        bins[anew] = np.lexsort((links[anew], -self._over[anew]))  # the fullest first
        port_of = np.zeros_like(links)
        np.put_along_axis(port_of, bins, ports[links], axis=1)

        staying = self._staying[1][is_taken[self._staying[0]]]
        whole = self._whole.where(is_taken[self._whole.rows])
        placed.ports[whole.flows] = port_of[whole.rows, whole.bins]
        cut = is_taken[self._pieces.rows].nonzero()[0]
        flows, shares = self._pieces.flows[cut], self._shares[cut]
        cut_ports = port_of[self._pieces.rows[cut, None], self._pieces.bins[cut]]
        in_order = np.concatenate([staying, whole.flows, flows])
        placed.turns[in_order] = np.arange(len(in_order))

        placed.ports[flows] = (cut_ports * (shares == 1)).sum(axis=1)  # rounding may rejoin a flow
        is_piece = (shares > 0) & (shares < 1)
        pieces = zip(cut_ports[is_piece].tolist(), shares[is_piece].tolist(), strict=True)
        for flow, count in zip(flows.tolist(), is_piece.sum(axis=1).tolist(), strict=True):
            placed.split[flow] = dict(islice(pieces, count))


def _as_tuples(rows: NDArray[Any]) -> Iterator[tuple[Any, ...]]:
    """One at a time. Thousands of lists at once would set off the garbage collector."""
    return zip(*rows.T.tolist(), strict=True)
