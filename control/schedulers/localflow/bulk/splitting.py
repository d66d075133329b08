"""SPLIT for many flows at once: from their pieces to the shares that rules can give."""

from typing import NamedTuple

import numpy as np

from flowloom.control.schedulers.localflow.bins import ROUNDING
from flowloom.control.schedulers.localflow.bulk.bins import Turns
from flowloom.control.schedulers.localflow.bulk.flows import Floats, Ints, added, by_label, ranges


class Pieces(NamedTuple):
    """A row for each split flow, and a column for each of its bins, both in the order of turns."""

    rows: Ints  # of the destinations
    flows: Ints
    bins: Ints
    rates: Floats  # 0 beyond its last piece


def pieces_of(turns: Turns) -> Pieces:
    """From all the turns of the flows that were cut."""
    order, counts = by_label(turns.flows)
    firsts, each = order[np.cumsum(counts) - counts], np.arange(len(counts))
    cells = np.repeat(each, counts), ranges(np.zeros_like(counts), counts)
    bins = np.zeros((len(counts), counts.max(initial=1)), np.intp)
    rates = np.zeros(bins.shape)
    bins[cells], rates[cells] = turns.bins[order], turns.rates[order]
    # A flow's last piece may return to a bin that it has filled.
    earlier = (bins == bins[each, counts - 1][:, None]).argmax(axis=1)
    last = rates[each, counts - 1]
    rates[each, counts - 1] = 0
    rates[each, earlier] += last
    return Pieces(turns.rows[firsts], turns.flows[firsts], bins, rates)


def rounded(shares: Floats, most_bits: int, tolerances: Floats) -> Floats:
    """For each row, the roughest shares that rules can give, of those within its tolerance."""
    found, rows = np.zeros_like(shares), np.arange(len(shares))
    parts, allowed = shares / added(shares)[:, None], tolerances[:, None] + ROUNDING
    for depth in range(most_bits + 1):
        found[rows] = rough = _apportion(parts, 1 << depth) / (1 << depth)
        left = np.flatnonzero((np.abs(rough - shares) > allowed).any(axis=1))
        rows = rows[left]
        shares, parts, allowed = (one.take(left, axis=0) for one in (shares, parts, allowed))
    return found


def _apportion(parts: Floats, seats: int) -> Floats:
    """Each row's whole shares of `seats`, by largest remainder."""
    whole = np.floor(quotas := parts * seats)
    by_remainder = np.argsort(whole - quotas, axis=1, kind="stable")
    by_remainder += np.arange(0, parts.size, parts.shape[1])[:, None]
    gets_one = np.arange(parts.shape[1]) < seats - whole.sum(axis=1, keepdims=True)
    whole.ravel()[by_remainder[gets_one]] += 1
    return whole
