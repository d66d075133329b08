"""A lab whose controller runs in a thread, for a prompt to ask things of."""

import asyncio
import logging
import os
import sys
import threading
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from finsy.proto import p4r

from flowloom.base.errors import BadInputError, FlowloomError, unknown
from flowloom.base.notes import assume, collected_notes
from flowloom.base.tools import answer_to
from flowloom.control.entries.limits import limits_for
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.drains import Drains, set_drained
from flowloom.control.p4runtime.log import LOG, LineFormat
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.scheduler import Context
from flowloom.control.stepping.control_plane import Choice, ControlPlane
from flowloom.engines.lab import thrift
from flowloom.engines.lab.addressing import LEAST_IPV6_MTU, can_have_ipv6, hosts_file
from flowloom.engines.lab.interactive.door import open_door
from flowloom.engines.lab.interactive.launch import PromptOrder
from flowloom.engines.lab.interactive.link_conditions import LinkConditions
from flowloom.engines.lab.isolation import show_host_names
from flowloom.engines.lab.kernel import require_lossy_filter
from flowloom.engines.lab.lab import Lab
from flowloom.engines.lab.link_state import LinkWatcher
from flowloom.engines.lab.switches import has_thrift, thrift_port
from flowloom.p4src.build import CompiledProgram, find_program

_T = TypeVar("_T")
_TAKE_OVER_SECONDS = 30


def _log_to(path: Path, switch: str) -> None:
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(LineFormat())
    handler.addFilter(lambda record: getattr(record, "switch", None) == switch)
    LOG.addHandler(handler)
    LOG.setLevel(logging.DEBUG)


