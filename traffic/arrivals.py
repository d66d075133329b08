"""Traffic patterns whose flows keep arriving."""

import itertools
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.spec import Parameters, is_file_spec
from flowloom.base.units import Share, Size
from flowloom.topo.fabric import Fabric, Host
from flowloom.traffic.flow import Flow
from flowloom.traffic.patterns import (
    Count,
    Pair,
    Pattern,
    Permutation,
    another,
    draw_cliques,
    refuse_if_huge,
    select_hosts,
)
from flowloom.traffic.readers.distribution import Unit, read_distribution
from flowloom.traffic.sizes import PUBLISHED, Exponential, Pareto, SizeDistribution
from flowloom.traffic.streams import Streams as Streams

NAMED_SIZES = (*PUBLISHED, "exponential", "pareto")
Load = Annotated[Share, Field(gt=0)]
# A machine's concurrent flows, and the share of the time with at most so many. The points follow
# the VL2 paper's words on its figure 2 (about ten over half of the time, over 80 at least 5% of it,
# hardly ever over 100) and the LocalFlow paper's mean, 12,000 flows on 512 hosts.
_VL2_CONCURRENCY = ((1, 5, 15, 30, 80, 100), (0, 0.05, 0.6, 0.78, 0.94, 1))


class SizeOptions(Parameters):
    named_sizes: ClassVar[Sequence[str]] = NAMED_SIZES

    sizes: str = "websearch"  # or a file
    unit: Unit | None = None  # of a file's sizes
    mean: Size = 100_000  # of exponential and Pareto sizes
    shape: Annotated[float, Field(gt=1)] = 1.05  # of Pareto sizes

    @model_validator(mode="after")
    def _options_fit_sizes(self) -> "SizeOptions":
        if self.sizes not in self.named_sizes and not is_file_spec(self.sizes, self.named_sizes):
            raise ValueError(str(unknown("sizes", self.sizes, [*self.named_sizes, "a file"])))
        for key, users in (("mean", ("exponential", "pareto")), ("shape", ("pareto",))):
            if key in self.model_fields_set and self.sizes not in users:
                raise ValueError(f"{self.sizes} sizes take no {key}; use sizes={users[0]}")
        if self.unit is not None and self.sizes in self.named_sizes:
            raise ValueError("unit says how to read a file of sizes; leave it out")
        return self

    @cached_property
    def distribution(self) -> SizeDistribution:
        if self.sizes == "exponential":
            return Exponential(self.mean)
        if self.sizes == "pareto":
            return Pareto(self.mean, self.shape)
        return PUBLISHED.get(self.sizes) or read_distribution(Path(self.sizes), self.unit)

    def draw_size(self, rng: random.Random) -> int:
        return min(max(1, round(self.distribution.draw(rng))), 2**61)


class DrawnSizes(SizeOptions, Pattern):
    def mean_flow_bytes(self) -> float:
        return self.distribution.mean


