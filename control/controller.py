"""Runs a control plane against real switches, in real time."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack

from flowloom.base.tasks import alongside
from flowloom.control.client import SwitchError
from flowloom.control.cost import ControlCost, rule_count
from flowloom.control.loop import Loop
from flowloom.control.managed import ManagedSwitch
from flowloom.control.plane import ControlPlane
from flowloom.control.tables import STAGES, Update, diff


class Controller:
    def __init__(self, plane: ControlPlane, switches: Mapping[str, ManagedSwitch]) -> None:
        self._plane, self._switches = plane, switches
        self._started = time.monotonic()
        self._last_failure: SwitchError | None = None
        self.cost = ControlCost()

    def _clock(self) -> float:
        return time.monotonic() - self._started

    async def install(self) -> None:
        """Loads the program afresh, and writes the routes."""
        await asyncio.gather(*(switch.reset() for switch in self._switches.values()))
        await self._sync(self._switches)
        if self._last_failure is not None:
            raise self._last_failure
        self.cost = ControlCost(peak_rules=self.cost.peak_rules)

    async def run(self) -> None:
        """Until cancelled."""
        self._started = time.monotonic()
        loops = self._plane.loops
        # Loops start at different times, so that their work does not come in one burst.
        ticking = [self._tick(loop, (1 + n) / len(loops)) for n, loop in enumerate(loops)]
        await alongside(asyncio.Event().wait(), *ticking, *map(self._listen, self._switches))

    async def change_links(self, rates: Mapping[int, float]) -> None:
        self._plane.change_links(self._clock(), rates)
        await self._sync(self._switches)

    async def _tick(self, loop: Loop, phase: float) -> None:
        interval = loop.needs.interval
        if interval is None:
            return
        due = interval * phase
        while True:
            await asyncio.sleep(due - self._clock())
            readings = (
                self._switches[name].counters(loop.counters_wanted(name), self._clock)
                for name in loop.switches
            )
            loop.step(dict(zip(loop.switches, await asyncio.gather(*readings), strict=True)))
            await self._sync(loop.switches)
            self.cost.steps += 1
            due += interval
            if self._clock() > due:
                self.cost.overruns += 1
                due = self._clock() + interval

    async def _listen(self, name: str) -> None:
        switch, loop = self._switches[name], self._plane.learner(name)
        while True:
            report = await switch.next_report()
            if loop is None:
                continue
            had_room = loop.meters[name].learn(self._clock(), report.flows, report.destinations)
            if loop.needs.step_on_new_flows:
                loop.step_early(self._clock())
            await self._sync(loop.switches if loop.needs.step_on_new_flows else [name])
            if had_room:
                await switch.client.send(report.acknowledgement)

    async def _sync(self, names: Iterable[str]) -> None:
        switches = {name: self._switches[name] for name in sorted(names)}
        async with AsyncExitStack() as locks:
            for switch in switches.values():
                await locks.enter_async_context(switch.writing)
            plane = self._plane
            batches = {
                name: diff(switch.installed, plane.tables(name), plane.local_addresses(name))
                for name, switch in switches.items()
            }
            for stage in range(STAGES):
                due = {name: stages[stage] for name, stages in batches.items() if stages[stage]}
                await asyncio.gather(*map(self._write, due, due.values()))
        if any(map(any, batches.values())):
            rules = sum(rule_count(switch.installed) for switch in self._switches.values())
            self.cost.peak_rules = max(self.cost.peak_rules, rules)

    async def _write(self, name: str, updates: list[Update]) -> None:
        failures = await self._switches[name].write(updates)
        self.cost.updates += len(updates)
        self.cost.failed_updates += len(failures)
        for position, cause in failures.items():
            table = updates[position].table
            self._last_failure = SwitchError(f"switch {name} refused an entry of {table}: {cause}")
