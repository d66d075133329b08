"""Measured subflow rates (section 4.2): finding that a split is skewed, and mending it.

Rules assume that the bits they match take every value equally often. A sender whose segments are
1,440 = 32 * 45 bytes never changes bits 3 and 4, so a rule on those gets all of it or none.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.control.plan import FlowRule, Subflow
from flowloom.control.schedulers.localflow.bins import Shares
from flowloom.control.schedulers.localflow.splitting import Cutter

Totals = Mapping[tuple[int, int], int]  # bytes, by a subflow's value and mask
_WHOLE = (0, 0)
_LEAST_SKEW = 0.05  # of a link's share; resent segments alone come to a few hundredths
_SIGMAS = 3
_READING_LAG = 0.25  # of an interval: a real switch's two tables are not read at one moment
_MOST_STEPS_APART = 32  # between two readings of a split that has been found true


class Layout(NamedTuple):
    """How the flows of one kind to one rack are split."""

    bits: tuple[int, ...]  # all that a rule may use, the first of which halves the flow
    by_count: bool
    frame_bytes: int  # of a full frame
    cutter: Cutter  # by those that it uses until it proves skewed


class Split:
    """One flow's rule, and the check that it gives the shares that it is meant to."""

    # The flow's part for each value of the bits, once it has proved uneven.
    _spread: NDArray[np.float64] | None = None
    _since: Totals | None = None
    _steps, _next_reading = 0, 2

    def __init__(self, layout: Layout, shares: Shares, rule: FlowRule) -> None:
        """`rule` gives these shares, if the bits are even."""
        self.layout, self.shares, self.rule = layout, shares, rule

    def _start_checking(self, after: int) -> None:
        self._since, self._steps, self._next_reading = None, 0, after + 1

    def is_due(self) -> bool:
        """Whether the next step should read its subflows."""
        return self._steps + 1 >= self._next_reading and bool(self.rule.subflows)

    def aim_at(self, shares: Shares, rule: FlowRule) -> None:
        if shares != self.shares:
            self.rule = rule if self._spread is None else self._cut(shares, self._spread) or rule
            self._start_checking(after=1)
        self.shares = shares

    def observe(self, totals: Totals | None) -> None:
        """Called at each step, with the counters if they were read."""
        self._steps += 1
        if not totals or any(subflow[:2] not in totals for subflow in self.rule.subflows):
            return
        since, steps = self._since, self._steps
        if since and min(totals[key] - since[key] for key in totals.keys() & since.keys()) >= 0:
            sent = {key: totals[key] - since[key] for key in totals.keys() & since.keys()}
            if self._is_skewed(sent, steps):
                self.rule = self._cut(self.shares, self._learn(sent)) or self.rule
                self._start_checking(after=0)
                return
            if steps < _MOST_STEPS_APART:
                self._next_reading = min(4 * steps, _MOST_STEPS_APART)
                return
        self._since, self._steps = totals, 0
        self._next_reading = _MOST_STEPS_APART if since else 1

    def _is_skewed(self, sent: Totals, steps: int) -> bool:
        """Whether a link got more than chance, or the runs that the rules make, can explain."""
        if not (whole := sent[_WHOLE]):
            return False
        got = dict.fromkeys(self.shares, 0.0)
        for value, mask, port in self.rule.subflows:
            got[port] += sent[value, mask] / whole
        got[self.rule.port or 0] = 1 - sum(got.values())
        per_count = max(1.0, self.layout.frame_bytes / 2 ** min(self.layout.bits))
        runs = sum(2 ** (mask.bit_length() - mask.bit_count()) for _, mask, _ in self.rule.subflows)
        return any(
            got[port] - share
            > share * (_LEAST_SKEW + _READING_LAG / steps)
            + _SIGMAS * math.sqrt(share * (1 - share) * self.layout.frame_bytes / whole)
            + runs * per_count / whole
            for port, share in self.shares.items()
        )

    def _learn(self, sent: Totals) -> NDArray[np.float64]:
        """Scales the spread, within each subflow and within the rest, to what was counted."""
        size = 1 << len(self.layout.bits)
        spread = np.ones(size) if self._spread is None else self._spread
        counted = [sent[subflow[:2]] for subflow in self.rule.subflows]
        region = np.zeros(size, np.intp)
        for number, (value, mask, _) in enumerate(self.rule.subflows, 1):
            first = sum(size >> n for n, bit in enumerate(self.layout.bits, 1) if value >> bit & 1)
            region[first : first + (size >> mask.bit_count())] = number
        parts = np.array([max(sent[_WHOLE] - sum(counted), 0), *counted], float)
        spread = spread + 1e-12  # a region that was thought empty may fill
        spread *= (parts / parts.sum() / np.bincount(region, spread))[region]
        self._spread = spread
        return spread

    def _cut(self, shares: Shares, spread: NDArray[np.float64]) -> FlowRule | None:
        """Gives each link a range of values that holds its share, with as few bits as will do.
        None if all would go to one link."""
        ports = sorted(shares)
        wanted = np.cumsum([0.0, *(shares[port] for port in ports)])
        below = np.append(0.0, np.cumsum(spread))
        for depth in range(len(self.layout.bits) + 1):
            marks = below[:: len(spread) >> depth]
            ends = np.abs(marks - wanted[:, None]).argmin(axis=1)
            ends[0], ends[-1] = 0, 1 << depth
            if np.abs(marks[ends] - wanted).max() <= _LEAST_SKEW / 4 * min(shares.values()):
                break
        ranges = zip(ports, ends.tolist(), ends[1:].tolist(), strict=False)
        parts = [one for range_ in ranges for one in _covering(self.layout.bits[:depth], *range_)]
        main = max(ports, key=[subflow.port for subflow in parts].count)
        others = tuple(subflow for subflow in parts if subflow.port != main)
        return FlowRule(main, others, self.layout.by_count) if others else None


def _covering(bits: Sequence[int], port: int, first: int, end: int) -> Iterator[Subflow]:
    """The fewest patterns for a range of values, with the first bit the most significant."""
    while first < end:
        fitting = 1 << (end - first).bit_length() - 1
        block = min(first & -first or fitting, fitting)
        used = list(enumerate(bits, 1))[: len(bits) + 1 - block.bit_length()]
        value = sum((first >> len(bits) - n & 1) << bit for n, bit in used)
        yield Subflow(value, sum(1 << bit for _, bit in used), port)
        first += block