class Poisson(DrawnSizes):
    load: Load = 0.6  # with the headers of full frames
    of: Literal["hosts", "uplinks"] = "hosts"  # each sender's link, or its rack's other links
    src: str | None = None
    dst: str | None = None
    cliques: Count | None = None  # random sets of racks, whose hosts send only to each other
    racks: Annotated[int, Field(ge=2)] = 2  # in a clique
    _scale: float = 1.0

    @model_validator(mode="after")
    def _hosts_are_named_once(self) -> "Poisson":
        if self.cliques is not None and (self.src or self.dst):
            raise ValueError("cliques choose their own hosts; leave out src and dst")
        if self.cliques is None and "racks" in self.model_fields_set:
            raise ValueError("racks is the size of a clique; add cliques=1")
        return self

    def scaled(self, scale: float) -> "Poisson":
        """It may then offer more than its links carry."""
        other = self.model_copy()
        other._scale *= scale
        return other

    def _senders(self, fabric: Fabric, rng: random.Random) -> list[tuple[Host, Sequence[Host]]]:
        """Each with its receivers."""
        if self.cliques is None:
            senders, receivers = select_hosts(fabric, self.src), select_hosts(fabric, self.dst)
            if len(receivers) == 1 and senders != receivers:
                senders = [host for host in senders if host != receivers[0]]
            return [(host, receivers) for host in senders]
        found: list[tuple[Host, Sequence[Host]]] = []
        for racks in draw_cliques(fabric, self.cliques, self.racks, rng):
            for rack in racks:
                others = [host for other in racks if other is not rack for host in other]
                found += [(host, others) for host in rack]
        return found

    def hosts(self, fabric: Fabric) -> set[Host]:
        """All that may send or receive."""
        return {*select_hosts(fabric, self.src), *select_hosts(fabric, self.dst)}

    def _capacities(self, fabric: Fabric, senders: Sequence[Host]) -> Iterator[float]:
        """What `load` is a share of, for each. A rack's senders divide its uplinks evenly."""
        if self.of == "hosts":
            yield from (fabric.access_rate(host.name) for host in senders)
            return
        leaves = {h: list(dict.fromkeys(p.peer for p in fabric.cables(h.name))) for h in senders}
        shares = {
            leaf: sum(
                p.rate for p in fabric.fabric_ports(leaf).values() if p.peer not in fabric.nics
            )
            / count
            for leaf, count in Counter(leaf for h in senders for leaf in leaves[h]).items()
        }
        for host in senders:
            rack = leaves[host][0]
            if not (share := sum(shares[leaf] for leaf in leaves[host])):
                raise BadInputError(f"poisson: {rack} has no uplinks; leave out of=uplinks")
            if self.load > (most := fabric.access_rate(host.name) / share) * (1 + 1e-9):
                raise BadInputError(
                    f"poisson: that load of {rack}'s uplinks is more than {host.name}'s "
                    f"link carries; use load={math.floor(1000 * most) / 1000} or less"
                )
            yield share

    def nominal_goodput(self, fabric: Fabric) -> float:
        """The payload that `load` stands for, in bits per second."""
        senders = [host for host, _ in self._senders(fabric, random.Random(0))]
        payload_share = 1 - self.header_bytes(fabric) / fabric.frame_bytes
        return self.load * self._scale * sum(self._capacities(fabric, senders)) * payload_share

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        senders = self._senders(fabric, rng := random.Random(seed))
        frame = fabric.frame_bytes
        wire_bits = 8 * self.distribution.mean * frame / (frame - self.header_bytes(fabric))
        offered = list(itertools.accumulate(self._capacities(fabric, [s for s, _ in senders])))
        arrivals = self.load * self._scale * offered[-1] / wire_bits
        refuse_if_huge(arrivals * (duration - self.start))
        flows, time = [], self.start
        while (time := time + rng.expovariate(arrivals)) < duration:
            sender, receivers = rng.choices(senders, cum_weights=offered)[0]
            pair = (sender, another(receivers, sender, rng))
            flows.append(self.flow(fabric, pair, self.draw_size(rng), time))
        return flows


class ClosedLoop(DrawnSizes):
    """Each flow that finishes starts the next. There are enough to last the run at line rate."""

    parallel: Count = 1  # flows that each host keeps going
    pairs: Literal["permutation", "random"] = "permutation"
    spread: Literal["none", "vl2"] = "none"  # of `parallel` over the hosts; its mean stays
    _scale: float = 1.0

    def scaled(self, scale: float) -> "ClosedLoop":
        other = self.model_copy()
        other._scale *= scale
        return other

    def _loops(self, fabric: Fabric, rng: random.Random) -> list[Pair]:
        pairs = list(Permutation().pairs(fabric, rng))
        total = max(round(len(pairs) * self.parallel * self._scale), 1)
        if self.spread == "none":
            rounds, more = divmod(total, len(pairs))
            return pairs * rounds + rng.sample(pairs, more)
        # Even quantiles, so that a small fabric has its busy hosts too.
        flows, shares = _VL2_CONCURRENCY
        running = np.interp((np.arange(len(pairs)) + 0.5) / len(pairs), shares, flows).cumsum()
        counts = np.diff(np.rint(running / running[-1] * total), prepend=0)
        rng.shuffle(pairs)
        return [pair for pair, count in zip(pairs, counts, strict=True) for _ in range(int(count))]

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        rng, flows = random.Random(seed), list[Flow]()
        room = fabric.host_rate / 8 * max(duration - self.start, 0)
        loops = len(fabric.hosts) * self.parallel * self._scale
        refuse_if_huge(loops * (1 + room / self.distribution.mean))
        for sender, receiver in self._loops(fabric, rng):
            if self.pairs == "random":
                receiver = another(fabric.hosts, sender, rng)
            like, left, trigger = self.flow(fabric, (sender, receiver), 1, self.start), room, 0
            while left >= 0:
                size, fires = self.draw_size(rng), (len(flows) + 1,)
                flows.append(
                    Flow(
                        *(like.src, like.dst, size, like.start, like.transport, like.rate),
                        trigger=trigger,
                        fires=fires,
                        is_spare=trigger > 0,
                    )
                )
                left, trigger = left - size, len(flows)
            refuse_if_huge(len(flows))
        return flows
