"""A traffic matrix or a series of them as traffic: rates between racks or hosts, in flows."""

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.units import Period, RateUnit, format_time
from flowloom.topo.fabric import Fabric, Host
from flowloom.traffic.arrivals import NAMED_SIZES, SizeOptions
from flowloom.traffic.flow import HEADER_BYTES, Flow
from flowloom.traffic.patterns import Count, refuse_if_huge
from flowloom.traffic.readers.matrix_series import Between, Series

_Floats = NDArray[np.float64]
_STEADY_FLOWS = 16


def _which(value: object) -> object:
    if value in ("mean", "peak"):
        return value
    if not (str(value).isdecimal() and len(str(value)) < 10 and int(str(value))):
        raise ValueError("give a matrix's number from 1, or mean, or peak")
    return int(str(value))


class MatrixOptions(SizeOptions):
    named_sizes: ClassVar[Sequence[str]] = (*NAMED_SIZES, "steady")

    flows: Count | None = None  # steady ones, for each pair
    rate_unit: RateUnit | None = None
    between: Between | None = None  # what its rows are, where it does not name them
    matrix: Annotated[int | Literal["mean", "peak"], BeforeValidator(_which)] | None = None
    step: Period | None = None  # how long each matrix lasts; by default they share the duration

    @model_validator(mode="after")
    def _flows_are_steady(self) -> "MatrixOptions":
        if self.flows is not None and self.sizes != "steady":
            raise ValueError("flows counts steady flows; add sizes=steady, or leave it out")
        return self


class Stretch(NamedTuple):
    """One matrix, while it lasts."""

    start: float
    end: float
    rates: _Floats  # by pair


def hosts_of(place: str, fabric: Fabric) -> Sequence[Host]:
    return fabric.leaves.get(place) or [fabric.host_by_name[place]]


