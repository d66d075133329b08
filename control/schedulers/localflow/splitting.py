"""Multi-resolution splitting (section 5): shares of a flow, as patterns of header bits."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flowloom.control.groups import apportion
from flowloom.control.plan import Subflow
from flowloom.control.schedulers.localflow.packing import Shares
from flowloom.topo.paths import UNREACHABLE, Paths


def bits_to_choose(choices: int) -> int:
    return max(choices - 1, 0).bit_length()


def patterns(shares: Shares, bits: Sequence[int], tolerance: float) -> list[Subflow]:
    """Disjoint patterns that cover every value, using as few of `bits` as keep each share within
    `tolerance`. The first bit halves the flow, the second halves the halves, and so on."""
    for depth in range(len(bits) + 1):
        slots = apportion(shares, 1 << depth)
        if all(abs(slots[port] / (1 << depth) - shares[port]) <= tolerance for port in shares):
            break
    result, taken = [], 0
    # Handing out the larger blocks first keeps every block aligned, and so one pattern.
    for length in range(depth + 1):
        for port in sorted(slots):
            if slots[port] >> depth - length & 1:
                chosen = [bits[n] for n in range(length) if taken >> depth - 1 - n & 1]
                mask = sum(1 << bit for bit in bits[:length])
                result.append(Subflow(sum(1 << bit for bit in chosen), mask, port))
                taken += 1 << depth - length
    return result


def shares_of(subflows: Sequence[Subflow]) -> dict[int, float]:
    shares: dict[int, float] = {}
    for _, mask, port in subflows:
        shares[port] = shares.get(port, 0.0) + 0.5 ** mask.bit_count()
    return shares


class _Downstream(NamedTuple):
    """On the longest way from a switch to a rack, the switch included."""

    bits: int  # that even splits use
    tiers: int  # that offer a choice


@functools.lru_cache(maxsize=4096)
def _splitting_below(paths: Paths, rack: str) -> Mapping[str, _Downstream]:
    fabric, below = paths.fabric, dict[str, _Downstream]()
    for switch in sorted(fabric.switches, key=lambda switch: paths.distance(switch, rack)):
        if paths.distance(switch, rack) == UNREACHABLE:
            break
        onward = [below[fabric.ports[switch][hop].peer] for hop in paths.next_hops(switch, rack)]
        below[switch] = _Downstream(
            bits_to_choose(len(onward)) + max((after.bits for after in onward), default=0),
            (len(onward) > 1) + max((after.tiers for after in onward), default=0),
        )
    return below


@functools.lru_cache(maxsize=4096)
def _most_splitting(paths: Paths, rack: str) -> _Downstream:
    below = _splitting_below(paths, rack)
    sources = [below[source] for source in paths.fabric.racks if source in below]
    return _Downstream(*map(max, zip(*sources, strict=True)))


def sequence_bits(paths: Paths, switch: str, rack: str, lowest: int, precision: int) -> list[int]:
    """The sequence-number bits that this switch may split on, which no other on the way uses.

    The last tier has the smallest flowlets (section 5.1). The bits for even splits come lowest,
    tier above tier, and those that refine uneven splits are dealt out above them all.
    """
    below = _splitting_below(paths, rack)
    all_bits, all_tiers = map(max, below[switch], _most_splitting(paths, rack))
    own = bits_to_choose(len(paths.next_hops(switch, rack)))
    even = range(below[switch].bits - own, below[switch].bits)
    refining = (all_bits + below[switch].tiers - 1 + all_tiers * n for n in range(precision))
    return [lowest + bit for bit in (*even, *refining) if lowest + bit < 32]