class Session:
    def __init__(self, order: PromptOrder, doors: Path) -> None:
        self.order, self._loop = order, asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.wait(self._start(doors))

    def wait(self, work: Coroutine[Any, Any, _T]) -> _T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self, doors: Path) -> None:
        show_host_names(hosts_file(self.order.lab.fabric), doors / "hosts")
        with collected_notes() as self.notes:
            if not can_have_ipv6(self.order.lab.fabric):
                assume(
                    f"hosts have no IPv6: the kernel lacks it, or --mtu is under {LEAST_IPV6_MTU}"
                )
            self.lab = lab = Lab(self.order.lab)
            self.program = self.order.choice.program or self.order.lab.program
            self.order.lab.check(self.order.choice.spec, self.program)
        self.conditions = conditions = await lab.start()
        self.fabric, self.choice = conditions.fabric, self.order.choice
        lab.take_program(self.program)
        lab.shape(conditions)
        self._doors, self._losses, self._drains = [], dict[int, float](), Drains()
        for name, switch in lab.switches.items():
            label = self.fabric.labels[name]
            self._doors.append(await open_door(doors, label, switch.client.endpoint))
            if path := self.order.lab.records.log(label):
                _log_to(path, name)
        self.controller = self._controller_for(self.choice, self.program)
        await lab.supervised(self.controller.install())
        await lab.start_queues(conditions)
        self._watcher = LinkWatcher(self.fabric, self.controller)
        self._following = self._in_background(lab.supervised(self._watcher.follow()))
        self._controlling = self._in_background(self.controller.run())

    def _in_background(self, work: Coroutine[Any, Any, object]) -> "asyncio.Task[object]":
        def end_the_lab(task: "asyncio.Task[object]") -> None:
            if not task.cancelled():
                error = task.exception()
                print(
                    f"\nflowloom: {error if isinstance(error, FlowloomError) else repr(error)}",
                    file=sys.stderr,
                )
                os._exit(1)

        task = asyncio.create_task(work)
        task.add_done_callback(end_the_lab)
        return task

    def _controller_for(self, choice: Choice, program: CompiledProgram) -> Controller:
        interval, round_trip = self.conditions.shortest_interval, self.conditions.round_trip
        choice.require_no_balancer()
        context = Context(self.order.seed, interval, round_trip, queue=self.conditions.queue)
        context = replace(context, table_sizes=self.order.table_sizes)
        plane = ControlPlane(choice, self.fabric, context, limits_for(program))
        set_drained(plane, self._drains.links(self.fabric), 0.0)
        return Controller(plane, self.lab.switches)

    async def use(self, choice: Choice) -> None:
        """The new controller takes the switches over as they are, so traffic goes on. If its
        program is another, or has been edited, they are given that first."""
        order = self.order.lab
        program = choice.program or await asyncio.to_thread(find_program, order.options.p4)
        with collected_notes() as self.notes:
            order.check(choice.spec, program)
        successor = self._controller_for(choice, program)
        if (
            Schema(program).config.cookie
            == next(iter(self.lab.switches.values())).schema.config.cookie
        ):
            successor.by_hand.update(self.controller.by_hand)
        self._controlling.cancel()
        with suppress(asyncio.CancelledError):
            await self._controlling
        for switch in self.lab.switches.values():
            await switch.client.close()
        self.program, links = program, enumerate(self.controller.plane.fabric.links)
        changed = {n: link.rate for n, link in links if link != self.fabric.links[n]}
        if self.lab.take_program(program):
            self.lab.shape(self.conditions)
            self.lab.links.set_rates(changed)
            self.lab.links.set_losses(self._losses)
        self.choice, self.controller, self._watcher.controller = choice, successor, successor
        await self._watcher.announce()
        self._controlling = self._in_background(successor.run())
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(successor.all_answer(), _TAKE_OVER_SECONDS)
            await self.lab.start_queues(self.conditions)
            await self.lab.set_rates({link: rate for link, rate in changed.items() if rate})

    async def register(self, name: str, register: str) -> list[int]:
        """Every cell. BMv2 gives registers only through Thrift."""
        switch, bmv2 = self.lab.switches[name], self.order.lab.bmv2
        known = {one.preamble.alias: one for one in switch.schema.config.p4info.registers}
        if register not in known:
            raise unknown("register", register, known)
        info = known[register]
        if bmv2 is None:
            wanted = p4r.Entity(register_entry=p4r.RegisterEntry(register_id=info.preamble.id))
            cells = await switch.client.read([wanted])
            return [int.from_bytes(cell.register_entry.data.bitstring, "big") for cell in cells]
        if not has_thrift(answer_to(bmv2, "--help")) or info.type_spec.bitstring.bit.bitwidth > 64:
            raise BadInputError(
                "BMv2 gives registers only of up to 64 bits, and only if it was built with "
                "Thrift; use --switch embedded"
            )
        return await thrift.read_register(
            thrift_port(self.fabric.switch_index[name]), info.preamble.name
        )

    @property
    def link_conditions(self) -> LinkConditions:
        plane = self.controller.plane
        return LinkConditions(self.fabric, plane.fabric, self._losses, plane.drained)

    async def drain(self, target: str) -> None:
        self._drains.add(target, self.controller.plane.fabric)
        await self.controller.drain(self._drains.links(self.fabric))

    async def undrain(self, target: str) -> None:
        if self._drains.remove(target, self.fabric):
            await self.controller.drain(self._drains.links(self.fabric))

    async def set_losses(self, losses: Mapping[int, float]) -> None:
        if any(losses.values()):
            require_lossy_filter()
        self._losses |= losses
        self.lab.links.set_losses(losses)

    async def set_rates(self, rates: Mapping[int, float]) -> None:
        """Returns once the controller has heard of it."""
        await self.lab.set_rates(rates)
        await self._watcher.set_speeds(rates)
        for _ in range(100):
            await asyncio.sleep(0.05)
            links = self.controller.plane.fabric.links
            if all(links[link].rate == rate for link, rate in rates.items()):
                break
        for switch in self.lab.switches.values():
            async with switch.writing:
                pass
