"""Failures: a link or a switch goes down, comes back, or slows, at a given time."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.units import LinkRate, parse_link_rate, parse_time
from flowloom.topo.fabric import Fabric

_FAILURE = re.compile(r"([^@#]+)(?:#(\d+))?@([^:]+)(?::(.+))?")
_STATES = {"down": LinkRate(0, is_share=True), "up": LinkRate(1, is_share=True)}


@dataclass(frozen=True)
class Failure:
    time: float
    target: str  # the switch or link, in a spelling that is the same for all its failures
    links: tuple[int, ...]
    rate: LinkRate


@dataclass(frozen=True)
class LinkChange:
    time: float
    rates: Mapping[int, float]  # by link index; 0 is down


def _links_of(target: str, fabric: Fabric) -> list[int]:
    if target in fabric.ports:
        return [port.link for port in fabric.ports[target].values()]
    links = [
        index
        for index, link in enumerate(fabric.links)
        if target in (f"{link.a}-{link.b}", f"{link.b}-{link.a}")
    ]
    if links:
        return links
    a, dash, b = target.partition("-")
    if not dash:
        raise unknown("switch", target, fabric.switches)
    for name in (a, b):
        if name not in fabric.ports and name not in fabric.host_by_name:
            raise unknown("switch or host", name, [*fabric.switches, *fabric.host_by_name])
    peers = [link.b if link.a == a else link.a for link in fabric.links if a in (link.a, link.b)]
    raise BadInputError(f"no link joins {a} and {b}; {a} is linked to {', '.join(peers)}")


def parse_failure(text: str, fabric: Fabric) -> Failure:
    """Reads `A-B@3s` or `A@3s`, then `:up` or a rate. `A-B#2` is one of parallel links."""
    match = _FAILURE.fullmatch(text.strip())
    if match is None:
        raise BadInputError(
            f"cannot read the failure {text!r}; write A-B@3s, A@3s, A-B@6s:up or A-B@3s:50%"
        )
    target, number, time, state = match.groups("")
    links = _links_of(target, fabric)
    if number:
        if not 1 <= int(number) <= len(links):
            raise BadInputError(f"{text}: {target} has {len(links)} links; count them from #1")
        links = [links[int(number) - 1]]
    try:
        rate = _STATES.get(state.lower() or "down") or parse_link_rate(state)
        owner = target if target in fabric.ports and not number else "link"
        return Failure(parse_time(time), owner, tuple(links), rate)
    except ValueError as error:
        raise BadInputError(f"{text}: {error}") from None


def link_changes(failures: Iterable[Failure], fabric: Fabric) -> list[LinkChange]:
    """The failures as link rates in time order.

    A link is as slow as its own state and the states of its two switches make it, so a switch
    that comes back does not mend a link that failed separately.
    """
    limits: dict[int, dict[str, float]] = {}
    changes = []
    for failure in sorted(failures, key=lambda failure: failure.time):
        for link in failure.links:
            full = fabric.links[link].rate
            if failure.rate.of(full) > full:
                raise BadInputError(
                    f"a failure asks for more than the rate of {fabric.links[link].a}-"
                    f"{fabric.links[link].b}; give a lower rate, or a share like 50%"
                )
            limits.setdefault(link, {})[failure.target] = failure.rate.of(full)
        rates = {link: min(limits[link].values()) for link in failure.links}
        changes.append(LinkChange(failure.time, rates))
    return changes
