"""Keeps an eye on a service: its status, the log of what goes wrong, and what it leaves behind."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Container, Iterator
from typing import NoReturn

from flowloom.control.entries.descriptions import group_shares, lag_of
from flowloom.control.p4runtime.log import log
from flowloom.control.stepping.cost import RULE_TABLES
from flowloom.study.operating.service import Service
from flowloom.study.operating.status import PortLoads, PortStatus, Status, SwitchStatus, TableUse
from flowloom.topo.paths import Hop

_SECONDS_PER_LOOK = 1.0


class Monitor:
    def __init__(self, service: Service) -> None:
        self._service, self._controller = service, service.controller
        self._started, self._last_step, self._longest_step = time.monotonic(), 0.0, 0.0
        self.on_step: Callable[[float], None] = lambda seconds: None
        self._controller.on_step = self._note_step

    def _note_step(self, seconds: float) -> None:
        self._last_step, self._longest_step = seconds, max(self._longest_step, seconds)
        self.on_step(seconds)

    def _switch(self, name: str) -> SwitchStatus:
        sessions, writer = self._controller.sessions, self._controller.writer
        switch, sizes = sessions.switches[name], self._controller.plane.table_sizes
        tables = {t: TableUse(len(switch.installed.get(t, ())), size) for t, size in sizes.items()}
        return SwitchStatus(
            name,
            switch.client.endpoint.address,
            sessions.role(name),
            str(sessions.last_errors[name]) if name in sessions.last_errors else None,
            sessions.failures[name],
            writer.written[name],
            writer.refused[name],
            tables if name in sessions.online else {},
        )

    def _ports(
        self, name: str, loads: PortLoads | None, miswired: Container[Hop]
    ) -> Iterator[PortStatus]:
        watcher, drained = self._service.senses.watcher, self._controller.plane.drained
        fabric, routed = self._service.settings.fabric, self._controller.plane.paths.fabric
        for number, port in sorted(fabric.ports[name].items()):
            fault = "miswired" if (name, number) in miswired else watcher.fault_of(port.link)
            state = fault or ("drained" if port.link in drained else "up")
            lag, sent, share = next(iter(lag_of(fabric, name, number)), None), None, None
            if loads and lag in (None, number) and (load := loads.of((name, number))):
                speed = routed.ports[name][number].rate or port.rate
                sent, share = load.sent_bytes, None if load.rate is None else load.rate / speed
            yield PortStatus(name, number, port.peer, state, port.rate, lag, sent, share)

    def status(self, loads: PortLoads | None = None) -> Status:
        service, cost = self._service, self._controller.cost
        names = [
            name for name in service.settings.own if name in self._controller.sessions.switches
        ]
        miswired = service.senses.cabling.mistakes(service.settings.fabric)
        return Status(
            pid=os.getpid(),
            topo=service.settings.scenario.topo,
            scheduler=service.settings.choice.spec,
            uptime_s=time.monotonic() - self._started,
            steps=cost.steps,
            late_steps=cost.overruns,
            last_step_s=self._last_step,
            longest_step_s=self._longest_step,
            rules_left_out=cost.rules_left_out,
            faults=cost.faults,
            reloads=service.reloads,
            failed_reloads=service.failed_reloads,
            reload_error=service.reload_error,
            drained=list(service.drains.targets),
            miswired=list(miswired.values()),
            switches=[self._switch(name) for name in names],
            ports=[port for name in names for port in self._ports(name, loads, miswired)],
        )

    async def measured_status(self) -> Status:
        loads = PortLoads(self._controller)
        await loads.read_all()
        await asyncio.sleep(_SECONDS_PER_LOOK)
        await loads.read_all()
        return self.status(loads)

    async def publish(self, take: Callable[[Status], None]) -> NoReturn:
        loads = PortLoads(self._controller)
        while True:
            await loads.read_all()
            take(self.status(loads))
            await asyncio.sleep(_SECONDS_PER_LOOK)

    async def name_faults(self) -> NoReturn:
        said, left_out = set[str](), 0
        while True:
            await asyncio.sleep(_SECONDS_PER_LOOK)
            plane = self._controller.plane
            if (count := plane.rules_left_out) > 2 * left_out:
                news = f"A table is full: {count:,} rules are left out, and their flows are hashed"
                log(logging.WARNING, None, news)
                left_out = count
            for fault in plane.faults().keys() - said:
                log(logging.ERROR, None, fault)
            # After a reload, a new plane counts from nothing.
            said, left_out = set(plane.faults()), min(left_out, count)

    def _left_on(self, name: str) -> str:
        installed = self._controller.sessions.switches[name].installed
        counts = {table: len(installed.get(table, ())) for table in ("routes", *RULE_TABLES)}
        counts["port groups"] = len(group_shares(installed.get("first_rows", {})))
        for loop in self._controller.plane.loops_of(name):
            counts |= {table: len(own) for table, own in loop.own_entries.get(name, {}).items()}
        return ", ".join(f"{what} {count:,}" for what, count in counts.items() if count)

    def say_what_stays(self, command: str) -> None:
        """`command` is the one that goes back to ECMP without a controller."""
        settings, online = self._service.settings, self._controller.sessions.online
        for name in (name for name in settings.own if name in online):
            log(logging.INFO, name, f"these entries stay: {self._left_on(name)}")
        if not online:
            return
        news = (
            f"Stopping. The switches go on forwarding as {settings.choice.spec} left them, but "
            "nothing follows a failure or answers ARP until a controller takes over"
        )
        way_back = "" if settings.choice.spec == "ecmp" else f". To go back to ECMP: {command}"
        log(logging.INFO, None, news + way_back)
        if drained := self._service.drains.targets:
            flags = " ".join(f"--fail {target}:drain" for target in drained)
            log(
                logging.WARNING, None, f"The next controller ends the drains, unless it has {flags}"
            )
