"""Traffic patterns: what they share, and those whose flows all start together."""

import itertools
import random
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, TypeVar

from pydantic import Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.units import LinkRate, RateOrShare, Share, Size, Time
from flowloom.topo.fabric import Fabric, Host
from flowloom.topo.paths import Paths
from flowloom.traffic.flow import HEADER_BYTES, MAX_FLOWS, Flow, Transport

_Item = TypeVar("_Item")
Pair = tuple[Host, Host]
Count = Annotated[int, Field(ge=1, le=MAX_FLOWS)]
_LINE_RATE = LinkRate(1.0, is_share=True)


def select_hosts(fabric: Fabric, text: str | None) -> list[Host]:
    """Reads `h3`, `h0..h3` or a switch's name, or several joined by `/`. None is every host."""
    if text is None:
        return list(fabric.hosts)
    chosen: list[Host] = []
    for part in text.split("/"):
        if part in fabric.leaves:
            chosen += fabric.leaves[part]
            continue
        first, _, last = part.partition("..")
        ends = sorted(fabric.hosts.index(fabric.find_host(name)) for name in (first, last or first))
        chosen += fabric.hosts[ends[0] : ends[1] + 1]
    return list(dict.fromkeys(chosen))


def another(hosts: Sequence[Host], sender: Host, rng: random.Random) -> Host:
    if len(hosts) == 1 and hosts[0] == sender:
        raise BadInputError(f"{sender.name} would have to send to itself; name other hosts")
    while (receiver := rng.choice(hosts)) == sender:
        pass
    return receiver


def _share_of(items: Sequence[_Item], share: float, rng: random.Random) -> list[_Item]:
    return rng.sample(items, max(1, round(share * len(items))))


def refuse_if_huge(flows: float) -> None:
    if flows > MAX_FLOWS:
        raise BadInputError(
            f"the traffic would have about {flows:,.0f} flows; keep it within {MAX_FLOWS:,} "
            "with fewer hosts, larger flows or a shorter run"
        )


class Pattern(Parameters):
    start: Time = 0.0
    protocol: Transport = "tcp"
    rate: RateOrShare | None = None  # of each UDP flow; by default its sender's link rate

    @model_validator(mode="after")
    def _rate_is_for_udp(self) -> "Pattern":
        if self.rate is not None and self.protocol != "udp":
            raise ValueError("TCP finds its own rate; add protocol=udp or leave out rate")
        return self

    @abstractmethod
    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]: ...

    @property
    def never_ends(self) -> bool:
        return True

    def mean_flow_bytes(self) -> float | None:
        return None

    def header_bytes(self, fabric: Fabric) -> int:
        return HEADER_BYTES["udp"] if self.protocol == "udp" else fabric.header_bytes

    def flow(self, fabric: Fabric, pair: Pair, size: int | None, start: float) -> Flow:
        src, dst = pair[0].name, pair[1].name
        if self.protocol == "tcp":
            return Flow(src, dst, size, start)
        rate = (self.rate or _LINE_RATE).of(fabric.access_rate(src))
        return Flow(src, dst, size, start, "udp", rate)


class FixedPairs(Pattern):
    """Flows of one size that all start together."""

    bytes: Size | None = None  # by default, a flow sends until the run ends
    repeat: Count = 1  # flows per pair
    active: Annotated[Share, Field(gt=0)] = 1.0  # of the pairs, drawn at random
    active_racks: Annotated[Share, Field(gt=0)] = 1.0  # of the racks, those that send
    active_hosts: Annotated[Share, Field(gt=0)] = 1.0  # of each such rack's senders

    @property
    def never_ends(self) -> bool:
        return self.bytes is None

    @abstractmethod
    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]: ...

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        pairs = list(self.pairs(fabric, rng := random.Random(seed)))
        if self.active_racks < 1 or self.active_hosts < 1:
            senders = self._active_senders(fabric, pairs, rng)
            pairs = [pair for pair in pairs if pair[0] in senders]
        if self.active < 1:
            pairs = _share_of(pairs, self.active, rng)
        refuse_if_huge(len(pairs) * self.repeat)
        return [self.flow(fabric, pair, self.bytes, self.start) for pair in pairs] * self.repeat

    def _active_senders(
        self, fabric: Fabric, pairs: Iterable[Pair], rng: random.Random
    ) -> set[Host]:
        by_rack: dict[str, list[Host]] = {}
        for host in dict.fromkeys(src for src, _ in pairs):
            by_rack.setdefault(fabric.cables(host.name)[0].peer, []).append(host)
        racks = _share_of(list(by_rack.values()), self.active_racks, rng)
        return {host for rack in racks for host in _share_of(rack, self.active_hosts, rng)}


class Permutation(FixedPairs):
    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]:
        while True:
            receivers = rng.sample(fabric.hosts, len(fabric.hosts))
            pairs = list(zip(fabric.hosts, receivers, strict=True))
            if all(src != dst for src, dst in pairs):
                return pairs


