"""Multi-resolution splitting (section 5): shares of a flow, as patterns of header bits."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from flowloom.control.plan import FlowRule, Subflow
from flowloom.control.schedulers.localflow.bins import ROUNDING, Shares, added
from flowloom.topo.paths import UNREACHABLE, Paths

Tier = Literal["first", "last"]
_MOST_KEPT = 4096


def bits_to_choose(choices: int) -> int:
    return max(choices - 1, 0).bit_length()


def lowest_set_bit(step: int) -> int:
    """A count that grows by `step` runs through all values of the n bits from here up once in
    every 2^n steps, since `step` is an odd multiple of this bit. Rules on those bits therefore deal
    out full packets exactly in turn."""
    return (step & -step).bit_length() - 1


def _slots(shares: Shares, most_bits: int, tolerance: float) -> dict[int, int]:
    """Each port's part of 2^n slots, for the least n that keeps every share within `tolerance`."""
    allowed, total = tolerance + ROUNDING, added(shares.values())
    parts = [share / total for share in shares.values()]
    # With fewer slots than the ports that must have some, there is no need to try.
    least = bits_to_choose(sum([share > allowed for share in shares.values()]))
    for depth in range(min(least, most_bits), most_bits + 1):
        slots = _apportion(parts, count := 1 << depth)
        for own, share in zip(slots, shares.values()):  # noqa: B905
            if abs(own / count - share) > allowed:
                break
        else:
            break
    return dict(zip(shares, slots, strict=True))


def _apportion(parts: Sequence[float], seats: int) -> list[int]:
    """By largest remainder."""
    whole = [int(part * seats) for part in parts]
    if left := seats - sum(whole):
        lacking = [own - part * seats for own, part in zip(whole, parts)]  # noqa: B905
        for index in sorted(range(len(parts)), key=lacking.__getitem__)[:left]:
            whole[index] += 1
    return whole


def rounded(shares: Shares, resolution: float, tolerance: float) -> Shares:
    """The roughest shares that rules can give, of those within `tolerance`."""
    slots = _slots(shares, bits_to_choose(round(1 / resolution)), tolerance)
    count = sum(slots.values())
    return {port: own / count for port, own in slots.items() if own}


def patterns(shares: Shares, bits: Sequence[int], tolerance: float) -> list[Subflow]:
    """Disjoint patterns that cover every value, using as few of `bits` as keep each share within
    `tolerance`. The first bit halves the flow, the second halves the halves, and so on."""
    return cutter(tuple(bits)).patterns(rounded(shares, 0.5 ** len(bits), tolerance))[0]


def split_rule(
    shares: Shares, bits: Sequence[int], tolerance: float, by_count: bool
) -> tuple[FlowRule, Shares]:
    """The rule for those patterns, and the shares that it really gives."""
    return cutter(tuple(bits)).rule(rounded(shares, 0.5 ** len(bits), tolerance), by_count)


