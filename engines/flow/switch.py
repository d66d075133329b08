"""A switch as arrays. Compiled pipelines for thousands of switches would take gigabytes, and
minutes to fill."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowloom.control.dataplane import (
    BUCKETS,
    GROUPS,
    PORTS,
    VIRTUAL_PORTS,
    FlowKey,
    Metaflow,
)
from flowloom.control.entries.groups import NO_GROUP, count_by_row, in_rack_order
from flowloom.control.entries.lags import lags_by_switch, member_buckets
from flowloom.control.entries.routes import ecmp_groups
from flowloom.control.entries.subflows import subflow_entries
from flowloom.control.entries.tables import Action, Key, Update
from flowloom.control.plan import Plan
from flowloom.control.stepping import cost
from flowloom.control.stepping.arrays import Column
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.control.stepping.meter import Count, CounterRequest, Counters
from flowloom.engines.flow.core import ffi, library, pointer_to
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_KINDS = ("flows", "subflows", "metaflows", "weighted_groups")  # as in c/simulator.h
_SOME_ROUTES, _ANYTHING = 1, 2  # likewise
_NO_RACK = 2**32 - 1
# The rule's fields that each action's arguments fill, and those that it sets besides.
_ACTIONS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "watch_flow": (("elephant",), ()),
    "pin_flow": (("port",), ("elephant",)),
    "split_flow": (("port", "by_count"), ("elephant", "split")),
    "pin_subflow": (("port",), ()),
    "watch_metaflow": ((), ()),
    "pin_metaflow": (("port", "escalate"), ()),
    "weighted_port": (("port",), ()),
}


def _new_rule(table: str, node: int, key: Key) -> Any:
    match = cast(Any, key[0])
    fields = {"kind": _KINDS.index(table), "node": node, "priority": key[1]}
    if table != "flows":
        fields["value"], fields["mask"] = match[-1]
    if len(match) == 2:
        fields["dst"] = match[0]
    else:
        fields["src"], fields["dst"], fields["protocol"] = match[:3]
        fields["ports"] = match[3] << 16 | match[4]
    return ffi.new("struct rule *", fields)


def _set_action(rule: Any, action: Action) -> None:
    rule.port = rule.elephant = rule.split = rule.by_count = rule.escalate = 0
    parameters, flags = _ACTIONS[action[0]]
    for field, value in (*zip(parameters, action[1], strict=True), *((flag, 1) for flag in flags)):
        setattr(rule, field, value)


class GroupMemory(NamedTuple):
    """By group and then by switch. Most switches use only their first few groups, which so lie
    close together, and the rest take no memory."""

    ports: NDArray[np.uint8]  # by virtual port
    untouched: NDArray[np.uint8]
    counters: NDArray[np.float64]  # bytes, by port

    @classmethod
    def of(cls, switches: int) -> "GroupMemory":
        ports, untouched = (np.zeros((GROUPS, switches, VIRTUAL_PORTS), np.uint8) for _ in range(2))
        return cls(ports, untouched, np.zeros((GROUPS, switches, PORTS)))

    def places(self, nodes: ArrayLike, cells: Iterable[tuple[int, int]]) -> NDArray[np.intp]:
        """In the flattened `counters`, of (group, port) cells at these switches."""
        groups, ports = np.fromiter(itertools.chain.from_iterable(cells), np.intp).reshape(-1, 2).T
        return np.asarray((groups * self.counters.shape[1] + nodes) * PORTS + ports - 1)


@functools.lru_cache(maxsize=2)
def _routes_by_rack(fabric: Fabric) -> NDArray[np.intp]:
    """Its prefixes and its hosts."""
    return np.array([(len(fabric.rack_prefixes[r]), len(own)) for r, own in fabric.racks.items()])


def _route_count(paths: Paths, switch: str, by_host: bool) -> int:
    ways, fabric = count_by_row(paths.extra_hops(switch) == 0), paths.fabric
    prefixes, hosts = _routes_by_rack(fabric).T
    far = np.where((ways > 1) & by_host, hosts, prefixes)[ways > 0].sum()
    return int(far) + sum(port.to_host and port.rate > 0 for port in fabric.ports[switch].values())


class ArraySwitch:
    def __init__(
        self,
        name: str,
        plane: ControlPlane,
        state: Any,
        link_of: NDArray[Any],
        memory: GroupMemory | None = None,
    ) -> None:
        """`state` is its `struct switch_state`, and `link_of` each port's direction. All
        switches may share one `memory`."""
        fabric, needs = plane.paths.fabric, plane.needs(name)
        self._name, self._state, self._node = name, state, fabric.switch_index[name]
        self._ports, self._frame_bytes = list(fabric.ports[name]), fabric.frame_bytes
        self._directions = link_of[self._ports]
        self._lags, self._cables = lags_by_switch(plane.fabric).get(name, []), plane.fabric
        if self._lags:
            self._firsts = np.arange(PORTS + 1, dtype=np.uint8)
            self._members = np.repeat(self._firsts[:, None], BUCKETS, axis=1)
            for lag in self._lags:
                self._firsts[list(lag)] = lag[0]
            state.lag_firsts, state.lag_members = map(pointer_to, (self._firsts, self._members))
            self._deal_buckets()
        self._rules: dict[str, dict[Key, Any]] = defaultdict(dict)
        self._paths: Paths | None = None
        self._plan, self._mice_by_host = Plan(), plane.mice_by_host
        self.sizes = {"routes": 0, cost.GROUPS: 0}  # as the P4 program's tables would have them
        self._cells: tuple[tuple[int, int], ...] = ()
        self._cell_places = np.empty(0, np.intp)
        racks = len(fabric.racks)
        targets, state.mice_by_host = (
            len(fabric.hosts) if needs.mice_by_host else racks,
            needs.mice_by_host,
        )
        self._group_of, self._detours = np.zeros(racks, np.uint8), np.zeros(racks, np.uint8)
        self._changed_racks, state.rack_count = np.zeros(racks, bool), racks
        self._memory = memory or GroupMemory.of(len(fabric.switches))
        self._groups, self._untouched, counters = (part[:, self._node] for part in self._memory)
        self._untouched_pointer = pointer_to(self._untouched)
        state.group_stride = len(fabric.switches)
        self._untouched_groups: dict[int, bytes] = {}
        self._group_bytes = counters if needs.group_rates else np.zeros(0)
        self._mice_bytes = np.zeros(targets + 1 if needs.mice_rates else 0)
        for field in (
            "group_of",
            "detours",
            "changed_racks",
            "groups",
            "group_bytes",
            "mice_bytes",
        ):
            if len(array := getattr(self, f"_{field}")):
                setattr(state, field, pointer_to(array))
        state.seed, state.rack = plane.hash_seed(name), fabric.rack_index.get(name, _NO_RACK)
        state.deroute_threshold, state.selection = needs.deroute_threshold, needs.selection
        state.learn, state.honour_mark = needs.learn, needs.marking is not None
        state.flowlet_gap, state.fast_window = needs.flowlet_gap, needs.fast_window
        state.fast_bytes = needs.fast_rate * needs.fast_window / 8

    def _deal_buckets(self) -> None:
        for first, members in member_buckets(self._cables, self._name).items():
            self._members[first] = 0
            for port, (low, high) in members.items():
                self._members[first, low : high + 1] = port

    def follow_cables(self, cables: Fabric) -> None:
        """Before `route`, which has the flows take their paths again."""
        if self._lags and cables is not self._cables:
            self._cables = cables
            self._deal_buckets()

    def port_bytes(self, offered: NDArray[np.float64]) -> NDArray[np.float64]:
        """A LAG's are counted on its first port."""
        own: NDArray[np.float64] = offered[self._directions]
        if self._lags:
            own = np.bincount(self._firsts[self._ports], own, PORTS + 1)[self._ports].astype(float)
        return own

    def route(self, paths: Paths, plan: Plan) -> int:
        """Returns how many routes and groups have changed."""
        old, self._plan, is_new, changes = self._plan, plan, paths is not self._paths, 0
        if is_new:
            self._paths, state = paths, self._state
            self._up = np.array(list(paths.fabric.fabric_ports(self._name)), np.uint8)
            state.ports, state.port_count = pointer_to(self._up), len(self._up)
            state.extra_hops = pointer_to(paths.extra_hops(self._name))
            self.sizes["routes"] = _route_count(paths, self._name, self._mice_by_host)
        elif plan is old:
            return 0
        if not plan.groups and (is_new or old.groups):
            groups, self._group_of[:] = ecmp_groups(paths, self._name)
            changes += self._set_groups(groups, {})
        elif plan.groups:
            if plan.groups is not old.groups:
                changes += self._set_groups(plan.groups, old.groups)
            if not old.groups or plan.group_of is not old.group_of:
                changes += self._set_by_rack(self._group_of, plan.group_of, NO_GROUP)
        if plan.detours is not old.detours and (plan.detours or old.detours):
            changes += self._set_by_rack(self._detours, plan.detours, 0)
        if changes or is_new:
            is_anything = is_new or not (plan.groups and old.groups)
            self._state.changed = max(
                self._state.changed, _ANYTHING if is_anything else _SOME_ROUTES
            )
        return changes

    def compare_groups_with(self, untouched: Mapping[int, bytes] | None) -> None:
        """Where its own differ from these, they steer. None stands for ECMP's, which never do."""
        self._state.untouched = ffi.NULL if untouched is None else self._untouched_pointer
        if untouched is not None and untouched != self._untouched_groups:
            self._untouched[list(self._untouched_groups)] = 0
            for group, ports in untouched.items():
                self._untouched[group] = np.frombuffer(ports, np.uint8)
            self._untouched_groups = dict(untouched)

    def _set_groups(self, groups: Mapping[int, bytes], old: Mapping[int, bytes]) -> int:
        self.sizes[cost.GROUPS] = len(groups)
        changed = [group for group, ports in groups.items() if ports != old.get(group)]
        for group in changed:
            self._groups[group].data[:] = groups[group]
            self._state.changed_groups |= 1 << group
        return len(changed)

    def _set_by_rack(self, array: NDArray[np.uint8], values: Mapping[str, int], blank: int) -> int:
        assert self._paths is not None
        wanted = in_rack_order(values, self._paths.fabric.rack_index, blank)
        is_changed = array != wanted
        array[:] = wanted
        self._changed_racks |= is_changed
        return int(np.count_nonzero(is_changed))

    def write(self, simulator: Any, updates: Iterable[Update]) -> None:
        for _, table, key, action in updates:
            rules, self._state.changed = self._rules[table], _ANYTHING
            if action is None:
                library().simulator_remove_rule(simulator, rules.pop(key))
                continue
            if key not in rules:
                rules[key] = _new_rule(table, self._node, key)
                library().simulator_add_rule(simulator, rules[key])
            _set_action(rules[key], action)

    def _rule_bytes(self, table: str, wanted: bool) -> Iterable[tuple[Any, int]]:
        rules = self._rules[table].items() if wanted else ()
        return ((key[0], round(rule.bytes)) for key, rule in rules)

    def counters(self, time: float, request: CounterRequest, offered: NDArray[Any]) -> Counters:
        if request.groups is not self._cells:
            self._cells = request.groups
            self._cell_places = self._memory.places(self._node, self._cells)
        flows: dict[FlowKey, Count] = {
            match: Count(-(-size // self._frame_bytes), size)
            for match, size in self._rule_bytes("flows", request.flows)
        }
        metaflows = self._rule_bytes("metaflows", request.metaflows)
        installed, asked = self._rules["subflows"], subflow_entries(request.subflows)
        return Counters(
            time,
            flows,
            {Metaflow(dst, *bits): size for (dst, bits), size in metaflows},
            Column(self._ports, self.port_bytes(offered)) if request.ports else {},
            Column(self._cells, self._memory.counters.take(self._cell_places)),
            {rack: round(self._mice_bytes[group]) for rack, group in request.mice.items()},
            subflows={key[0]: round(installed[key].bytes) for key in asked if key in installed},
        )
