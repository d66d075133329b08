"""Port groups and weighted groups: how ports share the virtual ports and the hash buckets."""

import itertools
import random
from collections import Counter
from collections.abc import Mapping, Sequence

from flowloom.control.dataplane import GROUPS, VIRTUAL_PORTS


def in_turn(ports: Sequence[int]) -> bytes:
    """For a group whose members are all allowed. Counting through it is a round robin."""
    return bytes(itertools.islice(itertools.cycle(ports), VIRTUAL_PORTS))


def shuffled(ports: Sequence[int], seed: str) -> bytes:
    """For a group with barred members. In a regular order, one neighbour of a barred port would
    inherit all of its probes."""
    return bytes(random.Random(seed).sample(in_turn(ports), VIRTUAL_PORTS))


def share_groups(
    members: Mapping[str, tuple[int, ...]],
) -> tuple[dict[int, tuple[int, ...]], dict[str, int]]:
    """Numbers the distinct port sets, and gives each rack its number.

    Where sets outnumber the groups, the rarest share the last group, which has all their ports.
    """
    by_use = [ports for ports, _ in Counter(members.values()).most_common()]
    numbers = {ports: min(number, GROUPS - 1) for number, ports in enumerate(by_use)}
    groups = dict(enumerate(by_use[:GROUPS]))
    if len(by_use) > GROUPS:
        groups[GROUPS - 1] = tuple(sorted(set(itertools.chain(*by_use[GROUPS - 1 :]))))
    return groups, {rack: numbers[ports] for rack, ports in members.items()}


def apportion(weights: Mapping[int, float], seats: int) -> dict[int, int]:
    """Whole shares of `seats`, by largest remainder."""
    total = sum(weights.values())
    quotas = {port: weight / total * seats for port, weight in weights.items()}
    shares = {port: int(quota) for port, quota in quotas.items()}
    by_remainder = sorted(quotas, key=lambda port: shares[port] - quotas[port])
    for port in by_remainder[: seats - sum(shares.values())]:
        shares[port] += 1
    return shares
