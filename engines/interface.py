"""What every engine is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from flowloom.control.cost import ControlCost
from flowloom.control.dataplane import FlowKey
from flowloom.control.plane import Choice
from flowloom.control.scheduler import Context
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import LinkChange
from flowloom.topo.paths import Hop
from flowloom.traffic.flow import IP_PROTOCOL, Flow, FlowOutcome

SwitchKind = Literal["auto", "bmv2", "embedded"]
UNSHAPED: Literal["unshaped"] = "unshaped"
DEFAULT_QUEUE = 20  # twice what a link holds in a round trip

Progress = Callable[[float], None]  # hears the seconds of traffic run so far


@dataclass(frozen=True)
class EngineOptions:
    switch: SwitchKind = "auto"
    tcp: str = "reno"
    rate: float | Literal["unshaped"] | None = None  # of host links; None lets the engine pick
    queue: int = DEFAULT_QUEUE  # packets, at each switch port
    round_trip: float | None = None  # seconds; by default, ten packet times


@dataclass(frozen=True)
class Conditions:
    """What an engine has settled on, for all the schedulers of a run alike."""

    fabric: Fabric  # at the rates in use
    switch: str
    round_trip: float
    shaped: bool = True
    shortest_interval: float = 0.0  # seconds between steps that the control loop can keep up
    versions: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    choice: Choice
    flows: Sequence[Flow]
    duration: float  # it ends sooner if every flow has finished
    warmup: float = 0.0  # seconds left out of goodput and link load
    seed: int = 0
    changes: Sequence[LinkChange] = ()

    def context(self, conditions: Conditions) -> Context:
        fabric = conditions.fabric
        demands = {flow_key(flow, fabric): flow.rate for flow in self.flows if flow.rate}
        return Context(self.seed, conditions.shortest_interval, conditions.round_trip, demands)


def flow_key(flow: Flow, fabric: Fabric) -> FlowKey:
    src, dst = (fabric.host_by_name[name].address for name in (flow.src, flow.dst))
    return FlowKey(src, dst, IP_PROTOCOL[flow.transport], flow.src_port, flow.dst_port)


class LinkOutcome(NamedTuple):
    """One direction of a link, after the warm-up."""

    packets: int
    bytes: int
    drops: int  # by its queue


@dataclass(frozen=True)
class Outcome:
    elapsed: float
    flows: Sequence[FlowOutcome]  # in the job's order
    links: Mapping[Hop, LinkOutcome]  # by the node and port that send
    switch_drops: Mapping[str, int]  # packets, by reason
    control: ControlCost
    cpu_busy: float | None = None  # the share of the machine in use
    fell_behind: bool = False  # the machine, not the scheduler, may have set the result


class Engine(Protocol):
    """Made from a fabric and EngineOptions, and used as a context manager."""

    def __enter__(self) -> Conditions: ...

    def __exit__(self, *exception: object) -> None: ...

    def run(self, job: Job, progress: Progress) -> Outcome: ...
