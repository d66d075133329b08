"""Counters and rates that stay in arrays, for fabrics that have millions of them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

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
