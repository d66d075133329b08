"""One switch's port groups (section 4.2): their members, and which group each rack uses."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flowloom.control.dataplane import GROUPS
from flowloom.control.entries.groups import (
    NO_GROUP,
    ByRack,
    count_by_row,
    count_port_sets,
    in_turn,
    share_groups,
    shuffled,
)
from flowloom.control.plan import Plan
from flowloom.control.scheduler import Measurement
from flowloom.control.schedulers.dahu.balancing import PortLoads, with_ports, without_ports
from flowloom.control.schedulers.dahu.choices import Choices
from flowloom.control.schedulers.dahu.options import DahuOptions
from flowloom.topo.paths import Paths

ByRackIndex = NDArray[np.uint8]


def extra_hops(plan: Plan) -> ByRackIndex:
    """By rack, how much longer than the shortest its paths may be."""
    assert isinstance(plan.detours, ByRack)
    return plan.detours.array


def detouring_groups(plan: Plan) -> set[int]:
    assert isinstance(plan.group_of, ByRack)
    return set(plan.group_of.array[extra_hops(plan) > 0].tobytes())


class PortGroups:
    """A rack has a wide group, which is the paper's. Under `cautious` it uses that only while it
    has detours, and otherwise a narrow one that starts as ECMP's."""

    def __init__(self, paths: Paths, switch: str, options: DahuOptions) -> None:
        self.paths, self._switch, self._options = paths, switch, options
        # A neighbour is one hop nearer, as near, or one further. Constrained routing leaves out
        # the last kind, which on a HyperX gives a group per set of offset dimensions.
        extra = paths.extra_hops(switch)
        is_member = extra <= 1
        if options.groups == "single":
            is_member[(extra == 0).any(axis=1)] = True
        self.members, self._wide = share_groups(paths.fabric.fabric_ports(switch), is_member)
        self._first_mappings = {
            group: shuffled(ports, f"{switch}/{group}") for group, ports in self.members.items()
        }
        self._narrow = self._add_ecmps_groups() if options.cautious else self._wide
        self._when_intact = self._narrow, self._wide

    def first_plan(self) -> Plan:
        return self._plan(dict(self._first_mappings), np.zeros_like(self._wide))

    def allowing(self, plan: Plan, extra: ByRackIndex) -> Plan:
        """The plan with these extra hops; the very same one if it has them already."""
        if extra.tobytes() == extra_hops(plan).tobytes():
            return plan
        return self._plan(plan.groups, extra)

    def current_load(self, plan: Plan, measured: Measurement) -> PortLoads:
        """What each port group sends to each member port, and each port's aggregate."""
        return self.load_under(plan, measured.groups, self.choices.port_loads(measured.ports))

    def load_under(
        self, plan: Plan, groups: Mapping[tuple[int, int], float], loads: NDArray[np.float64]
    ) -> PortLoads:
        choices, targets = self.choices, self.choices.members
        if self._options.targets == "allowed":
            targets = choices.movable(extra_hops(plan))
            if self._narrow is not self._wide:
                targets = targets | self._movable_in_narrow_groups
        traffic = choices.group_loads(groups).reshape(targets.shape)
        return PortLoads(traffic, targets, loads, choices.capacities)

    def follow(self, paths: Paths) -> None:
        """Once a link has changed. Every plan must then be `repaired`."""
        self.paths = paths
        for stale in ("choices", "_in_wide_groups", "_movable_in_narrow_groups"):
            vars(self).pop(stale, None)
        if self._options.cautious:
            self._narrow, self._wide = map(self._with_all_shortest_ports, self._when_intact)

    def repaired(self, plan: Plan) -> Plan:
        """Section 4.6: a port's own fault remaps its virtual ports; others change only bitmaps."""
        up = self.paths.fabric.fabric_ports(self._switch)
        mappings = {**self._first_mappings, **plan.groups}
        for group, members in self.members.items():
            if live := [port for port in members if port in up]:
                mapping = without_ports(mappings[group], live)
                returning = sorted(set(live) - set(mapping)) if self._options.reserve else []
                mappings[group] = with_ports(mapping, returning, len(live))
        return self._plan(mappings, extra_hops(plan) * (self._wide != NO_GROUP))

    @cached_property
    def choices(self) -> Choices:
        most_extra = 1 if self._options.groups == "constrained" else 2
        return Choices(self.paths, self._switch, self.members, self._wide, most_extra)

    @cached_property
    def _in_wide_groups(self) -> ByRack:
        return ByRack(self.paths.fabric.rack_index, self._wide, NO_GROUP)

    @cached_property
    def _movable_in_narrow_groups(self) -> NDArray[np.bool_]:
        choices = Choices(self.paths, self._switch, self.members, self._narrow, 0)
        return choices.movable(np.zeros_like(self._narrow))

    def _plan(self, mappings: Mapping[int, bytes], extra: ByRackIndex) -> Plan:
        racks, group_of = self.paths.fabric.rack_index, self._in_wide_groups
        if self._narrow is not self._wide:
            group_of = ByRack(racks, np.where(extra, self._wide, self._narrow), NO_GROUP)
        return Plan(groups=mappings, group_of=group_of, detours=ByRack(racks, extra, 0))

    def _add_ecmps_groups(self) -> ByRackIndex:
        """Starting from ECMP's very paths, a switch loses nothing to another hash's bad luck.
        Where there is no room for those groups, the wide ones serve."""
        ports = self.paths.fabric.fabric_ports(self._switch)
        is_shortest = self.paths.extra_hops(self._switch) == 0
        if count_port_sets(is_shortest) >= GROUPS:
            return self._wide
        ecmps, numbers = share_groups(ports, is_shortest)
        if len({*self.members.values(), *ecmps.values()}) >= GROUPS:
            return self._wide
        ours = np.full(NO_GROUP + 1, NO_GROUP, np.uint8)
        for number, members in ecmps.items():
            ours[number] = group = self._group_with(members)
            self._first_mappings[group] = in_turn(members)
        return self._wide if np.array_equal(ours[numbers], self._wide) else ours[numbers]

    def _with_all_shortest_ports(self, numbers: ByRackIndex) -> ByRackIndex:
        """A fault can give a rack shortest ports that its group lacks, and which no probe would
        find. Meanwhile it uses a group of all ports, if there is room for one."""
        fabric = self.paths.fabric
        is_shortest = self.paths.extra_hops(self._switch) == 0
        is_member = np.zeros((NO_GROUP + 1, is_shortest.shape[1]), bool)
        for group, members in self.members.items():
            is_member[group] = [port in members for port in fabric.fabric_ports(self._switch)]
        lacking = (count_by_row(is_shortest) > 1) & (is_shortest > is_member[numbers]).any(axis=1)
        every = tuple(n for n, port in fabric.ports[self._switch].items() if not port.to_host)
        if not lacking.any() or len({*self.members.values(), every}) > GROUPS:
            return numbers
        return np.where(lacking, self._group_with(every), numbers).astype(np.uint8)

    def _group_with(self, members: tuple[int, ...]) -> int:
        """The number of the group that has these, which may be a new one."""
        for group, known in self.members.items():
            if known == members:
                return group
        group = len(self.members)
        self.members[group], self._first_mappings[group] = members, in_turn(members)
        return group
