"""What every engine is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from flowloom.base.scale import LEAST_PACKETS_IN_FLIGHT, REAL_LATENCY, Scale
from flowloom.control.dataplane import FlowKey
from flowloom.control.scheduler import Context
from flowloom.control.stepping.control_plane import Choice
from flowloom.control.stepping.cost import ControlCost
from flowloom.engines.tracing import Trace, TraceOrder
from flowloom.topo.fabric import DEFAULT_MTU, Fabric
from flowloom.topo.failures import LinkChange
from flowloom.topo.paths import Paths
from flowloom.traffic.flow import FRAME_BYTES, IP_PROTOCOL, Flow
from flowloom.traffic.table import FlowTable

SwitchKind = Literal["auto", "bmv2", "embedded"]
UNSHAPED: Literal["unshaped"] = "unshaped"
DEFAULT_QUEUE = 20  # twice what a link holds in a round trip
DEFAULT_LATENCY = REAL_LATENCY

Progress = Callable[[float], None]  # hears the seconds of traffic run so far


@dataclass(frozen=True)
class EngineOptions:
    switch: SwitchKind = "auto"
    tcp: str = "reno"
    rate: float | Literal["unshaped"] | None = None  # of host links; None lets the engine pick
    queue: int = DEFAULT_QUEUE  # packets, at each switch port
    round_trip: float | None = None  # seconds
    link_delay: float | None = None  # seconds on every link, in place of `round_trip`
    latency: float | None = DEFAULT_LATENCY  # a simulated controller's; None follows the fabric
    p4: Path | None = None  # a program in place of ours
    mtu: int = DEFAULT_MTU
    overrides_queues: bool = False  # whether `queue` wins over the fabric's own sizes
    grows_queues: bool = False  # whether a simulator may raise `queue` to suit the round trip
    has_real_controller: bool = True  # as the lab always has
    buffer: int | None = None  # bytes that each switch's ports share, in place of `queue`


def default_round_trip(rate: float, frame_bytes: int = FRAME_BYTES) -> float:
    """On links so slow that real cables would hold less than TCP's first window."""
    return LEAST_PACKETS_IN_FLIGHT * frame_bytes * 8 / rate


@dataclass(frozen=True)
class Conditions:
    """What an engine has settled on, for all the schedulers of a run alike."""

    fabric: Fabric  # at the rates in use
    switch: str
    round_trip: float
    shaped: bool = True
    shortest_interval: float = 0.0  # seconds between steps that the control loop can keep up
    versions: Mapping[str, str] = field(default_factory=dict)
    link_delay: float | None = None  # without it, the host links hold all of the round trip
    queue: int = DEFAULT_QUEUE  # packets, at each port that the fabric gives no size
    burst_bytes: float = 0.0  # that an idle link lets through in no time
    ends_on_ack: bool = False  # a flow has no handshake, and finishes at its sender
    has_real_controller: bool = True
    buffer: int | None = None  # bytes that each switch's ports share, in place of `queues`

    @cached_property
    def scale(self) -> Scale:
        rate, frame_bytes = self.fabric.busy_host_rate, self.fabric.frame_bytes
        return Scale(rate, frame_bytes, self.round_trip, self.has_real_controller)

    @cached_property
    def diameter(self) -> int:
        return Paths(self.fabric).diameter

    @cached_property
    def most_cables(self) -> int:
        return Paths(self.fabric).most_cables

    @cached_property
    def delays(self) -> NDArray[np.float64]:
        """One-way seconds, by direction."""
        fabric, round_trip = self.fabric, self.round_trip
        if self.link_delay is not None:
            return np.where(fabric.wiring.is_inside_host, 0.0, self.link_delay)
        if fabric.delays:
            round_trip = default_round_trip(fabric.busy_host_rate, fabric.frame_bytes)
        usual = np.where(fabric.wiring.is_between_switches, 0.0, round_trip / 4)
        return np.where(np.isnan(fabric.link_delays), usual, fabric.link_delays)

    @cached_property
    def queues(self) -> NDArray[np.float64]:
        """Packets, by direction."""
        return np.nan_to_num(self.fabric.link_queues, nan=self.queue)


