"""What the two simulators have in common as engines."""

from abc import ABC, abstractmethod
from contextlib import closing

from flowloom.base.errors import BadInputError
from flowloom.base.machine import (
    require_memory,
    require_time,
    return_free_memory,
    seldom_collecting,
)
from flowloom.control.entries.limits import limits_for
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.engines.interface import (
    Conditions,
    EngineOptions,
    Job,
    Outcome,
    Progress,
)
from flowloom.engines.links import fabric_in_use, simulated_conditions, usual_queue
from flowloom.engines.simulation.driver import Driver
from flowloom.engines.simulation.network import SimulatedNetwork
from flowloom.engines.simulation.origin import from_first_event
from flowloom.engines.tcp import parse_tcp
from flowloom.engines.transport import transport_of
from flowloom.p4src.build import find_program
from flowloom.topo.fabric import DEFAULT_RATE, Fabric

_BYTES_PER_FLOW = 500  # as input and in the results; a live one takes more in the simulator


def rate_for(fabric: Fabric, options: EngineOptions) -> float | None:
    """The hosts' rate that a simulator scales the fabric to, if any."""
    if options.rate:
        return None if isinstance(options.rate, str) else options.rate
    has_own_rate = fabric.is_from_file or fabric.host_rate != DEFAULT_RATE
    return None if has_own_rate else transport_of(options.tcp).rate


class Simulator(ABC):
    name: str
    switch: str  # what stands in for the switches
    smaller: str  # advice for a scenario that is too large

    def __init__(self, fabric: Fabric, options: EngineOptions) -> None:
        if isinstance(options.rate, str):
            raise BadInputError(f"the {self.name} engine has no unshaped links; give a --rate")
        fabric = fabric_in_use(fabric, options)
        self.options, self.tcp = options, parse_tcp(options.tcp)
        self.transport = transport_of(options.tcp)
        rate = rate_for(fabric, options)
        self.fabric = fabric.scaled_to(rate) if rate else fabric
        self._require_memory(self.fabric_bytes())
        self.program = find_program(options.p4)
        self.limits = limits_for(self.program)
        self.limits.check(self.fabric)
        self.conditions = conditions = simulated_conditions(self.fabric, options, self.switch)
        self.tcp = self.tcp.fitted_to(conditions.scale, usual_queue(self.fabric, conditions.queue))
        self.latency = conditions.scale.latency if options.latency is None else options.latency

    @abstractmethod
    def fabric_bytes(self) -> float:
        """An estimate of the memory that the switches and their control plane take."""

    @abstractmethod
    def seconds_for(self, job: Job) -> float:
        """An estimate of the wall time."""

    @abstractmethod
    def network(self, job: Job, plane: ControlPlane) -> SimulatedNetwork: ...

    def _require_memory(self, estimate: float) -> None:
        require_memory(f"the {self.name} engine", estimate, self.smaller)

    def __enter__(self) -> Conditions:
        return self.conditions

    def __exit__(self, *exception: object) -> None:
        return

    def bytes_for(self, job: Job) -> float:
        return self.fabric_bytes() + _BYTES_PER_FLOW * len(job.flows)

    def runs_users_c(self, job: Job) -> bool:
        """Which may crash the process that runs it."""
        return False

    def check(self, job: Job) -> None:
        self._require_memory(self.bytes_for(job))
        require_time(f"the {self.name} engine", self.seconds_for(job), self.smaller)

    def run(self, job: Job, progress: Progress) -> Outcome:
        with seldom_collecting():
            outcome = from_first_event(job, progress, self._simulate)
        return_free_memory()
        return outcome

    def _simulate(self, job: Job, progress: Progress) -> Outcome:
        limits = limits_for(job.choice.program) if job.choice.program else self.limits
        plane = ControlPlane(job.choice, self.fabric, job.context(self.conditions), limits)
        with closing(self.network(job, plane)) as network:
            return Driver(job, network, self.latency).run(progress)
