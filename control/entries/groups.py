"""Port groups and weighted groups: how ports share the virtual ports and the hash buckets."""

import functools
import hashlib
import itertools
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.control.dataplane import BUCKETS, GROUPS, ROW_LENGTH, VIRTUAL_PORTS
from flowloom.control.entries.tables import Action, Tables

NO_GROUP = 255
_PLACES = np.arange(VIRTUAL_PORTS)


def in_turn(ports: Sequence[int]) -> bytes:
    """For a group whose members are all allowed. Counting through it is a round robin."""
    return (bytes(ports) * -(-VIRTUAL_PORTS // len(ports)))[:VIRTUAL_PORTS]


def shuffled(ports: Sequence[int], seed: str) -> bytes:
    """For a group with barred members. Tofino probes a virtual port's neighbours, so in a regular
    order one neighbour of a barred port would inherit all of its flows."""
    ranks = np.frombuffer(hashlib.shake_128(seed.encode()).digest(4 * VIRTUAL_PORTS), "<u4")
    # With its place in its low bits no rank is tied, and a plain sort does for a stable one.
    order = np.sort(ranks.astype(np.int64) * VIRTUAL_PORTS + _PLACES) % VIRTUAL_PORTS
    return bytes(np.frombuffer(in_turn(ports), np.uint8)[order])


def whole_group_tables(groups: Mapping[int, bytes], tables: Container[str]) -> Tables:
    """Each group as one entry, for a program whose `tables` have a place for that."""
    if "virtual_ports" not in tables:
        return {}
    return {"virtual_ports": {((group,), 0): _loading(ports) for group, ports in groups.items()}}


@functools.lru_cache(maxsize=1024)
def _loading(ports: bytes) -> Action:
    rows = (ports[first : first + ROW_LENGTH] for first in range(0, VIRTUAL_PORTS, ROW_LENGTH))
    return "load_group", tuple(int.from_bytes(row, "little") for row in rows)


def count_by_row(marks: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """For up to 255 columns, and far quicker than `sum`."""
    return np.asarray(np.einsum("ij->i", marks.view(np.uint8)))


def _keys(members: NDArray[np.bool_]) -> NDArray[Any]:
    """For each row, a value that only equal rows share. Whole words sort far quicker than bytes."""
    words = -(-members.shape[1] // 64) or 1
    padded = np.zeros((len(members), 64 * words), bool)
    padded[:, : members.shape[1]] = members
    return np.packbits(padded).view(np.uint64 if words == 1 else f"V{8 * words}")


def count_port_sets(members: NDArray[np.bool_]) -> int:
    """The groups that `share_groups` would make if there were no limit."""
    keys = np.sort(_keys(members)[count_by_row(members) > 1])
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + bool(len(keys))


def share_groups(
    ports: Iterable[int], members: NDArray[np.bool_]
) -> tuple[dict[int, tuple[int, ...]], NDArray[np.uint8]]:
    """Numbers the distinct port sets, and gives each rack its number.

    `members` has a row per rack and a column per port. A rack with no choice gets NO_GROUP. Where
    sets outnumber the groups, the rarest share the last group, which has all their ports.
    """
    numbers = np.full(len(members), NO_GROUP, np.uint8)
    choosing = np.flatnonzero(count_by_row(members) > 1)
    if not len(choosing):
        return {}, numbers
    _, first, kind, uses = np.unique(_keys(members)[choosing], True, True, True)
    by_use = np.lexsort((first, -uses))
    numbers[choosing] = np.minimum(np.argsort(by_use), GROUPS - 1)[kind]
    sets = members[choosing[first[by_use]]]
    if len(sets) > GROUPS:
        sets[GROUPS - 1] = sets[GROUPS - 1 :].any(axis=0)
    listed = list(ports)
    rows = enumerate(sets[:GROUPS].tolist())
    return {group: tuple(itertools.compress(listed, row)) for group, row in rows}, numbers


class ByRack(Mapping[str, int]):
    """An array's values that are not blank, as a plan holds them. A dict of thousands of racks
    would cost more than the step that makes it."""

    def __init__(self, index: Mapping[str, int], array: NDArray[np.uint8], blank: int) -> None:
        self._index, self.array, self._blank = index, array, blank
        self._count = int(np.count_nonzero(array != blank))

    def __getitem__(self, rack: str) -> int:
        if (value := self.array.item(self._index[rack])) == self._blank:
            raise KeyError(rack)
        return int(value)

    def __iter__(self) -> Iterator[str]:
        return itertools.compress(self._index, (self.array != self._blank).tolist())

    def __len__(self) -> int:
        return self._count


def in_rack_order(
    values: Mapping[str, int], index: Mapping[str, int], blank: int
) -> NDArray[np.uint8]:
    """It may be the mapping's own array."""
    if type(values) is ByRack:
        return values.array
    array = np.full(len(index), blank, np.uint8)
    array[list(map(index.__getitem__, values))] = list(values.values())
    return array


def apportion(weights: Mapping[int, float], seats: int) -> dict[int, int]:
    """Whole shares of `seats`, by largest remainder."""
    total = sum(weights.values())
    quotas = {port: weight / total * seats for port, weight in weights.items()}
    shares = {port: int(quota) for port, quota in quotas.items()}
    by_remainder = sorted(quotas, key=lambda port: shares[port] - quotas[port])
    for port in by_remainder[: seats - sum(shares.values())]:
        shares[port] += 1
    return shares


def bucket_ranges(weights: Mapping[int, float]) -> dict[int, tuple[int, int]]:
    """The lowest and highest hash bucket of each port that gets any."""
    ranges, first = {}, 0
    for port, buckets in sorted(apportion(weights, BUCKETS).items()):
        if buckets:
            ranges[port] = (first, first + buckets - 1)
            first += buckets
    return ranges