@dataclass(frozen=True)
class Job:
    choice: Choice
    flows: FlowTable
    duration: float  # it ends sooner if every flow has finished
    warmup: float = 0.0  # seconds left out of goodput and link load
    seed: int = 0
    changes: Sequence[LinkChange] = ()
    drain: float = 0.0  # the most seconds after `duration`, in which no flow starts
    threads: int = 1  # that the engine may use; no result depends on it
    reroute: float | None = None  # seconds until routes follow a change; by default, the least
    counts_warmup_flows: bool = True  # in the completion times
    measures_steering: bool = True
    trace: TraceOrder | None = None  # it changes no result
    tables: Mapping[str, int] = field(default_factory=dict)  # smaller sizes than the program's

    @property
    def counted_from(self) -> float:
        """Goodput and link load leave out the warm-up, and the idle time before any flow."""
        return max(self.warmup, self.flows[0].start)

    @cached_property
    def patience(self) -> NDArray[np.float64]:
        """Seconds from each flow's start for which a drain waits for it.

        A UDP flow that is not whole soon after its last datagram has lost one.
        """
        rows, udp = self.flows.rows, self.flows.is_udp
        seconds = np.full(len(rows), np.inf)
        seconds[udp] = self.flows.wire_bits[udp] / rows["rate"][udp] + self.drain / 10
        return np.where(rows["size"], seconds, -np.inf)

    def context(self, conditions: Conditions) -> Context:
        fabric = conditions.fabric
        demands = {flow_key(flow, fabric): flow.rate or 0.0 for flow in self.flows.fixed_rate()}
        return Context(
            self.seed,
            conditions.shortest_interval,
            conditions.round_trip,
            demands,
            table_sizes=self.tables,
            queue=conditions.queue,
            has_real_controller=conditions.has_real_controller,
            measures_steering=self.measures_steering,
        )


def flow_key(flow: Flow, fabric: Fabric) -> FlowKey:
    src, dst = (fabric.host_by_name[name].address for name in (flow.src, flow.dst))
    protocol = IP_PROTOCOL["udp" if fabric.is_roce else flow.transport]
    return FlowKey(src, dst, protocol, flow.src_port, flow.dst_port)


def _numbers(*names: str) -> np.dtype[Any]:
    """NaN stands for what has not happened, or what an engine does not measure."""
    return np.dtype([(name, "f8") for name in names])


# Bytes delivered have reached the application, and a stall is a time without any.
FLOW_OUTCOME = _numbers(
    *("start", "finish", "longest_stall", "delivered", "delivered_in_warmup"),
    *("retransmissions", "reordered"),
)
LINK_OUTCOME = _numbers(
    *("packets", "bytes", "drops", "queue_mean", "queue_peak"), *("pauses", "paused")
)
_TOTALS = ("packets", "bytes", "drops", "pauses", "paused")


def new_flow_outcomes(count: int) -> NDArray[Any]:
    outcomes = np.zeros(count, FLOW_OUTCOME)
    outcomes["start"] = outcomes["finish"] = np.nan
    return outcomes


def new_link_outcomes(fabric: Fabric) -> NDArray[Any]:
    """Row 2n is link n from `a` to `b`, and row 2n + 1 the way back."""
    outcomes = np.zeros(2 * len(fabric.links), LINK_OUTCOME)
    outcomes["queue_mean"] = outcomes["queue_peak"] = np.nan
    return outcomes


def links_since(now: NDArray[Any], earlier: NDArray[Any]) -> NDArray[Any]:
    difference = now.copy()
    for total in _TOTALS:
        difference[total] -= earlier[total]
    return difference


@dataclass(frozen=True)
class Drain:
    """What came after the duration."""

    seconds: float = 0.0
    delivered: NDArray[np.float64] | float = 0.0  # each flow's bytes in that time


class Deadlock(NamedTuple):
    """Of priority flow control (PFC)."""

    time: float
    cycle: tuple[str, ...]  # switches, each paused by the next, and the last by the first


@dataclass(frozen=True)
class Outcome:
    """The links' figures end where any drain begins, at `elapsed`."""

    elapsed: float
    flows: NDArray[Any]  # of FLOW_OUTCOME, in the job's order
    links: NDArray[Any]  # of LINK_OUTCOME, after the warm-up
    periods: Sequence[float]  # when each ended, over the whole run...
    link_rates: NDArray[np.float32]  # ...and each link's bits per second in each
    switch_drops: Mapping[str, int]  # packets, by reason
    control: ControlCost
    cpu_busy: float | None = None  # the share of the machine in use
    fell_behind: bool = False  # the machine, not the scheduler, may have set the result
    drain: Drain = field(default_factory=Drain)
    steered_share: float | None = None  # None where the program does not count it
    # Those of `timeouts`, `marks` and `lost_on_dead_links` that the engine can count.
    events: Mapping[str, int] = field(default_factory=dict)
    trace: Trace | None = None
    deadlock: Deadlock | None = None
    steps: NDArray[Any] | None = None  # of STEP_OUTCOME, where the jobs have a graph of them


class Engine(Protocol):
    """Made from a fabric and EngineOptions, and used as a context manager."""

    name: str

    def __enter__(self) -> Conditions: ...

    def __exit__(self, *exception: object) -> None: ...

    def check(self, job: Job) -> None:
        """Raises BadInputError if the job is too much for it."""

    def run(self, job: Job, progress: Progress) -> Outcome: ...
