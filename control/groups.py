"""Port groups and weighted groups: how ports share the virtual ports and the hash buckets."""

import itertools
import random
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from flowloom.control.dataplane import GROUPS, VIRTUAL_PORTS

NO_GROUP = 255


def in_turn(ports: Sequence[int]) -> bytes:
    """For a group whose members are all allowed. Counting through it is a round robin."""
    return (bytes(ports) * -(-VIRTUAL_PORTS // len(ports)))[:VIRTUAL_PORTS]


def shuffled(ports: Sequence[int], seed: str) -> bytes:
    """For a group with barred members. In a regular order, one neighbour of a barred port would
    inherit all of its probes."""
    return bytes(random.Random(seed).sample(in_turn(ports), VIRTUAL_PORTS))


def share_groups(
    ports: Iterable[int], members: NDArray[np.bool_]
) -> tuple[dict[int, tuple[int, ...]], NDArray[np.uint8]]:
    """Numbers the distinct port sets, and gives each rack its number.

    `members` has a row per rack and a column per port. A rack with no choice gets NO_GROUP. Where
    sets outnumber the groups, the rarest share the last group, which has all their ports.
    """
    numbers = np.full(len(members), NO_GROUP, np.uint8)
    choosing = np.flatnonzero(members.sum(axis=1) > 1)
    if not len(choosing):
        return {}, numbers
    packed = np.ascontiguousarray(np.packbits(members[choosing], axis=1))
    _, first, kind, uses = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True, True)
    by_use = np.lexsort((first, -uses))
    numbers[choosing] = np.minimum(np.argsort(by_use), GROUPS - 1)[kind]
    sets = members[choosing[first[by_use]]]
    if len(sets) > GROUPS:
        sets[GROUPS - 1] = sets[GROUPS - 1 :].any(axis=0)
    listed = list(ports)
    rows = enumerate(sets[:GROUPS].tolist())
    return {group: tuple(itertools.compress(listed, row)) for group, row in rows}, numbers


def by_rack(racks: Iterable[str], values: NDArray[np.uint8], blank: int) -> dict[str, int]:
    """The values that are not blank, as a plan holds them."""
    given = values != blank
    return dict(zip(itertools.compress(racks, given.tolist()), values[given].tolist(), strict=True))


def apportion(weights: Mapping[int, float], seats: int) -> dict[int, int]:
    """Whole shares of `seats`, by largest remainder."""
    total = sum(weights.values())
    quotas = {port: weight / total * seats for port, weight in weights.items()}
    shares = {port: int(quota) for port, quota in quotas.items()}
    by_remainder = sorted(quotas, key=lambda port: shares[port] - quotas[port])
    for port in by_remainder[: seats - sum(shares.values())]:
        shares[port] += 1
    return shares
