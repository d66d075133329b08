"""The switch software (section 4): which ports a rack may use, and how groups share them."""

from collections import defaultdict
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share
from flowloom.control.dataplane import MAX_DEROUTES, PORTS
from flowloom.control.groups import share_groups, shuffled
from flowloom.control.plan import Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement, Steers
from flowloom.control.schedulers.dahu.balancing import (
    PortLoads,
    balance_fully,
    balance_quickly,
    remap,
    with_ports,
    without_ports,
)


class DahuOptions(Parameters):
    groups: Literal["constrained", "single"] = "constrained"
    load: Annotated[Share, Field(gt=0)] = 0.8  # of the allowed ports, at which more are allowed
    deroutes: Annotated[int, Field(ge=0, le=MAX_DEROUTES)] = 1  # the threshold
    hold: Annotated[int, Field(ge=0)] = 10  # quiet intervals before a detour is withdrawn
    balance: Literal["heuristic", "full", "none"] = "heuristic"
    ports: Annotated[int, Field(ge=1, le=PORTS)] = 16  # R, for the heuristic
    tolerance: Share = 0.1  # the imbalance, as a share of a link, that is left alone
    interval: Period | None = None


class Dahu(LocalScheduler):
    Options = DahuOptions
    options: DahuOptions
    steers = Steers.THE_REST

    def setup(self) -> None:
        """Groups are made once, for the intact fabric. Faults elsewhere change only bitmaps."""
        # A neighbour is one hop nearer, as near, or one further. Constrained routing (section
        # 4.2.2) leaves out the last kind, which on a HyperX gives a group per set of offset
        # dimensions.
        self._most_extra = 1 if self.options.groups == "constrained" else 2
        members = {
            rack: self.paths.detour_ports(self.switch, rack, 1)
            if self.options.groups == "constrained"
            else tuple(self.fabric.fabric_ports(self.switch))
            for rack in self.fabric.racks
            if rack != self.switch
        }
        self._members, self._group_of = share_groups({r: m for r, m in members.items() if m[1:]})
        self._groups = {
            group: shuffled(ports, f"{self.switch}/{group}")
            for group, ports in self._members.items()
        }
        self._detours: dict[str, int] = {}
        self._quiet: dict[str, int] = defaultdict(int)
        self._choices: dict[str, list[tuple[int, ...]]] = {}
        self._choices_for: object = None

    def needs(self) -> Needs:
        return Needs(
            interval=self.options.interval or self.scaled_interval(0.01),
            port_rates=True,
            group_rates=self.options.balance != "none",
            deroute_threshold=self.options.deroutes,
        )

    def step(self, measured: Measurement) -> Plan:
        if self._choices_for is not self.paths:
            self._follow_link_state()
        if measured.fresh:
            # Balance first: the counters describe the bitmaps as they have been.
            if self.options.balance != "none" and self._groups:
                self._balance(measured)
            if self.options.deroutes:
                self._choose_detours(measured)
        return Plan(groups=self._groups, group_of=self._group_of, detours=self._detours)

    def _follow_link_state(self) -> None:
        """Section 4.6."""
        self._choices_for, extras = self.paths, range(self._most_extra + 1)
        self._choices = {
            rack: [self.paths.detour_ports(self.switch, rack, extra) for extra in extras]
            for rack in self._group_of
            if self.paths.next_hops(self.switch, rack)
        }
        up, groups = self.fabric.fabric_ports(self.switch), dict(self._groups)
        for group, members in self._members.items():
            if live := [port for port in members if port in up]:
                mapping = without_ports(groups[group], live)
                groups[group] = with_ports(mapping, sorted(set(live) - set(mapping)), len(live))
        self._groups = groups

    def _choose_detours(self, measured: Measurement) -> None:
        """Section 4.2.1: while the allowed ports are full, allow those a hop longer."""
        ports, detours = self.fabric.ports[self.switch], {}
        for rack, choices in self._choices.items():
            extra = 0
            while len(choices[extra]) < len(choices[-1]):
                used = sum(measured.ports.get(port, 0.0) for port in choices[extra])
                if used < self.options.load * sum(ports[port].rate for port in choices[extra]):
                    break
                extra += 1
            # A detour relieves the very ports that called for it; withdrawing it at once would
            # swing the flows back and forth.
            current = self._detours.get(rack, 0)
            self._quiet[rack] = self._quiet[rack] + 1 if extra < current else 0
            if 0 < self._quiet[rack] <= self.options.hold:
                extra = current
            if extra:
                detours[rack] = extra
        self._detours = detours

    def _balance(self, measured: Measurement) -> None:
        """Section 4.3.2, among the ports between which some rack's flows can really move."""
        ports = self.fabric.fabric_ports(self.switch)
        movable: dict[int, set[int]] = defaultdict(set)
        for rack, choices in self._choices.items():
            group = self._group_of[rack]
            allowed = set(choices[self._detours.get(rack, 0)]).intersection(self._members[group])
            if len(allowed) > 1:
                movable[group] |= allowed
        if not movable:
            return
        loads = PortLoads(
            np.array([[measured.groups.get((g, p), 0.0) for p in ports] for g in movable]),
            np.array([[port in allowed for port in ports] for allowed in movable.values()]),
            np.array([measured.ports.get(port, 0.0) for port in ports]),
            np.array([port.rate for port in ports.values()], float),
        )
        if self.options.balance == "full":
            balanced = balance_fully(loads, self.options.tolerance)
        else:
            balanced = balance_quickly(loads, self.options.tolerance, self.options.ports)
        self._groups = dict(self._groups)
        for group, before, after in zip(movable, loads.traffic, balanced, strict=True):
            if (before != after).any():
                traffic, wanted = (
                    {
                        p: rate
                        for p, rate in zip(ports, row.tolist(), strict=True)
                        if p in movable[group]
                    }
                    for row in (before, after)
                )
                self._groups[group] = remap(self._groups[group], traffic, wanted)
