"""Turns one switch's counters into rates, and keeps the list of its live flows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from flowloom.control.dataplane import Count as Count
from flowloom.control.dataplane import FlowKey, Metaflow
from flowloom.control.entries.tables import Match
from flowloom.control.plan import Subflow
from flowloom.control.scheduler import Measurement
from flowloom.control.stepping.arrays import Column

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class CounterRequest:
    flows: bool = False
    metaflows: bool = False
    ports: bool = False
    groups: tuple[tuple[int, int], ...] = ()  # (group, port)
    mice: Mapping[str, int] = field(default_factory=dict)  # each rack's or host's weighted group
    named: Sequence[str] = ()  # the program's own
    subflows: Mapping[FlowKey, Sequence[Subflow]] = field(default_factory=dict)


@dataclass(frozen=True)
class Counters:
    """Running totals, read at `time`. Only flows need their packet counts."""

    time: float
    flows: Mapping[FlowKey, Count] = field(default_factory=dict)
    metaflows: Mapping[Metaflow, int] = field(default_factory=dict)
    ports: Mapping[int, int] = field(default_factory=dict)
    groups: Mapping[tuple[int, int], int] = field(default_factory=dict)
    mice: Mapping[str, int] = field(default_factory=dict)
    named: Mapping[str, Mapping[Any, Count]] = field(default_factory=dict)
    subflows: Mapping[Match, int] = field(default_factory=dict)  # by their entries' matches


@dataclass(slots=True)
class _Tracked:
    read_at: float
    active_at: float
    total: int = 0
    measured: bool = False


def _growth(total: int, before: int) -> int:
    """A total that has fallen was reset or has wrapped, and counts from zero."""
    return total - before if total >= before else total


def span_between(before: float, now: float, interval: float) -> float:
    """The first reading may come early, when one burst would pass for a full link."""
    return max(now - before, 1e-9, 0.0 if before else interval)


def _rates(
    now: Mapping[_Key, int], before: Mapping[_Key, int], span: float
) -> Mapping[_Key, float]:
    # Only a simulator gives columns. Its counters never fall, and new keys come last.
    if type(now) is Column:
        grown = now.array.copy()
        if type(before) is Column:
            grown[: len(before)] -= before.array
        return Column(now.order, grown * (8 / span))
    if not now:
        return {}
    rates = dict.fromkeys(now, 0.0)
    for key, total in now.items():
        if total and total != (earlier := before.get(key, 0)):
            rates[key] = 8 * _growth(total, earlier) / span
    return rates


def _subflow_totals(counters: Counters) -> dict[FlowKey, dict[tuple[int, int], int]]:
    totals: dict[FlowKey, dict[tuple[int, int], int]] = {}
    for match, size in counters.subflows.items():
        key, pattern = FlowKey._make(match[:-1]), cast(tuple[int, int], match[-1])
        if key in counters.flows:
            totals.setdefault(key, {(0, 0): counters.flows[key].bytes})[pattern] = size
    return totals


class Meter:
    def __init__(
        self, idle_timeout: float, most_flows: int, most_destinations: int, interval: float = 0.0
    ) -> None:
        self._interval = interval
        self._idle_timeout = idle_timeout
        self._most_flows, self._most_destinations = most_flows, most_destinations
        self.flows: dict[FlowKey, _Tracked] = {}
        self.destinations: dict[int, float] = {}  # when each was last active
        self.turned_away: dict[FlowKey | int, float] = {}  # for want of room, and when last
        self._inherited: set[FlowKey] = set()
        self._previous = Counters(0.0)
        self.latest = Measurement()

    @property
    def known(self) -> int:
        return len(self.flows) + len(self.destinations)

    def learn(self, time: float, flows: Iterable[FlowKey], destinations: Iterable[int]) -> bool:
        """Whether there was room for all. The rest go on by their routes, unmeasured."""
        room = True
        for key in flows:
            if key in self.flows or len(self.flows) < self._most_flows:
                self.flows.setdefault(key, _Tracked(time, time))
                self.turned_away.pop(key, None)
            else:
                room, self.turned_away[key] = False, time
        for address in destinations:
            if address in self.destinations or len(self.destinations) < self._most_destinations:
                self.destinations[address] = time
                self.turned_away.pop(address, None)
            else:
                room, self.turned_away[address] = False, time
        return room

    def resume(self, counters: Counters) -> None:
        """Takes on the flows that an earlier controller has left, and counts from here."""
        self._inherited = self._inherited | (counters.flows.keys() - self.flows.keys())
        self.learn(counters.time, counters.flows, (metaflow.dst for metaflow in counters.metaflows))
        for key in self.flows.keys() & counters.flows.keys():
            self.flows[key].total, self.flows[key].read_at = (
                counters.flows[key].bytes,
                counters.time,
            )
        self._previous = counters

    def repeat(self, time: float) -> Measurement:
        """The last rates again, with any flows reported since."""
        return replace(
            self.latest,
            time=time,
            fresh=False,
            flows={key: self.latest.flows.get(key, 0.0) for key in self.flows},
            new_flows={key for key, tracked in self.flows.items() if not tracked.measured},
            destinations=set(self.destinations),
            subflows={},
            inherited=self._inherited,
        )

    def measure(self, counters: Counters) -> Measurement:
        before, self._previous = self._previous, counters
        time, span = counters.time, span_between(before.time, counters.time, self._interval)
        flows = self._flow_rates(counters, span)
        self._inherited = {key for key in self._inherited if key in flows}
        metaflows = _rates(counters.metaflows, before.metaflows, span)
        active = {key.dst for key, rate in metaflows.items() if rate} | {key.dst for key in flows}
        self.destinations = {
            address: time if address in active else active_at
            for address, active_at in self.destinations.items()
            if address in active or time - active_at < self._idle_timeout
        }
        # They would have held their rules for this long.
        self.turned_away = {
            key: then for key, then in self.turned_away.items() if time - then < self._idle_timeout
        }
        self.latest = Measurement(
            time=time,
            flows=flows,
            new_flows={key for key, tracked in self.flows.items() if not tracked.measured},
            frame_bytes={
                key: total / packets for key, (packets, total) in counters.flows.items() if packets
            },
            destinations=set(self.destinations),
            metaflows=metaflows,
            ports=_rates(counters.ports, before.ports, span),
            groups=_rates(counters.groups, before.groups, span),
            mice=_rates(counters.mice, before.mice, span),
            counters=counters.named,
            subflows=_subflow_totals(counters),
            inherited=self._inherited,
        )
        return self.latest

    def _flow_rates(self, counters: Counters, span: float) -> dict[FlowKey, float]:
        rates, time = {}, counters.time
        for key, tracked in list(self.flows.items()):
            elapsed, count = time - tracked.read_at, counters.flows.get(key)
            # A flow reported just before this reading has shown too little to judge.
            if count is None or elapsed < span / 4:
                rate = 0.0
            else:
                rate = 8 * _growth(count.bytes, tracked.total) / elapsed
                tracked.total, tracked.read_at, tracked.measured = count.bytes, time, True
            if rate:
                tracked.active_at = time
            if time - tracked.active_at < self._idle_timeout:
                rates[key] = rate
            else:
                del self.flows[key]
        return rates
