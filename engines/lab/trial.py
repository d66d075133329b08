"""One scheduler's turn in the lab: its controller, the traffic and the failures, side by side."""

import asyncio
import pickle
import subprocess
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from ipaddress import IPv4Address
from typing import Any, NoReturn

import numpy as np

from flowloom.base.errors import FlowloomError
from flowloom.base.tasks import alongside
from flowloom.base.tools import last_words
from flowloom.control.entries.steering import STEERED_COUNTER, steered_share
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.engines.interface import Drain, Job, Outcome, Progress, links_since, new_flow_outcomes
from flowloom.engines.lab.cpu import CpuMeter, CpuUse
from flowloom.engines.lab.link_state import LinkWatcher
from flowloom.engines.lab.links import Links
from flowloom.engines.lab.pipes import new_log, python_command, read_log, send
from flowloom.engines.lab.queues import QueueSamples
from flowloom.engines.lab.switch_queues import SwitchQueues
from flowloom.engines.lab.traffic_agent import FlowOutcome, TrafficOrder
from flowloom.engines.lab.transfers import HostHandle
from flowloom.engines.timeline import Timeline
from flowloom.topo.failures import LinkChange

_AGENT = "from flowloom.engines.lab.traffic_agent import serve; serve()"
_PROGRESS_SECONDS = 0.25


class AgentProcess:
    """It can serve one trial after another, which spares each the start of a Python."""

    def __init__(self) -> None:
        self._log = new_log("traffic")
        self._process = subprocess.Popen(
            python_command(_AGENT),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )

    def _exchange(self, *messages: object) -> Any:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        try:
            for message in messages:
                send(self._process.stdin, message)
            answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            answer = FlowloomError(f"the hosts' traffic died: {last_words(read_log(self._log))}")
        if isinstance(answer, FlowloomError):
            raise answer
        return answer

    async def ask(self, message: object) -> Any:
        return await asyncio.to_thread(self._exchange, message)

    async def listen(self) -> Any:
        return await asyncio.to_thread(self._exchange)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._log.close()


