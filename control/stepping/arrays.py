"""Counters and rates that stay in arrays, for fabrics that have millions of them."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Key = TypeVar("_Key")


@functools.cache
def group_cell(group: int, port: int) -> tuple[int, int]:
    """The key of a group's counter for a port, made once for all switches."""
    return group, port


class Column(Mapping[_Key, Any]):
    """A mapping whose `order` of keys is one object from reading to reading."""

    def __init__(self, order: Sequence[_Key], array: NDArray[np.float64]) -> None:
        self.order, self.array = order, array
        self._values: dict[_Key, float] | None = None

    def __getitem__(self, key: _Key) -> float:
        if self._values is None:
            self._values = dict(zip(self.order, self.array.tolist(), strict=True))
        return self._values[key]

    def __iter__(self) -> Iterator[_Key]:
        return iter(self.order)

    def __len__(self) -> int:
        return len(self.order)


class Gatherer(Generic[_Key]):
    """Lays the values of any mapping out as an array, with 0 for the keys that it lacks."""

    def __init__(self, keys: Sequence[_Key]) -> None:
        self._keys = keys
        self._order: Sequence[_Key] | None = None

    def __call__(self, values: Mapping[_Key, float]) -> NDArray[np.float64]:
        if type(values) is not Column or not values.order:
            return np.array([values.get(key, 0.0) for key in self._keys], float)
        if values.order is not self._order:
            self._order, place = values.order, {key: n for n, key in enumerate(values.order)}
            self._places = np.array([place.get(key, 0) for key in self._keys], np.intp)
            self._is_there = np.array([key in place for key in self._keys])
        return np.asarray(values.array.take(self._places) * self._is_there)


class Layout:
    """The keys of several switches' columns, whose values lie end to end in one array."""

    def __init__(self, orders: Sequence[Sequence[Any]]) -> None:
        self.orders = orders
        self.starts = [0, *itertools.accumulate(map(len, orders))]
        self.size = self.starts[-1]

    def part(self, row: int) -> slice:
        return slice(self.starts[row], self.starts[row + 1])

    def by_row(self, values: ArrayLike) -> NDArray[Any]:
        """Gives every key its row's value."""
        return np.repeat(values, np.diff(self.starts))

    def places(self, row: int, keys: Iterable[Any]) -> list[int]:
        place = dict(zip(self.orders[row], itertools.count(self.starts[row])))
        return [place[key] for key in keys]

    def extending(self, shorter: "Layout", values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values of a layout whose every row begins one of ours, with 0 for the new keys."""
        shifts = shorter.by_row(np.subtract(self.starts, shorter.starts)[:-1])
        extended = np.zeros(self.size)
        extended[np.arange(shorter.size) + shifts] = values
        return extended


class Rates(NamedTuple):
    """Bits per second between two readings of bytes. Only those asked for are worked out."""

    layout: Layout
    before: NDArray[np.float64]
    now: NDArray[np.float64]
    span: float

    def take(self, places: NDArray[np.intp]) -> NDArray[np.float64]:
        return np.asarray((self.now - self.before).take(places) * (8 / self.span))

    def row(self, row: int) -> NDArray[np.float64]:
        own = self.layout.part(row)
        return (self.now[own] - self.before[own]) * (8 / self.span)

    def column(self, row: int) -> Column[Any]:
        return Column(self.layout.orders[row], self.row(row))


def mean_rates(intervals: Sequence[Rates], row: int) -> Column[Any]:
    """Of one switch, whose keys are the same in all of them."""
    total = functools.reduce(np.add, [rates.row(row) for rates in intervals])
    return Column(intervals[0].layout.orders[row], total / len(intervals))
