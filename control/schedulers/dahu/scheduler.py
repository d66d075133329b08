"""The switch software (section 4): which ports a rack may use, and how groups share them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share
from flowloom.control.dataplane import MAX_DEROUTES, PORTS
from flowloom.control.groups import NO_GROUP, ByRack, count_by_row, share_groups, shuffled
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
from flowloom.control.schedulers.dahu.choices import Choices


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
        extra = self.paths.extra_hops(self.switch)
        members = extra <= 1
        if self.options.groups == "single":
            members[(extra == 0).any(axis=1)] = True
        self._members, self._numbers = share_groups(self.fabric.fabric_ports(self.switch), members)
        groups = {g: shuffled(ports, f"{self.switch}/{g}") for g, ports in self._members.items()}
        self._plan = Plan(
            groups=groups, group_of=ByRack(self.fabric.rack_index, self._numbers, NO_GROUP)
        )
        self._detours = np.zeros(len(extra), np.uint8)  # by rack, the extra hops allowed
        self._quiet = np.zeros(len(extra), np.min_scalar_type(min(self.options.hold + 2, 2**32)))
        self._choices: Choices | None = None

    def needs(self) -> Needs:
        return Needs(
            interval=self.options.interval or self.scaled_interval(0.01),
            port_rates=True,
            group_rates=self.options.balance != "none",
            deroute_threshold=self.options.deroutes,
        )

    def step(self, measured: Measurement) -> Plan:
        if self._choices is None or self._choices.paths is not self.paths:
            self._choices = self._follow_link_state()
        if measured.fresh and self._members:
            choices = self._choices
            loads = choices.port_loads(measured.ports)
            busiest = max((loads / choices.capacities).tolist(), default=0.0)
            # Balance first: the counters describe the bitmaps as they have been.
            if self.options.balance != "none" and busiest > self.options.tolerance / 2:
                self._balance(choices, loads, measured.groups)
            if self.options.deroutes and (busiest >= self.options.load or self._plan.detours):
                self._choose_detours(choices, loads)
        return self._plan

    def _amend(self, groups: Mapping[int, bytes], detours: Mapping[str, int]) -> None:
        self._plan = Plan(groups=groups, group_of=self._plan.group_of, detours=detours)

    def _follow_link_state(self) -> Choices:
        """Section 4.6."""
        up, groups = self.fabric.fabric_ports(self.switch), dict(self._plan.groups)
        for group, members in self._members.items():
            if self._choices is not None and (live := [port for port in members if port in up]):
                mapping = without_ports(groups[group], live)
                groups[group] = with_ports(mapping, sorted(set(live) - set(mapping)), len(live))
        self._amend(groups, self._plan.detours)
        choices = Choices(self.paths, self.switch, self._members, self._numbers, self._most_extra)
        self._movable = choices.movable(self._detours)
        return choices

    def _choose_detours(self, choices: Choices, loads: NDArray[np.float64]) -> None:
        """Section 4.2.1: while the allowed ports are full, allow those a hop longer."""
        needed = choices.extra_hops_needed(loads - self.options.load * choices.capacities)
        # A detour relieves the very ports that called for it; withdrawing it at once would swing
        # the flows back and forth.
        self._quiet += 1
        self._quiet *= (needed < self._detours).view(np.uint8)
        is_held = (self._quiet <= self.options.hold).view(np.uint8)
        detours = np.maximum(needed, self._detours * is_held)
        if detours.tobytes() != self._detours.tobytes():
            self._detours, self._movable = detours, choices.movable(detours)
            self._amend(self._plan.groups, ByRack(self.fabric.rack_index, detours, 0))

    def _balance(
        self, choices: Choices, loads: NDArray[np.float64], rates: Mapping[tuple[int, int], float]
    ) -> None:
        """Section 4.3.2, among the ports between which some rack's flows can really move."""
        traffic = choices.group_loads(rates).reshape(self._movable.shape)
        measured = PortLoads(traffic, self._movable, loads, choices.capacities)
        if self.options.balance == "full":
            balanced = balance_fully(measured, self.options.tolerance)
        else:
            balanced = balance_quickly(measured, self.options.tolerance, self.options.ports)
        before: dict[int, dict[int, float]] = defaultdict(dict)
        after: dict[int, dict[int, float]] = defaultdict(dict)
        for cell in np.flatnonzero(balanced != traffic).tolist():
            group, column = divmod(cell, len(choices.ports))
            before[group][choices.ports[column]] = traffic.item(cell)
            after[group][choices.ports[column]] = balanced.item(cell)
        members, groups = count_by_row(self._movable).tolist(), self._plan.groups
        remapped = {g: remap(groups[g], before[g], after[g], members[g]) for g in before}
        if remapped:
            self._amend({**groups, **remapped}, self._plan.detours)
