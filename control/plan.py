"""What a scheduler asks of a switch: once, in `Needs`, and at every step, in a `Plan`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flowloom.control.dataplane import PORTS, FlowKey, Learn, Metaflow, Selection


class Subflow(NamedTuple):
    """The part of a flow whose sequence number, or byte count, matches `value` under `mask`."""

    value: int
    mask: int
    port: int


class FlowRule(NamedTuple):
    port: int | None = None  # None counts the flow and leaves it to its route
    subflows: tuple[Subflow, ...] = ()  # they win over `port`
    by_count: bool = False  # subflows match the flow's byte count
    elephant: bool = False  # keeps a flow without a port out of the weighted groups


# By port. A step that pins thousands of flows need make no rule.
PINNED = tuple(FlowRule(port) for port in range(PORTS + 1))


class MetaflowRule(NamedTuple):
    port: int | None = None
    escalate: bool = False  # its flows are reported one by one


@dataclass(frozen=True)
class Plan:
    """Wanted state, beyond ECMP. A rack is named by its switch. Do not change it once returned."""

    flows: Mapping[FlowKey, FlowRule] = field(default_factory=dict)
    metaflows: Mapping[Metaflow, MetaflowRule] = field(default_factory=dict)
    # Port groups in place of ECMP's: by number, the port of each virtual port.
    groups: Mapping[int, bytes] = field(default_factory=dict)
    group_of: Mapping[str, int] = field(default_factory=dict)  # by rack
    detours: Mapping[str, int] = field(default_factory=dict)  # by rack, the extra hops allowed
    weights: Mapping[str, Mapping[int, float]] = field(default_factory=dict)  # by rack and port


class Marking(NamedTuple):
    """How hosts mark their elephants."""

    dscp: int
    threshold: int  # bytes
    by_backlog: bool  # bytes waiting in the socket, rather than bytes sent


@dataclass(frozen=True)
class Needs:
    interval: float | None = None  # seconds between steps; None steps only on link changes

    learn: Learn = Learn.NOTHING
    step_on_new_flows: bool = False  # at once, with the rates last measured
    idle_timeout: float = 1.0  # seconds of silence, and at least two steps, that end a flow
    fast_rate: float = 0.0  # bits per second that make a flow fast...
    fast_window: float = 0.0  # ...over this many seconds

    port_rates: bool = False
    group_rates: bool = False
    mice_rates: bool = False
    link_loads: bool = False

    selection: Selection = Selection.FLOW_HASH
    flowlet_gap: float = 0.0  # seconds
    deroute_threshold: int = 0
    marking: Marking | None = None
