"""What a scheduler asks of a switch: once, in `Needs`, and at every step, in a `Plan`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from flowloom.control.dataplane import PORTS, FlowKey, Learn, Metaflow, Selection


class Subflow(NamedTuple):
    """The part of a flow whose sequence number, or byte count, matches `value` under `mask`."""

    value: int
    mask: int
    port: int


class FlowRule(NamedTuple):
    """Where one flow goes."""

    port: int | None = None  # None counts the flow and leaves it to its route
    subflows: tuple[Subflow, ...] = ()  # they win over `port`, which must be set too
    by_count: bool = False  # subflows match the flow's byte count
    elephant: bool = False  # keeps a flow without a port out of the weighted groups


# By port. A step that pins thousands of flows need make no rule.
PINNED = tuple(FlowRule(port) for port in range(PORTS + 1))


class MetaflowRule(NamedTuple):
    """Where the flows of a metaflow go, unless they have rules of their own."""

    port: int | None = None
    escalate: bool = False  # its flows are reported one by one


class Entry(NamedTuple):
    """An entry of one of the program's own tables, with everything by its P4 name.

    An exact or optional field takes a number. A prefix takes (value, length), a ternary field
    (value, mask) and a range (low, high). Any but an exact field may be left out.
    """

    action: str
    arguments: Mapping[str, int] = {}
    match: Mapping[str, int | tuple[int, int]] | None = None  # None sets the default action
    priority: int = 1  # among ternary, range or optional matches, the highest wins


class Probe(NamedTuple):
    """A packet that the switch is handed once in every period, for its RECEIVE_PROBE slot."""

    fields: Mapping[str, int]  # of the program's PROBE_HEADER; the rest are 0
    period: float  # seconds


@dataclass(frozen=True)
class Plan:
    """The state that a switch should have. Traffic that it does not cover goes by ECMP.

    A rack is named by its switch. Do not change a plan once it has been returned.
    """

    flows: Mapping[FlowKey, FlowRule] = field(default_factory=dict)
    metaflows: Mapping[Metaflow, MetaflowRule] = field(default_factory=dict)
    # Port groups in place of ECMP's: by number, the port of each virtual port.
    groups: Mapping[int, bytes] = field(default_factory=dict)
    group_of: Mapping[str, int] = field(default_factory=dict)  # by rack, the group that it uses
    detours: Mapping[str, int] = field(default_factory=dict)  # by rack, the extra hops allowed
    # Weighted ECMP: by rack, each port's weight. With `Needs.mice_by_host`, it is by host.
    weights: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    # For what a program adds to ours:
    tables: Mapping[str, Sequence[Entry]] = field(default_factory=dict)  # by P4 name
    multicast: Mapping[int, Sequence[int]] = field(default_factory=dict)  # ports, by group
    clones: Mapping[int, Sequence[int]] = field(default_factory=dict)  # ports, by clone session
    probes: Sequence[Probe] = ()

    left_out: int = 0  # rules that it wanted, and found no room for; the run reports them
    count_subflows: Collection[FlowKey] = ()  # split flows whose subflows the next step reads


class Marking(NamedTuple):
    """How hosts mark their elephants."""

    dscp: int
    threshold: int  # bytes
    by_backlog: bool  # bytes waiting in the socket, rather than bytes sent


@dataclass(frozen=True)
class Needs:
    """What a scheduler wants measured, how often, and how its switches are set."""

    interval: float | None = None  # seconds between steps; None steps only on link changes

    learn: Learn = Learn.NOTHING  # which new flows or destinations the switch reports
    step_on_new_flows: bool = False  # a new flow causes a step at once, with the last rates
    idle_timeout: float = 1.0  # seconds of silence, and at least two steps, that end a flow
    fast_rate: float = 0.0  # bits per second that make a flow fast, for `Learn.FAST_HOST_FLOWS`
    fast_window: float = 0.0  # the seconds over which that rate is measured

    port_rates: bool = False  # fills `Measurement.ports`
    group_rates: bool = False  # fills `Measurement.groups`
    mice_rates: bool = False  # fills `Measurement.mice`
    link_loads: bool = False  # fills `Measurement.link_loads`

    selection: Selection = Selection.FLOW_HASH  # per-flow hashing, spraying or flowlet switching
    flowlet_gap: float = 0.0  # the flowlet timeout, in seconds
    deroute_threshold: int = 0  # how often a packet may leave the shortest paths
    marking: Marking | None = None  # has the hosts mark their elephants with a DSCP

    counters: Sequence[str] = ()  # the program's own counters to read at each step, by P4 name
    digests: Sequence[str] = ()  # the program's own digests to receive, by their struct's name

    mice_by_host: bool = False  # mice are counted and weighted by destination address, not by rack
    hash_queue_pair: bool = False  # the hash takes in RoCE's queue pair, beside the five-tuple
