"""Failures: a link or a switch goes down, comes back, slows, loses packets, flaps or is drained."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.units import LinkRate, parse_link_rate, parse_share, parse_time
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_FAILURE = re.compile(r"([^@#]+)(?:#(\d+))?@([^:]+)(?::(.+))?")
_FAILED_BEFORE = re.compile(r"([^@#:]+)(?:#(\d+))?()(?::([^@]+))?")
_STATES = {"down": LinkRate(0, is_share=True), "up": LinkRate(1, is_share=True)}
_MOST_FLAPS = 100_000


@dataclass(frozen=True)
class Failure:
    time: float
    target: str  # the switch or link, in a spelling that is the same for all its failures
    links: tuple[int, ...]
    rate: LinkRate
    loss: float = 0.0  # the share of packets that it drops in silence
    flap: tuple[float, float] | None = None  # seconds with that loss, then without, over and over
    directions: tuple[int, ...] = ()  # of `links`, if it fails only one way: see Wiring
    is_before: bool = False  # the run, so that routes have already followed it
    # It changes only what it names. `up` names both.
    sets_rate: bool = True
    sets_loss: bool = True
    drains: bool = False  # it keeps working, and routing moves its traffic away

    @property
    def is_silent(self) -> bool:
        return bool(self.directions) or (self.loss > 0 and self.rate == _STATES["up"])


@dataclass(frozen=True)
class LinkChange:
    time: float
    rates: Mapping[int, float]  # by link index; 0 is down
    # By direction, and unknown to routing: the share that is lost, and the most that is sent.
    losses: Mapping[int, float] = field(default_factory=dict)
    limits: Mapping[int, float] = field(default_factory=dict)
    is_before: bool = False  # the run
    drains: Mapping[int, bool] = field(default_factory=dict)  # by link; False ends one


def _directions_of(target: str, fabric: Fabric) -> list[int]:
    """Of `FROM-TO`. A host's name does for its NIC's."""
    hosts = {nic: fabric.racks[nic][0].name for nic in fabric.nics}
    return [
        2 * index + way
        for index, link in enumerate(fabric.links)
        for way, (a, b) in enumerate(((link.a, link.b), (link.b, link.a)))
        if target in (f"{a}-{b}", f"{hosts.get(a, a)}-{hosts.get(b, b)}")
    ]


def _links_of(target: str, fabric: Fabric) -> list[int]:
    if target in fabric.ports:
        return [port.link for port in fabric.ports[target].values()]
    if links := [direction // 2 for direction in _directions_of(target, fabric)]:
        return links
    a, dash, b = target.partition("-")
    if not dash:
        raise unknown("switch", target, fabric.switches)
    for name in (a, b):
        if name not in fabric.ports and name not in fabric.host_by_name:
            raise unknown("switch or host", name, [*fabric.switches, *fabric.host_by_name])
    ports = fabric.ports[a].values() if a in fabric.ports else fabric.cables(a)
    peers = [port.peer for port in ports]
    raise BadInputError(f"no link joins {a} and {b}; {a} is linked to {', '.join(peers)}")


def _parse_flap(text: str) -> tuple[float, float]:
    down, slash, up = text.partition("/")
    times = parse_time(down), parse_time(up if slash else down)
    if not min(times) >= 1e-9:
        raise ValueError("a flap takes some time; write flap=10ms, or flap=1ms/9ms for down and up")
    return times


def _drained(failure: Failure) -> Failure:
    """Before the run, there is no traffic to move, and it might as well be down."""
    if failure.directions:
        raise ValueError("a link is drained in both directions; leave out oneway")
    if failure.is_before:
        return replace(failure, rate=_STATES["down"], sets_loss=False)
    return replace(failure, sets_rate=False, sets_loss=False, drains=True)


def _with_state(failure: Failure, text: str) -> Failure:
    if text.strip().lower() == "drain":
        return _drained(failure)
    if "drain" in map(str.strip, text.lower().split(",")):
        raise ValueError("a drain takes no other state; give each an event of its own")
    given: dict[str, str] = {}
    for item in map(str.strip, text.split(",")):
        key, equals, value = map(
            str.strip, ("loss=1" if item.lower() == "silent" else item).partition("=")
        )
        key, value = (key.lower(), value) if equals else ("rate", item)
        if equals and key not in ("loss", "flap"):
            raise unknown("state", key, ("down", "up", "silent", "loss", "flap"))
        if key in given:
            raise ValueError(f"its {key} is given twice; give it once")
        given[key] = value
    flap = _parse_flap(given["flap"]) if "flap" in given else None
    loss = parse_share(given.get("loss", float(flap is not None)))
    if loss > 1 or (flap and not loss):
        raise ValueError("a loss is a share of the packets; write it like loss=1%")
    rate = given.get("rate", "up")
    if rate.isalpha() and rate.lower() not in _STATES:
        raise unknown("state", rate, ("down", "up", "drain", "silent", "loss=", "flap=", "oneway"))
    return replace(
        failure,
        rate=_STATES.get(rate.lower()) or parse_link_rate(rate),
        loss=loss,
        flap=flap,
        sets_rate="rate" in given,
        sets_loss=bool(given.keys() - {"rate"}) or rate.lower() == "up",
    )


def parse_failure(text: str, fabric: Fabric) -> Failure:
    """Reads `A-B@3s` or `A@3s`, then any state after a colon. `A-B#2` is one of parallel links.
    Without a time, it has failed before the run."""
    match = _FAILURE.fullmatch(text.strip()) or _FAILED_BEFORE.fullmatch(text.strip())
    if match is None:
        raise BadInputError(
            f"cannot read the failure {text!r}; write A-B, A-B@3s, A@3s, A-B@6s:up or A-B@3s:50%"
        )
    target, number, time, state = match.groups("")
    links = _links_of(target, fabric)
    if number:
        if not 1 <= int(number) <= len(links):
            raise BadInputError(f"{text}: {target} has {len(links)} links; count them from #1")
        links = [links[int(number) - 1]]
    states = [item for item in state.split(",") if item.strip().lower() != "oneway"]
    directions = []
    if len(states) <= state.count(","):
        if target in fabric.ports:
            raise BadInputError(f"{text}: only a link fails one way; write FROM-TO@3s:...,oneway")
        directions = [one for one in _directions_of(target, fabric) if one // 2 in links]
    try:
        owner = target if target in fabric.ports and not number else "link"
        place = Failure(parse_time(time or 0), owner, tuple(links), _STATES["up"])
        place = replace(place, directions=tuple(directions), is_before=not time)
        return _with_state(place, ",".join(states) or "down")
    except ValueError as error:
        raise BadInputError(f"{text}: {error}") from None


def parse_failures(texts: Iterable[str], fabric: Fabric) -> list[Failure]:
    """Two that give one link different rates or losses at one moment are refused."""
    failures, first = [], dict[object, tuple[str, object]]()
    for text in texts:
        failures.append(one := parse_failure(text, fabric))
        named: dict[str, object] = {"rate": one.rate} if one.sets_rate else {}
        named |= {"loss": (one.loss, one.flap)} if one.loss or one.sets_loss > one.sets_rate else {}
        for place, what in itertools.product(one.directions or one.links, named):
            key = one.time, one.is_before, one.target, bool(one.directions), place, what
            other, value = first.setdefault(key, (text, named[what]))
            if value != named[what]:
                raise BadInputError(
                    f"{other} and {text} both set a link's {what} at one moment; keep one of them"
                )
    return failures


def _with_flaps(failures: list[Failure], end: float) -> Iterator[Failure]:
    """A link flaps until the next event that sets its loss, or until `end`."""
    for number, failure in enumerate(failures):
        if failure.flap is None:
            yield failure
            continue
        same = (failure.target, failure.links)
        later = (
            one.time
            for one in failures[number + 1 :]
            if (one.target, one.links) == same
            and one.directions in ((), failure.directions)
            and one.sets_loss
        )
        last, period = min(next(later, end), end), sum(failure.flap)
        if (last - failure.time) / period > _MOST_FLAPS:
            raise BadInputError(
                f"a link would flap over {_MOST_FLAPS:,} times; flap it more slowly, shorten the "
                "duration, or end it with :up"
            )
        starts = (failure.time + turn * period for turn in itertools.count())
        for start in itertools.takewhile(last.__gt__, starts):
            sets_rate = failure.sets_rate and start == failure.time
            yield replace(failure, time=start, sets_rate=sets_rate)
            if start + failure.flap[0] < last:
                yield replace(failure, time=start + failure.flap[0], loss=0.0, sets_rate=False)


class _LinkState:
    """What each target has last made of one link."""

    def __init__(self, number: int, fabric: Fabric) -> None:
        self._number, self._link = number, fabric.links[number]
        # By target and direction, which is None for both.
        self._rates: dict[tuple[str, int | None], float] = {}
        self._losses: dict[tuple[str, int | None], float] = {}
        self.drained_by: set[str] = set()

    def take(self, failure: Failure) -> None:
        link = self._link
        if failure.rate.of(link.rate) > link.rate:
            raise BadInputError(
                f"a failure asks for more than the rate of {link.a}-{link.b}; give a lower rate, "
                "or a share like 50%"
            )
        way = next((one for one in failure.directions if one // 2 == self._number), None)
        if failure.drains:
            self.drained_by.add(failure.target)
        elif failure.sets_rate and failure.sets_loss and failure.rate == _STATES["up"]:
            self.drained_by.discard(failure.target)
        for is_set, values, value in (
            (failure.sets_rate, self._rates, failure.rate.of(link.rate)),
            (failure.sets_loss, self._losses, failure.loss),
        ):
            if is_set:
                for side in (0, 1) if way is None else ():
                    values.pop((failure.target, 2 * self._number + side), None)
                values[failure.target, way] = value

    def now(self) -> tuple[dict[int, float], ...]:
        """As a LinkChange has them: its rate, and each direction's loss and limit."""

        def least_rate(direction: int | None) -> float:
            own = (rate for (_, way), rate in self._rates.items() if way == direction)
            return min(own, default=self._link.rate)

        rate, losses, limits = least_rate(None), {}, {}
        for direction in (2 * self._number, 2 * self._number + 1):
            own = (loss for (_, way), loss in self._losses.items() if way in (None, direction))
            losses[direction] = 1 - math.prod(1 - loss for loss in own)
            limits[direction] = least_rate(direction)
        return {self._number: rate}, losses, limits


