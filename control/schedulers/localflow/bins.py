"""BINPACK, lines 12 to 26 of Algorithm 1, with a heap of bins. plain.py has it as printed."""

import bisect
import functools
import heapq
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from flowloom.control.dataplane import PORTS

Key = TypeVar("Key", bound=Hashable)
Policy = Literal["decreasing", "increasing", "arrival"]
Shares = Mapping[int, float]  # by port, the part of a flow that goes there
Item = tuple[float, bool]  # a flow's rate, and whether it can be split
ROUNDING = 1e-9
WHOLE: tuple[Shares, ...] = tuple({port: 1.0} for port in range(PORTS + 1))  # by port
_FIRST = operator.itemgetter(0)
SIGNS = {"decreasing": 1, "increasing": -1, "arrival": 0}


@dataclass(slots=True)
class Bins(Generic[Key]):
    whole: dict[Key, int]  # each unsplit flow's bin
    pieces: dict[Key, dict[int, float]]  # each split flow's rate, by bin
    over: list[float]  # what each bin holds, less its size


def added(values: Iterable[float]) -> float:
    """From left to right, as arrays can add them too. From Python 3.12, `sum` rounds otherwise."""
    return functools.reduce(operator.add, values, 0.0)


def binpack(
    flows: Mapping[Key, Item],
    sizes: Sequence[float],
    policy: Policy,
    delta: float,
    slack: float,
    staying: Mapping[Key, int],
    ties: Sequence[float],
) -> Bins[Key]:
    """No flow of `delta` or less is split, nor one that overfills a bin by `slack` or less.

    The `staying` flows are in their bins already. Of two bins with the same room, the one that is
    lower in `ties` is filled first.
    """
    over = [-size for size in sizes]
    for key, index in staying.items():
        over[index] += flows[key][0]
    heap = sorted(zip(over, ties, range(len(over)), strict=True))
    sign, slack = SIGNS[policy], slack + ROUNDING * added(sizes)
    # The next flow is at the end.
    waiting = [(sign * item[0], key, *item) for key, item in flows.items() if key not in staying]
    waiting.reverse()
    waiting.sort(key=_FIRST)
    whole, pieces = dict(staying), dict[Key, dict[int, float]]()
    while waiting:
        _, key, rate, splittable = waiting.pop()
        held, tie, index = heap[0]
        if rate > delta and splittable and held < 0 and rate + held > slack:
            rest, rate = rate + held, -held
            bisect.insort(waiting, (sign * rest, key, rest, True), key=_FIRST)
            pieces.setdefault(key, {})
        if pieces and key in pieces:
            pieces[key][index] = pieces[key].get(index, 0.0) + rate
        else:
            whole[key] = index
        over[index] = held + rate
        heapq.heapreplace(heap, (held + rate, tie, index))
    return Bins(whole, pieces, over)