class Matrix:
    never_ends = True

    def __init__(
        self, path: Path, read: Callable[[Fabric], Series], options: MatrixOptions
    ) -> None:
        self._path, self._read, self.options = path, read, options
        self._series: Series | None = None
        self._scale = 1.0

    def scaled(self, scale: float) -> "Matrix":
        other = Matrix(self._path, self._read, self.options)
        other._scale = self._scale * scale
        return other

    @property
    def is_steady(self) -> bool:
        return self.options.sizes == "steady"

    def mean_flow_bytes(self) -> float | None:
        return None if self.is_steady else self.options.distribution.mean

    def series(self, fabric: Fabric) -> Series:
        """Scaled, and without idle pairs. It is kept, since a run's fabrics have one wiring."""
        if self._series is None:
            pairs, rates, lengths = self._chosen(self._read(fabric))
            is_local = [
                len({*hosts_of(a, fabric)[:2], *hosts_of(b, fabric)[:2]}) < 2 for a, b in pairs
            ]
            if rates[:, is_local].any():
                assume(f"{self._path}: what a host sends to itself is left out")
            if not (kept := rates.any(axis=0) & ~np.array(is_local)).any():
                raise BadInputError(f"{self._path} has no traffic between two hosts; add a rate")
            pairs = list(itertools.compress(pairs, kept))
            self._series = Series(pairs, rates[:, kept] * self._scale, lengths)
        return self._series

    def _chosen(self, series: Series) -> Series:
        if (which := self.options.matrix) is None:
            return series
        if which == "mean":
            rates = np.average(series.rates, axis=0, weights=series.lengths)
        elif which == "peak":
            rates = series.rates[series.rates.sum(axis=1).argmax()]
        elif which <= len(series.rates):
            rates = series.rates[which - 1]
        else:
            raise BadInputError(
                f"{self._path} has {len(series.rates):,} matrices; choose one of those"
            )
        return Series(series.pairs, rates[None], np.ones(1))

    def length(self, fabric: Fabric) -> float:
        """Seconds, or 0 if it lasts as long as the run."""
        return (self.options.step or 0.0) * len(self.series(fabric).rates)

    def stretches(self, fabric: Fabric, duration: float) -> list[Stretch]:
        _, rates, lengths = self.series(fabric)
        ends = np.append(0.0, lengths.cumsum() / lengths.sum() * (self.length(fabric) or duration))
        times = itertools.pairwise(np.minimum(ends, duration).tolist())
        return [
            Stretch(*own, one) for own, one in zip(times, rates, strict=True) if own[0] < own[1]
        ]

    def hosts(self, fabric: Fabric) -> set[Host]:
        places = {place for pair in self.series(fabric).pairs for place in pair}
        return {host for place in places for host in hosts_of(place, fabric)}

    def nominal_goodput(self, fabric: Fabric) -> float:
        _, rates, lengths = self.series(fabric)
        payload_share = 1 - fabric.header_bytes / fabric.frame_bytes
        return float(np.average(rates.sum(axis=1), weights=lengths)) * payload_share

    def _note_what_it_asks(self, fabric: Fabric, duration: float) -> None:
        pairs, rates, _ = self.series(fabric)
        if len(rates) > 1 and self.options.step is None:
            assume(
                f"{self._path}: its {len(rates):,} matrices share the run, so each lasts about "
                f"{format_time(duration / len(rates))}; step= sets that, and matrix=peak picks one"
            )
        loads = defaultdict[tuple[str, str], _Floats](lambda: np.zeros(len(rates)))
        for (src, dst), own in zip(pairs, rates.T, strict=True):
            loads[src, "send"] += own
            loads[dst, "receive"] += own
        share, place, verb = max(
            (
                own.max() / sum(fabric.access_rate(h.name) for h in hosts_of(place, fabric)),
                place,
                verb,
            )
            for (place, verb), own in loads.items()
        )
        if share > 1:
            assume(
                f"{self._path}: {place} is to {verb} {share:.0%} of what its hosts' links carry, "
                "which no scheme can help; check the rates' unit, or lower --scale"
            )

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        pairs, rng = self.series(fabric).pairs, random.Random(seed)
        if not duration:
            return []
        self._note_what_it_asks(fabric, duration)
        stretches, ends = self.stretches(fabric, duration), _Ends(fabric, rng)
        made = self._steady if self.is_steady else self._arrivals
        return list(made(fabric, pairs, stretches, ends))

    def _arrivals(
        self,
        fabric: Fabric,
        pairs: Sequence[tuple[str, str]],
        stretches: Sequence[Stretch],
        ends: "_Ends",
    ) -> Iterator[Flow]:
        sizes, frame, rng = self.options, fabric.frame_bytes, ends.rng
        wire_bits = 8 * sizes.distribution.mean * frame / (frame - fabric.header_bytes)
        refuse_if_huge(
            sum(rates.sum() * (end - start) for start, end, rates in stretches) / wire_bits
        )
        for time, end, rates in stretches:
            offered = rates.cumsum().tolist()
            while offered[-1] and (time := time + rng.expovariate(offered[-1] / wire_bits)) < end:
                pair = rng.choices(pairs, cum_weights=offered)[0]
                yield Flow(*ends.at_random(*pair), sizes.draw_size(rng), time)

    def _steady(
        self,
        fabric: Fabric,
        pairs: Sequence[tuple[str, str]],
        stretches: Sequence[Stretch],
        ends: "_Ends",
    ) -> Iterator[Flow]:
        """UDP flows of equal rates, which add up to the matrix exactly."""
        count, frame = self.options.flows or _STEADY_FLOWS, fabric.frame_bytes
        refuse_if_huge(count * sum(int(np.count_nonzero(one.rates)) for one in stretches))
        is_endless = len(stretches) == 1 and self.options.step is None
        for start, end, rates in stretches:
            flows = []
            for pair, rate in zip(pairs, (rates / count).tolist(), strict=True):
                frames = math.ceil(rate * (end - start) / 8 / frame)
                size = None if is_endless else frames * (frame - HEADER_BYTES["udp"])
                for _ in range(count if rate else 0):
                    flows.append(Flow(*ends.least_loaded(*pair, rate), size, start, "udp", rate))
            # A scheme that places each flow as it comes would let the first pairs take all links.
            yield from ends.rng.sample(flows, len(flows))


class _Ends:
    """Picks a flow's hosts in its racks, so that each gets a share by the speed of its link."""

    def __init__(self, fabric: Fabric, rng: random.Random) -> None:
        self._fabric, self.rng = fabric, rng
        self._speeds = {host.name: fabric.access_rate(host.name) for host in fabric.hosts}
        self._known: dict[str, tuple[list[str], list[float]]] = {}
        self._sent, self._received = defaultdict[str, float](float), defaultdict[str, float](float)

    def _hosts(self, place: str) -> tuple[list[str], list[float]]:
        if place not in self._known:
            names = [host.name for host in hosts_of(place, self._fabric)]
            speeds = itertools.accumulate(map(self._speeds.__getitem__, names))
            self._known[place] = names, list(speeds)
        return self._known[place]

    def at_random(self, *places: str) -> tuple[str, str]:
        choices = list(map(self._hosts, places))
        while True:
            src, dst = (self.rng.choices(names, cum_weights=own)[0] for names, own in choices)
            if src != dst:
                return src, dst

    def least_loaded(self, sender: str, receiver: str, rate: float) -> tuple[str, str]:
        receivers = self._hosts(receiver)[0]
        senders = [name for name in self._hosts(sender)[0] if [name] != receivers]
        src = min(senders, key=self._sent.__getitem__)
        dst = min((name for name in receivers if name != src), key=self._received.__getitem__)
        self._sent[src] += rate / self._speeds[src]
        self._received[dst] += rate / self._speeds[dst]
        return src, dst