class Stride(FixedPairs):
    step: Count | None = None  # by default, half the hosts

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]:
        hosts = fabric.hosts
        step = (self.step or len(hosts) // 2) % len(hosts)
        if step == 0:
            raise BadInputError(
                f"stride: step={self.step} sends each host to itself; use 1 to {len(hosts) - 1}"
            )
        return zip(hosts, hosts[step:] + hosts[:step], strict=True)


class RandomPairs(FixedPairs):
    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]:
        return ((host, another(fabric.hosts, host, rng)) for host in fabric.hosts)


class Staggered(FixedPairs):
    """A pod is the racks within two links. A class without hosts gives way to the others."""

    edge: Share = 0.5  # chance of a receiver in the sender's rack
    pod: Share = 0.3  # in its pod

    @model_validator(mode="after")
    def _chances_fit(self) -> "Staggered":
        if self.edge + self.pod > 1 + 1e-9:
            raise ValueError("edge and pod add up to over 1; lower one of them")
        return self

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterator[Pair]:
        paths = Paths(fabric)
        for switch, rack in fabric.leaves.items():
            pod = [other for other in fabric.leaves if 0 < paths.distance(switch, other) <= 2]
            far = [other for other in fabric.leaves if paths.distance(switch, other) > 2]
            classes = [[switch] if len(rack) > 1 else [], pod, far]
            wanted = (self.edge, self.pod, max(0.0, 1 - self.edge - self.pod))
            chances = [(p + 1e-12) * bool(racks) for p, racks in zip(wanted, classes, strict=True)]
            for host in rack:
                target = rng.choice(rng.choices(classes, chances)[0])
                yield host, another(fabric.leaves[target], host, rng)


class Hotspot(FixedPairs):
    hot: Count = 2  # hosts, drawn at random
    share: Share = 0.5  # chance that a sender picks one of them

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterator[Pair]:
        if self.hot > len(fabric.hosts):
            raise BadInputError(f"hotspot: use hot={len(fabric.hosts)} or fewer, the host count")
        hot = rng.sample(fabric.hosts, self.hot)
        for host in fabric.hosts:
            to_hot = rng.random() < self.share and hot != [host]
            yield host, another(hot if to_hot else fabric.hosts, host, rng)


class Shuffle(FixedPairs):
    """Every host sends to every other, all at once."""

    bytes: Size | None = 100_000

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]:
        refuse_if_huge(len(fabric.hosts) * (len(fabric.hosts) - 1))
        return itertools.permutations(fabric.hosts, 2)


class Incast(FixedPairs):
    bytes: Size | None = 100_000
    senders: Count | None = None  # by default, all other hosts
    dst: str | None = None  # by default, a host at random

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterable[Pair]:
        receiver = fabric.find_host(self.dst) if self.dst else rng.choice(fabric.hosts)
        others = [host for host in fabric.hosts if host != receiver]
        if (self.senders or 0) > len(others):
            raise BadInputError(f"incast: use senders={len(others)} or fewer, the other hosts")
        return ((host, receiver) for host in rng.sample(others, self.senders or len(others)))


def draw_cliques(
    fabric: Fabric, count: int, size: int, rng: random.Random
) -> list[list[list[Host]]]:
    """Each clique's racks."""
    racks = list(fabric.leaves.values())
    if size * count > len(racks):
        raise BadInputError(
            f"{count} cliques of {size} racks need more than the fabric's {len(racks)}; "
            "use fewer or smaller ones"
        )
    members = rng.sample(racks, size * count)
    return [members[first : first + size] for first in range(0, len(members), size)]


class Clique(FixedPairs):
    """Random sets of racks; each host sends to one host in every other rack of its set."""

    size: Annotated[int, Field(ge=2)] = 2  # racks in a clique
    count: Count = 1  # cliques

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterator[Pair]:
        cliques = draw_cliques(fabric, self.count, self.size, rng)
        refuse_if_huge((self.size - 1) * sum(len(rack) for racks in cliques for rack in racks))
        for racks in cliques:
            for senders, receivers in itertools.permutations(racks, 2):
                yield from zip(senders, itertools.cycle(rng.sample(receivers, len(receivers))))


class Between(FixedPairs):
    """Flows dealt evenly over the senders and over the receivers."""

    src: str
    dst: str
    count: Count | None = None  # by default, one per sender

    def pairs(self, fabric: Fabric, rng: random.Random) -> Iterator[Pair]:
        senders, receivers = select_hosts(fabric, self.src), select_hosts(fabric, self.dst)
        if set(senders) & set(receivers):
            raise BadInputError("between: src and dst share a host; name separate hosts")
        for number in range(self.count or len(senders)):
            turn, sender = divmod(number, len(senders))
            shift = turn * len(senders) if len(senders) != len(receivers) else turn
            yield senders[sender], receivers[(sender + shift) % len(receivers)]