def _precedence(one: Failure) -> tuple[float, ...]:
    """Of one moment's events the widest come first, so that none undoes another."""
    return one.time, not one.is_before, bool(one.directions), not (one.sets_rate and one.sets_loss)


def best_rates(
    intact: NDArray[np.float64], changes: Sequence[LinkChange], start: float
) -> dict[int, float]:
    """For each link that changes, the highest rate that it has from `start` on."""
    rates: dict[int, float] = {}
    for change in changes:
        for link, rate in change.rates.items():
            before = rates.get(link, float(intact[link]))
            rates[link] = rate if change.is_before or change.time <= start else max(before, rate)
    return rates


def require_drainable(fabric: Fabric, links: Collection[int]) -> None:
    """`fabric` has the links that are drained already as down."""
    for link in (fabric.links[index] for index in links):
        if link.a in fabric.host_by_name:
            raise BadInputError(
                f"{link.a} has no link but that to {link.b}, so a drain would cut it off; "
                "drain links between switches, or take it down"
            )
    before, after = (
        Paths(one).connected_racks for one in (fabric, fabric.with_rates(dict.fromkeys(links, 0.0)))
    )
    if after < before:
        link = fabric.links[next(iter(links))]
        raise BadInputError(
            f"draining {link.a}-{link.b} would leave racks without a path between them; "
            "drain less, or take it down"
        )


