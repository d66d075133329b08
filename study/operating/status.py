"""What a controller knows of itself, its switches and their links, and the same in words."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flowloom.base.units import format_rate, format_time
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.stepping.cost import RULE_TABLES
from flowloom.topo.paths import Hop

LINK_STATES = ("up", "drained", "down", "silent", "miswired")
_BUSIEST_SHOWN = 10


@dataclass(frozen=True)
class TableUse:
    entries: int
    size: int


@dataclass(frozen=True)
class SwitchStatus:
    name: str
    address: str
    role: str  # the controller's: primary, standby or unreachable
    last_error: str | None
    connection_errors: int
    updates: int
    refused_updates: int
    tables: dict[str, TableUse]  # only while it is the primary


@dataclass(frozen=True)
class PortStatus:
    switch: str
    port: int
    peer: str
    state: str  # one of LINK_STATES
    speed_bps: float
    lag: int | None  # the first port of its LAG, which has the load of all the members
    # Of what is offered to its queue, while its counter can be read.
    sent_bytes: int | None
    utilisation: float | None


@dataclass(frozen=True)
class Status:
    pid: int
    topo: str
    scheduler: str
    uptime_s: float
    steps: int
    late_steps: int
    last_step_s: float
    longest_step_s: float
    rules_left_out: int
    faults: dict[str, int]  # of a user's scheduler
    reloads: int
    failed_reloads: int
    reload_error: str | None  # of the last reload
    drained: list[str]
    miswired: list[str]
    switches: list[SwitchStatus]
    ports: list[PortStatus]


class PortLoad(NamedTuple):
    read_at: float
    sent_bytes: int
    rate: float | None  # since the reading before


class PortLoads:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._loads: dict[str, dict[int, PortLoad]] = {}

    def of(self, hop: Hop) -> PortLoad | None:
        return self._loads.get(hop[0], {}).get(hop[1])

    async def read(self, name: str) -> None:
        counts = await self._controller.ask(name, ManagedSwitch.port_counts) or {}
        now, loads = time.monotonic(), {}
        for port, (_, sent) in counts.items():
            before, rate = self.of((name, port)), None
            # A counter falls when its switch is programmed again.
            if before is not None and before.sent_bytes <= sent:
                rate = 8 * (sent - before.sent_bytes) / (now - before.read_at)
            loads[port] = PortLoad(now, sent, rate)
        self._loads[name] = loads

    async def read_all(self) -> None:
        await asyncio.gather(*map(self.read, self._controller.sessions.switches))


def _columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def _switch_row(switch: SwitchStatus) -> list[str]:
    used = (
        f"{name} {use.entries:,}/{use.size:,}"
        for name, use in switch.tables.items()
        if use.entries and name in ("routes", *RULE_TABLES)
    )
    errors = switch.connection_errors + switch.refused_updates
    return [switch.name, switch.role, f"{switch.updates:,}", f"{errors:,}", ", ".join(used)]


def _port_row(port: PortStatus) -> list[str]:
    load = "" if port.utilisation is None else f"{port.utilisation:.0%}"
    link = f"{port.switch} > {port.peer}"
    number = f"{port.port}" if port.lag is None else f"{port.port} (LAG {port.lag})"
    return [link, number, port.state, format_rate(port.speed_bps), load]


def _problems(status: Status) -> Iterator[str]:
    if status.reload_error:
        yield f"The last reload failed: {status.reload_error}"
    if status.drained:
        yield f"Drained: {', '.join(status.drained)}"
    if status.rules_left_out:
        yield f"A table has been full, and left out up to {status.rules_left_out:,} rules"
    yield from (f"Miswired: {cable}" for cable in status.miswired)
    yield from (f"{fault} ({count:,} times)" for fault, count in status.faults.items())
    yield from (one.last_error or "" for one in status.switches if one.role == "unreachable")


def describe(status: Status) -> str:
    """It lists every link that is not up, and the busiest of the rest."""
    steps = "Its scheduler has taken no step"
    if status.steps:
        steps = (
            f"{status.steps:,} steps, of which {status.late_steps:,} ran late; the last took "
            f"{format_time(status.last_step_s)}, and the longest "
            f"{format_time(status.longest_step_s)}"
        )
    by_load = sorted(status.ports, key=lambda port: -(port.utilisation or 0))
    working = [port for port in by_load if port.state == "up"]
    shown = [port for port in status.ports if port.state != "up"] + working[:_BUSIEST_SHOWN]
    lines = [
        f"Controller {status.pid} runs {status.scheduler} on {status.topo}, "
        f"and has been up for {status.uptime_s:,.0f} s",
        steps,
        *filter(None, _problems(status)),
        "",
        *_columns(
            [["Switch", "Role", "Updates", "Errors", "Entries"], *map(_switch_row, status.switches)]
        ),
        "",
        *_columns([["Link", "Port", "State", "Speed", "Load"], *map(_port_row, shown)]),
    ]
    if hidden := len(working[_BUSIEST_SHOWN:]):
        lines.append(f"{hidden:,} more are up, with no higher load; --json lists all")
    return "\n".join(lines)