class Trial:
    def __init__(
        self,
        job: Job,
        links: Links,
        plane: ControlPlane,
        switches: Mapping[str, ManagedSwitch],
        switch_queues: SwitchQueues | None = None,
        agent: AgentProcess | None = None,
    ) -> None:
        self._switch_queues, self._agent = switch_queues, agent
        self._job, self._links, self._plane, self._switches = job, links, plane, switches
        self._controller = Controller(plane, switches)
        self._controller.hosts.is_quiet = True
        self._watcher = LinkWatcher(plane.fabric, self._controller)
        self._origin = 0.0
        self._timeline = Timeline(_PROGRESS_SECONDS)
        self._queues = QueueSamples(plane.fabric)

    async def run(
        self, progress: Progress, once_installed: Callable[[], Awaitable[None]] | None = None
    ) -> tuple[Outcome, CpuUse]:
        job, network = self._job, self._links.network
        frame = job.flows.frame_bytes
        hosts = {
            host.name: HostHandle(
                network.host_pids[host.name], str(IPv4Address(host.address)), frame
            )
            for host in network.fabric.hosts
        }
        order = TrafficOrder(
            *(hosts, list(job.flows), job.duration, job.warmup, self._plane.marking),
            *(job.drain, job.patience.tolist(), job.flows.earlier_messages().tolist()),
        )
        with nullcontext(self._agent) if self._agent else closing(AgentProcess()) as agent:
            await asyncio.gather(self._controller.install(), agent.ask(order))
            if once_installed is not None:
                await once_installed()
            answering = map(self._controller.hosts.only_answer, self._switches.values())
            await alongside(network.neighbours.resolve(), *answering)
            await self._fail_beforehand()
            events = Counter({name: -count for name, count in self._links.host_events().items()})
            drops = Counter({reason: -count for reason, count in self._links.refusals().items()})
            self._links_at_start = self._links_when_warm = self._links.counts()
            self._origin = time.monotonic()
            outcome, use = await alongside(
                self._traffic(agent),
                self._controller.run(),
                self._watcher.follow() if job.reroute is None else self._reroute_late(job.reroute),
                self._fail_links(),
                self._drain_links(),
                self._end_warmup(),
                self._report(progress),
                self._sample_queues(),
            )
        self._plane.require_working_schedulers()
        # A switch that did not answer for seconds may not have forwarded either.
        outcome = replace(outcome, fell_behind=bool(self._controller.last_errors))
        drops.update(self._links.refusals())
        for counts in await asyncio.gather(*(s.drops() for s in self._switches.values())):
            drops.update({reason.name.lower(): count for reason, count in counts.items()})
        events.update(self._links.host_events())
        outcome = replace(outcome, switch_drops=dict(drops), events=dict(events))
        return replace(outcome, steered_share=await self._steered_share()), use

    async def _steered_share(self) -> float | None:
        if not self._plane.measures_steering:
            return None
        racks = (self._switches[rack] for rack in self._plane.paths.fabric.racks)
        counts = await asyncio.gather(*(one.cell_counts(STEERED_COUNTER, (0, 1)) for one in racks))
        return steered_share((cells[0].bytes, cells[1].bytes) for cells in counts)

    async def _traffic(self, agent: AgentProcess) -> tuple[Outcome, CpuUse]:
        cpu = CpuMeter()
        elapsed = await agent.ask(self._origin)
        use, links = cpu.read(), self._links.counts()
        self._queues.fill_in(links)
        if self._links.leaves_queueing:
            links["drops"] = links["queue_mean"] = links["queue_peak"] = np.nan
        load = self._timeline.finish(elapsed, links_since(links, self._links_at_start)["bytes"])
        ended, delivered, flows = await agent.listen()
        outcomes = new_flow_outcomes(len(flows))
        outcomes["reordered"] = np.nan
        for name, values in zip(FlowOutcome._fields, zip(*flows, strict=True), strict=True):
            outcomes[name] = np.array(values, float)
        outcome = Outcome(
            elapsed,
            outcomes,
            links_since(links, self._links_when_warm),
            *load,
            {},
            self._controller.cost,
            use.busy_share,
            drain=Drain(ended - elapsed, outcomes["delivered"] - delivered)
            if self._job.drain
            else Drain(),
        )
        return outcome, use

    async def _sleep_until(self, moment: float) -> None:
        await asyncio.sleep(self._origin + moment - time.monotonic())

    async def _end_warmup(self) -> None:
        if self._job.warmup:
            await self._sleep_until(self._job.warmup)
            self._links_when_warm = self._links.counts()

    async def _report(self, progress: Progress) -> NoReturn:
        while True:
            await asyncio.sleep(_PROGRESS_SECONDS)
            progress(now := time.monotonic() - self._origin)
            if now >= self._timeline.due:
                counts = links_since(self._links.counts(with_drops=False), self._links_at_start)
                self._timeline.record(now, counts["bytes"])

    async def _sample_queues(self) -> NoReturn:
        await self._sleep_until(self._job.counted_from)
        while True:
            await asyncio.sleep(_PROGRESS_SECONDS)
            await asyncio.to_thread(self._queues.take)

    async def _set_links(self, change: LinkChange) -> None:
        self._links.set_losses(change.losses)
        if change.rates:
            self._links.set_rates(change.rates)
            if self._switch_queues is not None:
                await self._switch_queues.set_rates(change.rates)

    async def _fail_beforehand(self) -> None:
        for change in (change for change in self._job.changes if change.is_before):
            await self._set_links(change)
            self._watcher.know_speeds(change.rates)
            await self._controller.change_links(change.rates)

    async def _fail_links(self) -> None:
        for change in (change for change in self._job.changes if not change.is_before):
            await self._sleep_until(change.time)
            await self._set_links(change)
            if change.rates and self._job.reroute is None:
                await self._watcher.set_speeds(change.rates)

    async def _drain_links(self) -> None:
        drains: dict[int, bool] = {}
        for change in (change for change in self._job.changes if change.drains):
            await self._sleep_until(change.time)
            drains |= change.drains
            await self._controller.drain({link for link, is_on in drains.items() if is_on})

    async def _reroute_late(self, delay: float) -> None:
        for change in self._job.changes:
            if change.rates and not change.is_before:
                await self._sleep_until(change.time + delay)
                await self._controller.change_links(change.rates)