def _check_drains(changes: Sequence[LinkChange], fabric: Fabric) -> None:
    rates, drained = dict[int, float](), set[int]()
    for change in changes:
        rates |= change.rates
        if begun := {link for link, is_drained in change.drains.items() if is_drained}:
            require_drainable(fabric.with_rates(rates | dict.fromkeys(drained, 0.0)), begun)
        drained = drained - change.drains.keys() | begun


def link_changes(
    failures: Iterable[Failure], fabric: Fabric, end: float = math.inf
) -> list[LinkChange]:
    """The failures as link rates and losses in time order.

    A link is as bad as its own state and the states of its two switches make it, so a switch
    that comes back does not mend a link that failed separately.
    """
    states: dict[int, _LinkState] = {}
    in_order, changes = sorted(failures, key=_precedence), []
    for failure in sorted(_with_flaps(in_order, end), key=lambda failure: failure.time):
        changed: tuple[dict[int, float], ...] = ({}, {}, {})
        drains: dict[int, bool] = {}
        for link in failure.links:
            state = states.setdefault(link, _LinkState(link, fabric))
            before, was_drained = state.now(), bool(state.drained_by)
            state.take(failure)
            if bool(state.drained_by) != was_drained:
                drains[link] = not was_drained
            for into, old, new in zip(changed, before, after := state.now(), strict=True):
                into.update(new.items() - old.items())
            # Routing is told of every event but a silent one and the end of one.
            is_heard = not (failure.is_silent or failure.flap or before[1:] != after[1:])
            if is_heard and not failure.drains and link not in drains:
                changed[0].update(after[0])
        rates, losses, limits = changed
        is_before = failure.is_before and not failure.time  # its flaps come later
        changes.append(LinkChange(failure.time, rates, losses, limits, is_before, drains))
    _check_drains(changes, fabric)
    return changes