class Cutter:
    """Cuts flows by one list of bits. Many are cut alike, so it keeps its rules and blocks."""

    def __init__(self, bits: tuple[int, ...]) -> None:
        self._bits, self._slots = bits, 1 << len(bits)
        self._blocks = functools.lru_cache(_MOST_KEPT)(self._find_blocks)
        self._rule = functools.lru_cache(_MOST_KEPT)(self._find_rule)
        self._subflow = functools.lru_cache(_MOST_KEPT)(self._find_subflow)

    def rule(self, shares: Shares, by_count: bool) -> tuple[FlowRule, Shares]:
        """With the shares that it really gives. The first pattern's port needs no subflows."""
        return self._rule(by_count, *shares, *shares.values())

    def _find_rule(self, by_count: bool, *flat: Any) -> tuple[FlowRule, Shares]:
        """From the ports and then their shares, which make a quicker key than pairs do."""
        subflows, real = self.patterns(dict(zip(flat, flat[len(flat) // 2 :], strict=False)))
        main = subflows[0][2]
        return FlowRule(main, tuple([one for one in subflows if one[2] != main]), by_count), real

    def patterns(self, shares: Shares) -> tuple[list[Subflow], Shares]:
        """Handing out the larger blocks first keeps every block aligned, and so one pattern."""
        blocks: list[tuple[int, int, int, float]] = []
        for port, share in shares.items():
            blocks += self._blocks(port, share)
        blocks.sort()
        subflows, real, subflow, end = [], {}, self._subflow, self._slots
        for _, port, size, real[port] in blocks:
            subflows.append(subflow(end // size, port))
            end += size
        if end == 2 * self._slots:
            return subflows, real
        return self.patterns(rounded(shares, 1 / self._slots, 0.0))  # they were not whole slots

    def _find_blocks(self, port: int, share: float) -> list[tuple[int, int, int, float]]:
        """Each one's depth, port and slots, and the share that they come to together."""
        slots, depths = int(share * self._slots), range(len(self._bits) + 1)
        sizes = ((depth, self._slots >> depth) for depth in depths)
        return [(depth, port, size, slots / self._slots) for depth, size in sizes if slots & size]

    def _find_subflow(self, block: int, port: int) -> Subflow:
        """Block 1 is the whole flow, and block n halves into 2n and 2n + 1."""
        used = self._bits[: block.bit_length() - 1]
        value = sum((block >> n & 1) << bit for n, bit in enumerate(reversed(used)))
        return Subflow(value, sum(1 << bit for bit in used), port)


cutter = functools.lru_cache(maxsize=256)(Cutter)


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


def most_parts(paths: Paths) -> int:
    """Into how many parts even splits cut a flow across the fabric, up to a power of two."""
    return 1 << _most_splitting(paths, next(iter(paths.fabric.racks))).bits


@functools.lru_cache(maxsize=1)
def widest_inexact_choice(paths: Paths) -> int:
    """The most next hops that a switch has across the fabric, of the numbers that are no power of
    two and so fit no bits. 0 if there is none."""
    rack = next(iter(paths.fabric.racks))
    counts = (len(paths.next_hops(switch, rack)) for switch in paths.fabric.switches)
    return max((count for count in counts if count.bit_count() > 1), default=0)


def sequence_bits(
    paths: Paths, switch: str, rack: str, lowest: int, precision: int, finest: Tier = "last"
) -> list[int]:
    """The sequence-number bits that this switch may split on, which no other on the way uses.

    The bits for even splits come lowest, tier above tier, and those that refine uneven splits are
    dealt out above them all. `finest` is the tier with the lowest bits, and so the smallest
    flowlets: the last in section 5.1.
    """
    alike = _first_wired_alike(paths).get(rack, rack)
    rack = rack if switch in (rack, alike) else alike
    return list(_sequence_bits(paths, switch, rack, lowest, precision, finest))


@functools.lru_cache(maxsize=4)
def _first_wired_alike(paths: Paths) -> Mapping[str, str]:
    """By rack. From any other switch, the ways to the two differ only in their last hop."""
    fabric, first, found = paths.fabric, dict[tuple[object, ...], str](), {}
    for rack in fabric.racks:
        peers = sorted(port.peer for port in fabric.fabric_ports(rack).values())
        found[rack] = first.setdefault((rack in fabric.nics, *peers), rack)
    return found


@functools.lru_cache(maxsize=4096)
def _sequence_bits(
    paths: Paths, switch: str, rack: str, lowest: int, precision: int, finest: Tier
) -> list[int]:
    below = _splitting_below(paths, rack)
    all_bits, all_tiers = map(max, below[switch], _most_splitting(paths, rack))
    own = bits_to_choose(len(paths.next_hops(switch, rack)))
    start = below[switch].bits - own if finest == "last" else all_bits - below[switch].bits
    even = range(start, start + own)
    refining = (all_bits + below[switch].tiers - 1 + all_tiers * n for n in range(precision))
    return [lowest + bit for bit in (*even, *refining) if lowest + bit < 32]
