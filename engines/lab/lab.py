"""The lab itself: the first process of its namespaces, which builds all and runs each job."""

import asyncio
import os
import resource
from collections.abc import Coroutine, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

from flowloom.base.errors import FlowloomError
from flowloom.base.notes import assume, collected_notes
from flowloom.base.spec import Parameters
from flowloom.base.tasks import alongside
from flowloom.control.p4runtime.client import Client, SwitchError
from flowloom.control.p4runtime.controller import shortest_interval
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.scheduler import Context, LocalScheduler
from flowloom.control.stepping.control_plane import Choice, ControlPlane
from flowloom.engines.interface import (
    UNSHAPED,
    Conditions,
    Job,
    Outcome,
    Progress,
)
from flowloom.engines.lab.cpu import CpuUse, stopped_processes
from flowloom.engines.lab.delay_line import DelayLine
from flowloom.engines.lab.delays import with_usable_delays
from flowloom.engines.lab.engine import LabOrder
from flowloom.engines.lab.kernel import require_lossy_filter, require_marking_queue
from flowloom.engines.lab.links import Links, burst_bytes
from flowloom.engines.lab.network import Network, relay_ends
from flowloom.engines.lab.pace import BMV2_PACE, EMBEDDED_PACE
from flowloom.engines.lab.pipes import Parent, WithNotes
from flowloom.engines.lab.switch_queues import SwitchQueues, queue_fields_of
from flowloom.engines.lab.switches import Switches
from flowloom.engines.lab.trial import AgentProcess, Trial
from flowloom.engines.links import conditions_for, usual_queue
from flowloom.engines.tcp import parse_tcp
from flowloom.p4src.build import CompiledProgram
from flowloom.topo.fabric import Fabric
from flowloom.traffic.workload import Workload

_T = TypeVar("_T")
_PROBE_SECONDS = 1.0
_SECONDS_PER_LOOK = 0.5
# Past either of these, packets wait for a core rather than for a link.
_MOST_BUSY = 0.85
_MOST_LATE = 0.05


