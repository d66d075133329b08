"""Runs a control plane against real switches, in real time."""

import asyncio
import itertools
import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Set
from dataclasses import replace
from typing import NoReturn, TypeVar

from flowloom.base.errors import BadInputError
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.tables import Action, Key, Tables
from flowloom.control.p4runtime.drains import set_drained
from flowloom.control.p4runtime.hosts import HostService
from flowloom.control.p4runtime.log import LOG as LOG
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.p4runtime.sessions import Sessions
from flowloom.control.p4runtime.switch import ManagedSwitch, Report
from flowloom.control.p4runtime.transition import Transition, pause_for
from flowloom.control.p4runtime.workers import Work, Workers
from flowloom.control.p4runtime.writer import Writer
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.cost import RULE_TABLES, ControlCost, rule_count
from flowloom.control.stepping.loop import Loop
from flowloom.control.stepping.meter import CounterRequest, Counters
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_T = TypeVar("_T")
_MOST_REPORTS_AT_ONCE = 64
# Against a switch that holds back no repeats: so many samples, then a rest if none was news.
_MOST_SAMPLES_AT_ONCE = 4096
_REST_SECONDS = 0.05


def shortest_interval(fabric: Fabric, switches: int | None = None) -> float:
    """That one process can keep up: a step costs some milliseconds of Python for each switch.
    By default it has all the fabric's."""
    return max(0.1, 0.05 * (switches or len(fabric.switches)))


def require_live_support(spec: str, limits: Limits) -> None:
    if limits.holds_queues:
        raise BadInputError(
            f"{spec} holds queues, which BMv2, Tofino and the embedded switch cannot; "
            "use flowloom run --engine packet"
        )


async def _waiting_reports(switch: ManagedSwitch) -> list[Report]:
    reports, samples = [await switch.next_report()], 0
    while switch.client.has_news and len(reports) < _MOST_REPORTS_AT_ONCE:
        samples += len(reports[-1].flows) + len(reports[-1].destinations)
        if samples >= _MOST_SAMPLES_AT_ONCE:
            break
        reports.append(await switch.next_report())
    if any(report.is_acknowledged for report in reports):
        # What is left is mostly repeats, and would keep new flows waiting.
        switch.client.drop_digests()
    return reports


