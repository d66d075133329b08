"""Tests each link between switches with frames that the neighbour's data plane sends back. So a
dead switch or cable falls silent, and a switch that has only lost its controller does not.

Where controllers share out the switches, each sends from its own, and reads the counts of all.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from flowloom.base.tasks import alongside
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.switch import ECHO_COUNTER, ManagedSwitch

# A full queue loses some.
_FRAMES_PER_ROUND, _ROUNDS_OF_SILENCE = 3, 4
_ROUNDS_UNTIL_WARNING = 20


@dataclass
class _End:
    peer: str
    count: int | None = None
    misses: int = 0  # rounds in a row that brought no echo
    heard_at: float | None = None


class Echoes:
    def __init__(
        self,
        controller: Controller,
        period: float,
        announce: Callable[[set[int]], Awaitable[None]],
        silent: Iterable[int] = (),
    ) -> None:
        """`announce` hears the silent links, whenever they change."""
        self._controller, self._period, self._announce = controller, period, announce
        fabric = controller.plane.fabric
        self._ends: dict[str, dict[int, _End]] = {name: {} for name in fabric.switches}
        self._of_link: dict[int, list[_End]] = {}
        for number, link in enumerate(fabric.links):
            if link.a in self._ends and link.b in self._ends:
                self._of_link[number] = ends = [_End(link.b), _End(link.a)]
                self._ends[link.a][link.a_port], self._ends[link.b][link.b_port] = ends
        self._silent = set(silent)

    async def run(self) -> NoReturn:
        testing = (self._test_links_of(name) for name, ends in self._ends.items() if ends)
        await alongside(self._judge(), *testing)

    async def _round(self, name: str, switch: ManagedSwitch) -> dict[int, int]:
        if name not in self._controller.sessions.watched:
            for port in [*self._ends[name]] * _FRAMES_PER_ROUND:
                await switch.send_echo(port)
        await asyncio.sleep(self._period)
        counts = await switch.cell_counts(ECHO_COUNTER, self._ends[name])
        return {port: count.packets for port, count in counts.items()}

    async def _test_links_of(self, name: str) -> NoReturn:
        ends, rounds = self._ends[name], 0
        is_ours = name not in self._controller.sessions.watched
        while True:
            if (counts := await self._controller.ask(name, partial(self._round, name))) is None:
                for end in ends.values():
                    end.count, end.misses = None, 0
                await asyncio.sleep(self._period)
                continue
            heard = [
                n for n, end in ends.items() if end.count is not None and counts[n] > end.count
            ]
            for port, end in ends.items():
                if port in heard:
                    end.misses, end.heard_at = 0, time.monotonic()
                # If another's switch has heard none at all, its controller may have sent none.
                elif (is_ours or heard) and self._should_have_heard(name, end):
                    end.misses += 1
                end.count = counts[port]
            rounds += is_ours
            if rounds == _ROUNDS_UNTIL_WARNING and not self._can_send(name):
                log(
                    logging.WARNING,
                    name,
                    "no echo has come back, so it cannot detect a dead neighbour; check its "
                    "cables, and start it with --cpu-port 255",
                )

    def _can_send(self, name: str) -> bool:
        return any(end.heard_at is not None for end in self._ends[name].values())

    def _should_have_heard(self, name: str, end: _End) -> bool:
        """A switch may lack a CPU port, and a neighbour that we never reached may run anything."""
        sessions = self._controller.sessions
        is_known = end.peer in sessions.answered or end.peer in sessions.watched
        return (is_known or end.heard_at is not None) and self._can_send(name)

    @staticmethod
    def seconds_to_judge(period: float) -> float:
        """After a start, until a link that has never worked is found silent."""
        return (_ROUNDS_OF_SILENCE + 3) * period

    async def _judge(self) -> NoReturn:
        while True:
            await asyncio.sleep(self._period / 2)
            lately, silent = time.monotonic() - _ROUNDS_OF_SILENCE * self._period, set(self._silent)
            for link, ends in self._of_link.items():
                if any(end.heard_at is not None and end.heard_at > lately for end in ends):
                    silent.discard(link)
                elif any(end.misses >= _ROUNDS_OF_SILENCE for end in ends):
                    silent.add(link)
            if silent != self._silent:
                self._silent = silent
                await self._announce(silent)
