"""The flow engine: max-min fair rates on the paths that the switches' tables give."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import FlowKey
from flowloom.control.entries.lags import lags_by_switch
from flowloom.control.entries.tables import Update
from flowloom.control.stepping.arrays import Layout
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.meter import CounterRequest, Counters
from flowloom.control.stepping.together import Reader, Readers
from flowloom.engines.flow.core import ffi, library, pointer_to
from flowloom.engines.flow.switch import ArraySwitch, GroupMemory
from flowloom.engines.interface import EngineOptions, Job, flow_key
from flowloom.engines.simulation.engine import Simulator
from flowloom.engines.simulation.inputs import Inputs
from flowloom.engines.simulation.network import Report, SimulatedNetwork
from flowloom.engines.simulation.recorder import Recorder
from flowloom.topo.fabric import Fabric

_BYTES_PER_LINK, _BYTES_PER_ROUTE = 2500, 200
_SECONDS_PER_FLOW = 1e-4
_MOST_SWITCHES_IN_COHORTS = 1000


class FlowEngine(Simulator):
    name = "flow"
    switch = "arrays"
    smaller = "use a smaller fabric or fewer flows"

    def __init__(self, fabric: Fabric, options: EngineOptions) -> None:
        super().__init__(fabric, options)
        if self.tcp.subflows > 1:
            raise BadInputError(
                "the flow engine has no MPTCP; use --engine packet, or give the traffic "
                f"repeat={self.tcp.subflows} for as many uncoupled flows"
            )
        if self.tcp.file:
            raise BadInputError(
                f"the flow engine has no packets for {self.tcp.file.path.name} to control; "
                "use --engine packet"
            )
        if options.p4 is not None:
            raise BadInputError("the flow engine runs no P4; use --engine packet or lab with --p4")
        library()

    def fabric_bytes(self) -> float:
        switches, links, racks = map(
            len, (self.fabric.switches, self.fabric.links, self.fabric.racks)
        )
        distances = 12 * switches**2
        return (
            _BYTES_PER_LINK * links + (_BYTES_PER_ROUTE * switches + 2 * links) * racks + distances
        )

    def check(self, job: Job) -> None:
        if job.choice.program is not None:
            raise BadInputError(
                f"{job.choice.spec} has a P4 program of its own, and the flow engine runs no P4; "
                "use --engine packet or lab"
            )
        if job.choice.balancer is not None:
            raise BadInputError(
                f"{job.choice.spec} chooses each packet's entropy, and the flow engine has no "
                "packets; use --engine packet, or -s scatter for even spraying"
            )
        if any(0 < share < 1 for change in job.changes for share in change.losses.values()):
            raise BadInputError(
                "the flow engine cannot lose a share of a link's packets; use --engine packet or "
                "lab, or :silent to lose them all"
            )
        super().check(job)

    def seconds_for(self, job: Job) -> float:
        return _SECONDS_PER_FLOW * len(job.flows)

    def network(self, job: Job, plane: ControlPlane) -> "FlowNetwork":
        return FlowNetwork(self, job, plane)


class FlowNetwork(SimulatedNetwork):
    def __init__(self, engine: FlowEngine, job: Job, plane: ControlPlane) -> None:
        super().__init__(plane)
        # Each cohort's step costs a pass over all flows.
        self.cohorts = 4 if len(engine.fabric.switches) <= _MOST_SWITCHES_IN_COHORTS else 1
        self._fabric, self._flows = engine.fabric, job.flows
        self.inputs = inputs = Inputs(ffi, engine.conditions, job.flows, plane.marking)
        inputs.flows["reordered"] = np.nan
        self._states = ffi.new("struct switch_state[]", len(engine.fabric.switches))
        self._memory = GroupMemory.of(len(self._states))
        self._switches = {
            name: ArraySwitch(name, plane, self._states + node, inputs.link_of[node], self._memory)
            for name, node in engine.fabric.switch_index.items()
        }
        self._rates, self._dark = engine.fabric.wiring.rates.copy(), set[int]()
        self._offered, self._may_drop = np.zeros(len(inputs.links)), job.flows.is_udp.any()
        self._simulator = library().simulator_new(
            inputs.pointer, self._states, pointer_to(self._offered)
        )
        if job.trace:
            self.recorder = Recorder(ffi, job.trace)
            library().simulator_trace(self._simulator, self.recorder.pointer)

    def advance(self, until: float, patience: float) -> float:
        return float(library().simulator_run(self._simulator, until, patience))

    def set_rate(self, direction: int, rate: float) -> None:
        self._rates[direction] = rate
        library().simulator_set_rate(
            self._simulator, direction, rate * (direction not in self._dark)
        )

    def set_loss(self, direction: int, share: float) -> None:
        (self._dark.add if share else self._dark.discard)(direction)
        self.set_rate(direction, self._rates[direction])

    def follow_plane(self, switch: str) -> None:
        plane, arrays = self.plane, self._switches[switch]
        plan = plane.plan(switch)
        arrays.follow_cables(plane.cables_of(switch))
        if changes := arrays.route(plane.paths_of(switch), plan):
            self.cost.updates += changes
            plane.ledger.updates[switch] += changes
        plane.ledger.note_sizes(arrays.sizes)
        arrays.compare_groups_with(plane.untouched_groups(switch, plan) if plan.groups else None)
        has_rules = plan.flows or plan.metaflows or plan.weights or plane.learner(switch)
        if has_rules or any(self.installed[switch].values()):
            self.write(switch, self.updates_to(switch, plane.rule_tables(switch)))

    def write(self, switch: str, updates: list[Update]) -> None:
        self._switches[switch].write(self._simulator, updates)

    def counters(self, switch: str, time: float, request: CounterRequest) -> Counters:
        library().simulator_count(self._simulator)
        return self._switches[switch].counters(time, request, self._offered)

    @property
    def readers(self) -> Readers:
        return self._reader

    def _reader(self, switches: Sequence[str], ports: Layout, groups: Layout) -> Reader:
        nodes = [self._fabric.switch_index[switch] for switch in switches]
        directions = self.inputs.link_of[ports.by_row(nodes), np.concatenate(ports.orders)].astype(
            np.intp
        )
        cells = self._memory.places(groups.by_row(nodes), itertools.chain(*groups.orders))
        lags = lags_by_switch(self._fabric)
        with_lags = [
            (ports.part(n), self._switches[s]) for n, s in enumerate(switches) if s in lags
        ]

        def read() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            library().simulator_count(self._simulator)
            port_bytes = self._offered.take(directions)
            for part, switch in with_lags:
                port_bytes[part] = switch.port_bytes(self._offered)
            return port_bytes, self._memory.counters.take(cells)

        return read

    def reports(self) -> Iterator[Report]:
        found = ffi.new("struct report **")
        count = library().simulator_take_reports(self._simulator, found)
        by_node: dict[int, tuple[list[FlowKey], list[int]]] = defaultdict(lambda: ([], []))
        keys: dict[int, FlowKey] = {}
        for report in found[0][0:count] if count else ():
            if report.flow not in keys:
                keys[report.flow] = flow_key(self._flows[report.flow], self._fabric)
            flows, destinations = by_node[report.node]
            if report.of_destination:
                destinations.append(keys[report.flow].dst)
            else:
                flows.append(keys[report.flow])
        for node, (flows, destinations) in by_node.items():
            yield Report(self._fabric.switches[node], flows, destinations, lambda: None)

    def update_outcomes(self) -> None:
        library().simulator_report(self._simulator)

    def link_bytes(self) -> NDArray[np.float64]:
        if self._may_drop:
            return super().link_bytes()
        library().simulator_count(self._simulator)
        return self._offered

    def end_warmup(self) -> None:
        """There are no queues to watch."""

    def drops(self) -> Mapping[str, int]:
        return {}

    def steered_share(self) -> float | None:
        share = float(library().simulator_steered_share(self._simulator))
        return None if np.isnan(share) else share

    def close(self) -> None:
        library().simulator_free(self._simulator)