class Controller:
    def __init__(self, plane: ControlPlane, switches: Mapping[str, ManagedSwitch]) -> None:
        """`switches` may be only some of the fabric's, if the scheduler is a local one."""
        self.sessions = Sessions(switches)
        self.writer = Writer(self.sessions, plane, self._planned)
        self.hosts = HostService(self.writer)
        self.answered, self.last_errors = self.sessions.answered, self.sessions.last_errors
        self.by_hand = self.writer.by_hand
        self.on_step: Callable[[float], None] = lambda seconds: None
        self._started = time.monotonic()
        self._workers = Workers(self._work)
        self._inherited: dict[str, tuple[float, Tables]] = {}  # rules to keep until that time
        self._moving = asyncio.Event()

    @property
    def plane(self) -> ControlPlane:
        return self.writer.plane

    @property
    def cost(self) -> ControlCost:
        return replace(
            self.writer.cost,
            faults=self.plane.faults(),
            rules_left_out=self.plane.rules_left_out,
            busiest_switch=self.plane.ledger.busiest(self._clock()),
        )

    async def all_answer(self) -> None:
        """Returns once every switch has been taken over, or found to have another controller."""
        while self.sessions.switches.keys() - self.answered:
            await asyncio.sleep(_REST_SECONDS)

    def _clock(self) -> float:
        return time.monotonic() - self._started

    async def install(self) -> None:
        """Loads the program afresh on switches that are connected, and writes the routes.
        Without this, `run` connects and takes them over as they are."""
        sessions, writer = self.sessions, self.writer
        await asyncio.gather(*(switch.reset() for switch in sessions.switches.values()))
        sessions.online = {name: asyncio.Future() for name in sessions.switches}
        await writer.sync(sessions.switches)
        for name in sessions.switches:
            sessions.require_online(name)
            sessions.answered.add(name)
        if writer.last_refusal is not None:
            raise writer.last_refusal
        writer.cost = ControlCost(peak_rules=writer.cost.peak_rules)
        self.plane.ledger.updates.clear()

    async def run(self) -> None:
        """Until cancelled."""
        self._started = time.monotonic()
        await self._workers.run()

    def _work(self) -> Iterator[Work]:
        ours = self.sessions.switches.keys()
        # The loops of other controllers' switches run only to tell ours of their links' loads.
        loops = [one for one in self.plane.loops if ours & one.switches or one.needs.link_loads]
        # Loops start at different times, so that their work does not come in one burst.
        yield from (self._tick(loop, (1 + n) / len(loops)) for n, loop in enumerate(loops))
        yield from (self.sessions.attend(name, self._take_over, self._duties) for name in ours)
        yield self._move()

    def _duties(self, name: str) -> Iterator[Work]:
        yield self._listen(name)
        yield self.hosts.inquire(self.sessions.switches[name])
        if self.plane.can_probe:
            yield self._probe(name)

    async def ask(self, name: str, request: Callable[[ManagedSwitch], Awaitable[_T]]) -> _T | None:
        """None unless the switch is ours or is watched, and answers."""
        return await self.sessions.ask(name, request)

    async def set_by_hand(self, name: str, table: str, key: Key, action: Action | None) -> None:
        """It then stands, whatever the schedulers want. None deletes the entry. Deleting one that
        was added so gives its match back to them."""
        await self.writer.set_by_hand(name, table, key, action)

    async def change_links(self, rates: Mapping[int, float]) -> None:
        """Every switch follows at once, also where a planned change was under way."""
        self.plane.change_links(self._clock(), rates)
        self._inherited.clear()
        self._begin_move(None)
        await self.writer.sync(self.sessions.switches)

    async def drain(self, links: Set[int]) -> None:
        """Moves traffic off these links, and back onto all others, as a planned change."""
        await self.settled()
        before = self.plane.paths
        set_drained(self.plane, links, self._clock())
        self._inherited.clear()
        self._begin_move(before)
        await self.writer.sync(self.sessions.switches)
        await self.settled()

    async def adopt(
        self,
        plane: ControlPlane,
        schema: Schema,
        switches: Mapping[str, ManagedSwitch],
        watched: Mapping[str, ManagedSwitch],
    ) -> None:
        """Goes on with another scheduler or topology, as a planned change that takes until
        `settled`. Sessions stay open, and only a switch with another program is loaded anew."""
        sessions, before = self.sessions, self.plane.paths
        async with self.writer.alone_on(sessions.switches):
            await self._workers.stop()
        try:
            sessions.forget(
                name
                for name, switch in sessions.switches.items()
                if switches.get(name) is not switch
                or switch.schema.config.cookie != schema.config.cookie
            )
            for switch in (*switches.values(), *watched.values()):
                switch.schema = schema
            sessions.switches, sessions.watched, self.writer.plane = switches, watched, plane
            self.hosts.follow(plane)
            self._begin_move(before)
            async with self.writer.alone_on(switches):
                await asyncio.gather(*(self.ask(name, self._resume) for name in switches))
            if plane.paths.fabric.links != before.fabric.links:
                self._inherited.clear()
            await self.writer.sync(switches)
        finally:
            self._workers.start()

    def _begin_move(self, before: Paths | None) -> None:
        self.writer.transition = Transition(before, self.plane.paths) if before else None
        self._moving.set()

    async def _move(self) -> NoReturn:
        while True:
            while (transition := self.writer.transition) and not transition.is_over:
                queue = self.plane.loops[0].scheduler.context.queue
                await asyncio.sleep(pause_for(self.plane.fabric, queue))
                transition.advance()
                await self.writer.sync(self.sessions.switches)
            self._moving.clear()
            await self._moving.wait()

    async def settled(self) -> None:
        """Returns once the last change has been written, and no packet is left on its old paths."""
        while self._moving.is_set():
            await asyncio.sleep(_REST_SECONDS)

    async def _take_over(self, name: str) -> None:
        switch = self.sessions.switches[name]
        async with switch.writing:
            was_running = await switch.take_over(self._planned(name))
            await self._resume(switch)
        self.sessions.online[name] = asyncio.Future()
        await self.writer.sync([name])
        self.sessions.require_online(name)
        rules = rule_count(switch.installed)
        log(
            logging.INFO, name, f"taken over, with {rules:,} rules" if was_running else "programmed"
        )

    async def _resume(self, switch: ManagedSwitch) -> None:
        """From the counters and rules that the switch has."""
        name, installed = switch.client.name, switch.installed
        self.hosts.resume(switch)
        for loop in (loops := self.plane.loops_of(name)):
            request = loop.counters_wanted(name)
            if loop is self.plane.learner(name):
                request = replace(request, flows=True, metaflows=True)
            loop.meters[name].resume(await switch.counters(request, self._clock))
        # The schedulers need two readings before they know better than their predecessor.
        until = self._clock() + 2.5 * max((one.needs.interval or 0.0 for one in loops), default=0.0)
        tables = (table for table in RULE_TABLES if table in self.plane.table_sizes)
        inherited = {table: installed.get(table, {}) for table in tables}
        self._inherited[name] = until, inherited if any(inherited.values()) else {}

    def _planned(self, name: str) -> Tables:
        until, inherited = self._inherited.get(name, (0.0, {}))
        tables = self.hosts.tables(name, self.plane.tables(name))
        if self._clock() < until:
            return {**tables, **inherited}
        self._inherited.pop(name, None)
        return tables

    async def _read(self, name: str, request: CounterRequest) -> Counters | None:
        if name in self.sessions.watched:
            request = CounterRequest(ports=True)
        return await self.ask(name, lambda switch: switch.counters(request, self._clock))

    async def _tick(self, loop: Loop, phase: float) -> None:
        if (interval := loop.needs.interval) is None:
            return
        due, sessions = self._clock() + interval * phase, self.sessions
        for name in sessions.watched.keys() & loop.switches:
            if counters := await self._read(name, CounterRequest()):
                loop.meters[name].resume(counters)
        while True:
            await asyncio.sleep(due - self._clock())
            if names := [n for n in loop.switches if n in sessions.online or n in sessions.watched]:
                begun = self._clock()
                readings = await asyncio.gather(
                    *(self._read(name, loop.counters_wanted(name)) for name in names)
                )
                loop.step({n: read for n, read in zip(names, readings, strict=True) if read})
                await self.writer.sync(loop.switches)
                self.writer.cost.steps += 1
                self.on_step(self._clock() - begun)
            due += interval
            if self._clock() > due:
                self.writer.cost.overruns += 1
                due = self._clock() + interval

    async def _listen(self, name: str) -> NoReturn:
        switch, loop = self.sessions.switches[name], self.plane.learner(name)
        while True:
            reports = await _waiting_reports(switch)
            await self.hosts.answer(switch, [one for report in reports for one in report.packets])
            reports = [report for report in reports if not report.packets]
            own = [report for report in reports if report.samples]
            if own:
                await self._hear_own(name, own)
                reports = [report for report in reports if not report.samples]
            if loop is None or not reports:
                continue
            meter, known = loop.meters[name], loop.meters[name].known
            had_room = [meter.learn(self._clock(), r.flows, r.destinations) for r in reports]
            if meter.known != known:
                if loop.needs.step_on_new_flows:
                    loop.step_early(self._clock())
                await self.writer.sync(loop.switches if loop.needs.step_on_new_flows else [name])
            elif reports[-1].is_acknowledged:
                await asyncio.sleep(_REST_SECONDS)
            for report in itertools.compress(reports, had_room):
                if not report.is_acknowledged:
                    await switch.client.send(report.acknowledgement)

    async def _hear_own(self, name: str, reports: list[Report]) -> None:
        samples = [sample for report in reports for sample in report.samples]
        await self.writer.sync(self.plane.hear(self._clock(), name, samples))
        for report in reports:
            if not report.is_acknowledged:
                await self.sessions.switches[name].client.send(report.acknowledgement)

    async def _probe(self, name: str) -> NoReturn:
        due: dict[tuple[bytes, float], float] = {}
        while True:
            now = self._clock()
            due = {probe: due.get(probe, now) for probe in self.plane.probes(name)}
            for (frame, period), moment in due.items():
                if moment <= now:
                    await self.sessions.switches[name].send_probe(frame)
                    due[frame, period] = max(moment + period, now)
            await asyncio.sleep(min([now + _REST_SECONDS, *due.values()]) - self._clock())