class Lab:
    def __init__(self, order: LabOrder) -> None:
        os.environ.update(order.environment)
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        fabric, options = with_usable_delays(order.fabric), order.options
        self._order = replace(order, fabric=fabric)
        self._shaped = options.rate != UNSHAPED
        if fabric.queues and not self._shaped:
            assume("the file's queue sizes are not used, since unshaped links have no queues")
        self._is_delayed = self._shaped or options.round_trip is not None or bool(fabric.delays)
        delayed = self._is_delayed and options.round_trip != 0
        network, queue = (
            Network(fabric, options.tcp, delayed, order.is_interactive),
            options.queue if self._shaped else None,
        )
        tcp, is_bmv2 = parse_tcp(options.tcp), order.bmv2 is not None
        mark_depth = tcp.mark_depth(usual_queue(fabric, options.queue)) if tcp.ecn else 0
        if mark_depth and is_bmv2:
            require_marking_queue()
        self.links = Links(network, queue, is_bmv2, mark_depth * is_bmv2)
        self._processes = Switches(fabric, order.bmv2, order.records, mark_depth)
        # Each by one of its links.
        self._delay_lines = {
            group[0]: DelayLine(relay_ends(fabric, link) for link in group)
            for group in network.relayed
        }
        self._schema = Schema(order.program)
        self._has_own_queues = False
        self.switches = {
            name: ManagedSwitch(Client(name, endpoint), self._schema)
            for name, endpoint in self._processes.endpoints.items()
        }
        self._queues = SwitchQueues(self.switches, order.bmv2 is not None)

    async def start(self) -> Conditions:
        await self.supervised(self._connect())
        rate = self._order.options.rate
        if rate is None:
            rate = min(await self._measure_rate(), self._order.fabric.host_rate)
        self._conditions = self._conditions_at(rate)
        return self._conditions

    async def run(self, job: Job, progress: Progress) -> Outcome:
        if any(change.losses for change in job.changes):
            require_lossy_filter()
        outcome, use = await self._trial(job, self._conditions, progress)
        late = max((line.take_late_share() for line in self._delay_lines.values()), default=0.0)
        is_behind = outcome.fell_behind or use.busy_share > _MOST_BUSY or late > _MOST_LATE
        return replace(outcome, fell_behind=is_behind)

    async def _refuse_if_frozen(self) -> NoReturn:
        while True:
            await asyncio.sleep(_SECONDS_PER_LOOK)
            for pid in stopped_processes():
                raise FlowloomError(
                    f"{self._processes.name_of(pid) or 'a process of the lab'} was stopped during "
                    "the run, so its figures would be false; run it again"
                )

    async def _connect(self) -> None:
        await asyncio.gather(*(switch.client.connect() for switch in self.switches.values()))

    async def supervised(self, work: Coroutine[Any, Any, _T]) -> _T:
        """A switch that dies explains more than the request that failed because of it."""
        try:
            return await alongside(work, self._processes.watch())
        except SwitchError:
            await asyncio.sleep(0.3)
            self._processes.check()
            raise

    def _conditions_at(self, rate: float | str) -> Conditions:
        fabric, options = self._order.fabric, self._order.options
        if not isinstance(rate, str):
            fabric = fabric.scaled_to(rate)
        conditions = conditions_for(fabric, options, "bmv2" if self._order.bmv2 else "embedded")
        return replace(
            conditions,
            round_trip=conditions.round_trip if self._is_delayed else 0.0,
            shaped=self._shaped,
            shortest_interval=shortest_interval(fabric),
            # A shaper lets one more frame through on credit.
            burst_bytes=burst_bytes(fabric.host_rate, fabric.frame_bytes) + fabric.frame_bytes,
        )

    async def _measure_rate(self) -> float:
        """Times a second of traffic from every host, on plain routes."""
        hosts = len(self._order.fabric.hosts)
        pace = BMV2_PACE if self._order.bmv2 else EMBEDDED_PACE
        conditions = self._conditions_at(pace.probe_rate(hosts))
        fabric = conditions.fabric
        flows = Workload.parse("stride").table(fabric, _PROBE_SECONDS, seed=0)
        job = Job(Choice("routes", ((LocalScheduler, Parameters()),)), flows, _PROBE_SECONDS)
        outcome, use = await self._trial(job, conditions, lambda seconds: None)
        carried = 8 * outcome.links["bytes"][fabric.wiring.uplinks].sum() / outcome.elapsed
        return pace.affordable_rate(carried, use, hosts)

    @cached_property
    def _agent(self) -> AgentProcess:
        return AgentProcess()

    async def _trial(
        self, job: Job, conditions: Conditions, progress: Progress
    ) -> tuple[Outcome, CpuUse]:
        self.take_program(job.choice.program or self._order.program)
        self.shape(conditions)
        plane = self.plane(job.choice, conditions.fabric, job.context(conditions))
        trial = Trial(job, self.links, plane, self.switches, self._queues, self._agent)
        running = trial.run(progress, lambda: self.start_queues(conditions))
        return await self.supervised(alongside(running, self._refuse_if_frozen()))

    def take_program(self, program: CompiledProgram) -> bool:
        """For the next controller to load. Returns whether the queues move with it."""
        self._schema, had_own_queues = Schema(program), self._has_own_queues
        self._has_own_queues = bool(queue_fields_of(program))
        for switch in self.switches.values():
            switch.schema = self._schema
        self.links.network.neighbours.make_static(not self._schema.has_packet_io)
        return self._has_own_queues != had_own_queues

    async def start_queues(self, conditions: Conditions) -> None:
        await self._queues.start(conditions, self._has_own_queues)

    async def set_rates(self, rates: Mapping[int, float]) -> None:
        self.links.set_rates(rates)
        await self._queues.set_rates(rates)

    def shape(self, conditions: Conditions) -> None:
        self.links.reset(conditions.fabric, self._has_own_queues)
        for link, line in self._delay_lines.items():
            line.set_delay(float(conditions.delays[2 * link]))
            line.take_late_share()

    def plane(self, choice: Choice, fabric: Fabric, context: Context) -> ControlPlane:
        return ControlPlane(choice, fabric, context, self._schema.limits)


async def _serve(parent: Parent) -> None:
    order: LabOrder = parent.receive()
    try:
        with collected_notes() as notes:
            lab = Lab(order)
        parent.send(WithNotes(await lab.start(), notes))
        while True:
            parent.send(await lab.run(await asyncio.to_thread(parent.receive), parent.send))
    except FlowloomError as error:
        parent.send(error)
    # The parent ends us, by closing the pipe.
    await asyncio.Event().wait()


def serve() -> None:
    asyncio.run(_serve(Parent()))
