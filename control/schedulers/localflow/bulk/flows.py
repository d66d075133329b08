"""Lines 2 to 5 as arrays: a switch's flows, destination by destination."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.control.dataplane import FlowKey
from flowloom.control.plan import PINNED, FlowRule
from flowloom.control.schedulers.localflow.placement import Placement

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
NO_PORT = 0  # of a flow that is split, or has no place


@dataclass(frozen=True, slots=True)
class Flows:
    """Each destination's flows stand together."""

    counts: Ints  # by destination; the rest are by flow
    keys: NDArray[Any]
    rates: Floats
    splits: Bools  # whether it can be split
    ports: Ints  # that it was pinned to

    @property
    def starts(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    def of(self, destinations: Sequence[int] | Ints) -> "Flows":
        counts = self.counts[destinations]
        own = ranges(self.starts[destinations], counts)
        return Flows(counts, self.keys[own], self.rates[own], self.splits[own], self.ports[own])


def read_flows(
    rates: Mapping[FlowKey, float],
    acks: Set[FlowKey],
    previous: Placement,
    may_split: bool,
    target_of: Callable[[int], int] | None,
) -> tuple[Flows, list[int]]:
    """With an address of each destination. Addresses with one `target_of` are one destination."""
    keys = list(rates)
    rate = np.fromiter(rates.values(), float, len(keys))
    addresses = _column(keys, FlowKey._fields.index("dst"))
    splits = (_column(keys, FlowKey._fields.index("dst_port")) != 0) & may_split
    ports = np.full(len(keys), NO_PORT)
    if previous.pinned:
        rules = map(previous.pinned.get, keys, repeat(PINNED[NO_PORT]))
        ports = _column(rules, FlowRule._fields.index("port"))
    is_packed = (rate != 0) | (ports != NO_PORT)
    idle = np.flatnonzero(~is_packed)
    is_packed[idle] = [keys[flow] in previous.split for flow in idle.tolist()]
    are_acks = np.fromiter(map(acks.__contains__, keys), bool) if acks else np.zeros_like(splits)
    order = np.flatnonzero(is_packed)
    grouped, counts = by_label((2 * addresses + are_acks)[order])
    order = order[grouped]
    if target_of:
        targets = np.zeros_like(addresses)
        firsts = addresses[order[np.cumsum(counts) - counts]].tolist()
        targets[order] = np.repeat(list(map(target_of, firsts)), counts)
        grouped, counts = by_label((2 * targets + are_acks)[order])
        order = order[grouped]
    flows = Flows(
        counts, np.fromiter(keys, object)[order], rate[order], splits[order], ports[order]
    )
    return flows, addresses[order[flows.starts]].tolist()


def ranges(starts: Ints, counts: Ints) -> Ints:
    """One range after another."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def added(rows: Floats) -> Floats:
    """Each row from left to right, which `sum` does not keep to."""
    total = np.zeros(len(rows))
    for column in rows.T:
        total += column
    return total


def _column(rows: Iterable[tuple[Any, ...]], index: int) -> Ints:
    return np.fromiter(map(itemgetter(index), rows), np.intp)


def by_label(labels: Ints) -> tuple[Ints, Ints]:
    """The indices label by label, all in the order of first appearance, and each label's count."""
    bits = len(labels).bit_length()
    ordered = np.sort(labels << bits | np.arange(len(labels)))  # quicker than a stable sort
    positions = ordered & (1 << bits) - 1
    starts = np.flatnonzero(np.diff(ordered >> bits, prepend=-1))
    by_first = np.argsort(positions[starts])
    counts = np.diff(starts, append=len(labels))[by_first]
    return positions[ranges(starts[by_first], counts)], counts
