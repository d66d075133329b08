"""The packet engine: a C event core, with a compiled pipeline for every switch."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.slate import naming_calls
from flowloom.control.dataplane import CPU_PORT, DropReason, Learn
from flowloom.control.entries.steering import STEERED_COUNTER, steered_share
from flowloom.control.entries.tables import Update
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.meter import CounterRequest, Counters
from flowloom.engines.buffers import Buffers
from flowloom.engines.interface import Deadlock, EngineOptions, Job
from flowloom.engines.packet import shards
from flowloom.engines.packet.core import ffi as ffi
from flowloom.engines.packet.core import library_path
from flowloom.engines.packet.deadlocks import DeadlockWatch
from flowloom.engines.packet.plugins import Plugin, balancer_plugin, call_names, congestion_plugin
from flowloom.engines.packet.program import simulated, specialiser_for
from flowloom.engines.packet.switch import Lenders, PipelineSwitch
from flowloom.engines.simulation.engine import Simulator
from flowloom.engines.simulation.inputs import Inputs
from flowloom.engines.simulation.network import Report, SimulatedNetwork
from flowloom.engines.simulation.recorder import Recorder
from flowloom.engines.transport import Settings
from flowloom.switch import pipeline
from flowloom.switch.queue_fields import queue_fields_in
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import LinkChange
from flowloom.topo.paths import Paths

_BYTES_PER_SWITCH, _BYTES_PER_ROUTE, _BYTES_PER_QUEUED_PACKET = 200_000, 600, 30
_BYTES_PER_SUBFLOW = 16
_FRAMES_PER_SECOND = 1e6
_LONGEST_QUEUE = 65_000  # `struct link` counts in 16 bits
_QUEUE_ORDERS = "queue_orders"  # the register of p4src/slots/queues.p4


class PacketEngine(Simulator):
    name = "packet"
    switch = "embedded"
    smaller = "use a smaller fabric or --engine flow"
    takes_shortcuts = True  # which change no result

    def __init__(self, fabric: Fabric, options: EngineOptions) -> None:
        super().__init__(fabric, options)
        at_switches = self.fabric.wiring.sources < self.fabric.wiring.switches
        if (longest := self.conditions.queues[at_switches].max()) > _LONGEST_QUEUE:
            raise BadInputError(
                f"a port queues {longest:,.0f} packets, and the packet engine has room for "
                f"{_LONGEST_QUEUE:,}; give it fewer, or use --queue"
            )
        self.congestion_control = congestion_plugin(
            self.tcp, self.transport.macros(self.tcp, self.conditions)
        )
        self.compiled = simulated(self.program)
        self.library = ffi.dlopen(str(library_path()))

    def fabric_bytes(self) -> float:
        switches, racks = len(self.fabric.switches), len(self.fabric.racks)
        queued = (
            2
            * len(self.fabric.links)
            * np.nanmax(self.fabric.link_queues, initial=self.options.queue)
        )
        return (
            switches * (_BYTES_PER_SWITCH + _BYTES_PER_ROUTE * racks)
            + _BYTES_PER_QUEUED_PACKET * queued
        )

    def compiled_for(self, job: Job) -> pipeline.CompiledPipeline:
        own = job.choice.program
        return simulated(own) if own else self.compiled

    def balancer_for(self, job: Job) -> Plugin | None:
        if job.choice.balancer is None:
            return None
        balancer = job.choice.balancer_in(Paths(self.fabric), job.context(self.conditions))
        return balancer and balancer_plugin(balancer)

    def _plugins(self, job: Job) -> list[Plugin]:
        return list(filter(None, (self.congestion_control, self.balancer_for(job))))

    def runs_users_c(self, job: Job) -> bool:
        return not all(plugin.is_ours for plugin in self._plugins(job))

    def check(self, job: Job) -> None:
        self.compiled_for(job)
        self.host_settings()
        self.buffers(job.changes)
        for plugin in self._plugins(job):
            with plugin.loaded():
                pass
        if not self.tcp.ecn and any(
            getattr(kind, "hears_marks", 0) for kind, _ in job.choice.parts
        ):
            assume(
                f"{job.choice.spec} hears of no marks, since these hosts have no ECN; "
                "--tcp nscc, dctcp and reno:ecn=true have it"
            )
        super().check(job)

    def host_settings(self, changes: Sequence[LinkChange] = ()) -> Settings:
        """As `struct host_settings` has them."""
        tcp = self.tcp
        return {
            **{"subflows": tcp.subflows, "uses_ecn": tcp.ecn, "first_threshold": tcp.ssthresh},
            **self.transport.hosts(tcp, self.conditions, changes),
        }

    def buffers(self, changes: Sequence[LinkChange]) -> Buffers | None:
        conditions = self.conditions
        return self.transport.buffers(self.tcp, conditions, changes) if conditions.buffer else None

    def bytes_for(self, job: Job) -> float:
        return super().bytes_for(job) + _BYTES_PER_SUBFLOW * self.tcp.subflows * len(job.flows)

    def seconds_for(self, job: Job) -> float:
        wiring, rows = self.fabric.wiring, job.flows.rows
        asked = np.minimum(
            job.flows.wire_bits, np.where(rows["rate"], rows["rate"], np.inf) * job.duration
        )
        offered = np.bincount(rows["src"], asked, len(wiring.uplinks))
        bits = np.minimum(offered, wiring.rates[wiring.uplinks] * job.duration).sum()
        return float(bits / 8 / self.fabric.frame_bytes / _FRAMES_PER_SECOND)

    def network(self, job: Job, plane: ControlPlane) -> "PacketNetwork":
        return PacketNetwork(self, job, plane)


class PacketNetwork(SimulatedNetwork):
    cohorts = 16

    def __init__(self, engine: PacketEngine, job: Job, plane: ControlPlane) -> None:
        super().__init__(plane)
        self.inputs = Inputs(ffi, engine.conditions, job.flows, plane.marking)
        self._library, self._names = engine.library, engine.fabric.switches
        compiled, self._nodes = engine.compiled_for(job), engine.fabric.switch_index
        self._switches = {
            name: PipelineSwitch(compiled, plane.hash_seed(name), bool(plane.needs(name).counters))
            for name in self._names
        }
        self._lenders: Lenders = {}
        self._probes: dict[str, dict[tuple[bytes, float], int]] = {name: {} for name in self._names}
        for name, switch in self._switches.items():
            if (needs := plane.needs(name)).learn != Learn.NOTHING:
                switch.enable_digests()
            switch.enable_own_digests(needs.digests)
        pointers = [switch.pipeline.pointer for switch in self._switches.values()]
        self._pipelines = ffi.new("void *[]", pointers)
        self._reporting = ffi.new("uint32_t[]", len(pointers))
        self._held, self._congestion_control = ExitStack(), engine.congestion_control
        self.recorder = Recorder(ffi, job.trace) if job.trace else None
        self._buffers, self._watch = engine.buffers(job.changes), None
        if self._buffers and self._buffers.pauses:
            timeout = engine.host_settings(job.changes)["timeout"]
            self._watch = DeadlockWatch(self._library, engine.conditions, job, timeout)
        takes_shortcuts = engine.takes_shortcuts and not job.trace
        switches = self._switches.values()
        self._specialiser = specialiser_for(compiled, switches, plane) if takes_shortcuts else None
        fields = {
            "buffers": self._buffer_parts(self._buffers) if self._buffers else {},
            "trace": self.recorder.pointer if self.recorder else ffi.NULL,
            **{"work": self.inputs.pointer, "seed": job.seed, "pipelines": self._pipelines},
            **{"patience": engine.latency, "takes_shortcuts": takes_shortcuts},
            **self._program_parts(compiled),
            **self._host_parts(engine, job),
            "ports": engine.transport.ports(engine.tcp, engine.conditions),
        }
        parts = ffi.new("struct simulator_parts *", fields)
        self._divide(engine, job, parts)
        # A trail repeats one set of headers, which a trim would change.
        is_fixed = not (compiled.replicates or parts.ports.trims)
        if takes_shortcuts and is_fixed and parts.shard_count == 1 and parts.orders_array < 0:
            tracker = pipeline.origin_tracker(compiled.code)
            parts.process_tracking = pipeline.ffi.addressof(tracker, "pipeline_process")
        self._simulator = self._library.simulator_new(parts)

    def _divide(self, engine: PacketEngine, job: Job, parts: Any) -> None:
        wiring = engine.fabric.wiring
        most = min(shards.most_shards(wiring), self._library.simulator_most_shards(parts))
        parts.shard_count = min(job.threads, most)
        if parts.shard_count > 1:
            # A user's C may have static variables.
            are_tied = parts.hosts.has_direct_acks or engine.runs_users_c(job)
            divides_hosts = not are_tied and shards.are_independent(job.flows)
            if not divides_hosts:  # the first shard then has most of the work
                parts.shard_count = 2
            self._shards = shards.shards_of_nodes(wiring, parts.shard_count, divides_hosts)
            parts.shard_of = ffi.cast("uint8_t *", self._shards.ctypes.data)

    @staticmethod
    def _program_parts(compiled: pipeline.CompiledPipeline) -> dict[str, object]:
        parks = compiled.replicates
        if orders := compiled.program.registers.get(_QUEUE_ORDERS):
            # Parking is slow, and only a packet that has been through egress shows what it is.
            parks = bool(queue_fields_in(compiled.program.json))
        return {
            **{"parks_packets": parks, "orders_array": orders.index if orders else -1},
            "process": pipeline.ffi.addressof(compiled.library, "pipeline_process"),
        }

    @staticmethod
    def _buffer_parts(buffers: Buffers) -> dict[str, object]:
        arrays = {"pools": buffers.pools, "sizes": buffers.sizes}
        return buffers._asdict() | {
            name: ffi.cast("void *", array.ctypes.data) for name, array in arrays.items()
        }

    def _host_parts(self, engine: PacketEngine, job: Job) -> dict[str, object]:
        balancer, control, hold = engine.balancer_for(job), engine.congestion_control, self._held
        slate = hold.enter_context(naming_calls(call_names(balancer, control)))
        return {
            "hosts": engine.host_settings(job.changes),
            "recovery": ffi.new("char[]", engine.transport.recovery.encode()),
            "congestion_control": hold.enter_context(control.loaded()),
            "balancer": hold.enter_context(balancer.loaded()) if balancer else ffi.NULL,
            "plugin_call": ffi.cast("uint64_t *", ffi.from_buffer(slate)),
        }

    def advance(self, until: float, patience: float) -> float:
        """The patience is the engine's latency, to which the windows have been fitted."""
        self._lenders.clear()  # their tables may change from now on
        if self._specialiser:
            self._specialiser.review()
        now: float = self._library.simulator_run(self._simulator, until)
        if now == self._library.BAD_WINDOW:
            raise BadInputError(
                f"{self._congestion_control.path.name} set a window or a rate that is negative, "
                "or not a number; fix it"
            )
        if now == self._library.HEADERS_TOO_LONG:
            raise BadInputError(
                "the P4 program adds over 38 bytes of headers to a packet, which the packet "
                "engine has no room for; use --engine lab"
            )
        if self._watch:
            self._watch.look_if_due(self._simulator, now)
            self.is_stuck = self._watch.is_stuck
        return now

    def deadlock(self) -> Deadlock | None:
        if not self._watch:
            return None
        self._watch.look(self._simulator, self.now or 0.0)
        return self._watch.first

    def set_rate(self, direction: int, rate: float) -> None:
        self._library.simulator_set_rate(self._simulator, direction, rate)

    def set_loss(self, direction: int, share: float) -> None:
        self._library.simulator_set_loss(self._simulator, direction, share)

    def follow_plane(self, switch: str) -> None:
        tables = self.plane.tables(switch)
        if not self.installed[switch]:
            self.installed[switch] = self._switches[switch].borrow(tables, self._lenders)
            tables = {**tables, **self.installed[switch]}
        self.write(switch, self.updates_to(switch, tables))
        running, wanted = self._probes[switch], self.plane.probes(switch)
        for probe in running.keys() - wanted:
            number = running.pop(probe)
            self._library.simulator_stop_probe(self._simulator, self._nodes[switch], number)
        for frame, period in wanted:
            if (frame, period) not in running:
                running[frame, period] = self._library.simulator_start_probe(
                    self._simulator, self._nodes[switch], CPU_PORT, frame, len(frame), period
                )

    def write(self, switch: str, updates: list[Update]) -> None:
        self._switches[switch].write(updates)

    def counters(self, switch: str, time: float, request: CounterRequest) -> Counters:
        return self._switches[switch].counters(time, request)

    def reports(self) -> Iterator[Report]:
        count = self._library.simulator_take_reporting(self._simulator, self._reporting)
        for name in [self._names[self._reporting[n]] for n in range(count)]:
            switch = self._switches[name]
            report = switch.take_report()
            yield Report(name, *report, partial(switch.acknowledge, *report), switch.take_samples())

    def update_outcomes(self) -> None:
        self._library.simulator_report(self._simulator)

    def end_warmup(self) -> None:
        self._library.simulator_restart_queue_statistics(self._simulator)

    def drops(self) -> Mapping[str, int]:
        drops: Counter[str] = Counter()
        for switch in self._switches.values():
            cells = switch.pipeline.counters["drops"]
            # A program that was compiled for an earlier release has fewer reasons.
            reasons = list(DropReason)[: switch.pipeline.program.counters["drops"].size]
            drops.update({reason.name.lower(): cells[reason].packets for reason in reasons})
        refused = self._library.simulator_refusals(self._simulator)
        return {
            **drops,
            "too_long": refused.too_long,
            "unreadable_at_host": refused.unreadable_at_host,
            "lost_in_silence": refused.lost_in_silence,
        }

    def steered_share(self) -> float | None:
        cells = (switch.pipeline.counters[STEERED_COUNTER] for switch in self._switches.values())
        return steered_share((own[0].bytes, own[1].bytes) for own in cells)

    def events(self) -> Mapping[str, int]:
        counted = self._library.simulator_incidents(self._simulator)
        return {name: getattr(counted, name) for name in dir(counted)}

    def work_done(self) -> tuple[int, int]:
        """The events of the windows so far; and the sum of each window's busiest shard's."""
        work = self._library.simulator_work(self._simulator)
        return work.events, work.in_a_row

    def close(self) -> None:
        self._library.simulator_free(self._simulator)
        self._held.close()
