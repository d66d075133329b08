"""Dahu's switch software (section 4): which ports a rack may use, and how groups share them.

plain.py has the paper's algorithms on dictionaries. Here they work on arrays over all racks.
"""

import math
import random
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from flowloom.base.spec import Parameters
from flowloom.control.plan import Needs, Plan
from flowloom.control.scheduler import LocalScheduler, Measurement, Scheduler, Steers
from flowloom.control.schedulers.dahu.balancing import (
    ORDERS,
    PortLoads,
    balance_fully,
    balance_quickly,
    remap_groups,
)
from flowloom.control.schedulers.dahu.caution import Caution, Moves, Window
from flowloom.control.schedulers.dahu.groups import ByRackIndex, PortGroups, extra_hops
from flowloom.control.schedulers.dahu.options import DahuOptions as DahuOptions
from flowloom.control.schedulers.dahu.together import CautiousSwitches, EagerSwitches
from flowloom.control.stepping.together import Together

_FEWEST_INTERVALS, _ROUND_TRIPS = 3, 10  # in a window: TCP needs them to fill a new path


class Dahu(LocalScheduler):
    Options = DahuOptions
    options: DahuOptions
    steers = Steers.THE_REST
    idle_advice = "It acts on imbalanced or full ports; lower tolerance=, load= or interval="
    may_detour = True  # until section 7's monitor says otherwise

    def setup(self) -> None:
        self.port_groups = PortGroups(self.paths, self.switch, self.options)
        self.current_plan = self.port_groups.first_plan()
        longest = min(self.options.hold + 2, 2**32)
        self._quiet = np.zeros(len(self.fabric.racks), np.min_scalar_type(longest))

    def step(self, measured: Measurement) -> Plan:
        """One epoch of the control loop (section 4.3.2)."""
        if self.paths is not self.port_groups.paths:
            self._tolerate_faults()
        if not (measured.fresh and self.port_groups.members):
            return self.current_plan

        plan, options = self.current_plan, self.options
        load = self.port_groups.current_load(plan, measured)  # step 1
        if options.cautious:
            plan = self.caution.step(plan, load)  # ours: the same two moves, on trial
        elif plan.detours or np.count_nonzero(load.loads):
            # Balance first: the counters describe the bitmaps as they have been.
            plan = self._rebalance_port_groups(plan, load, options.tolerance, options.ports)
            plan = self._enable_non_minimal_paths(plan, load)
        self.current_plan = plan if self.may_detour else self._on_shortest_paths(plan)
        return self.current_plan

    def _rebalance_port_groups(
        self, plan: Plan, load: PortLoads, tolerance: float, busiest: int
    ) -> Plan:
        """Step 2 computes a balanced allocation, and step 3 remaps virtual ports to reach it."""
        options = self.options
        if options.balance == "none":
            return plan
        if options.balance == "full":
            balanced = balance_fully(load, tolerance)  # section 4.4
        else:
            balanced = balance_quickly(load, tolerance, min(busiest, options.ports))  # section 4.5

        # A port that always sheds its lowest virtual ports hands the same few back and forth.
        order = int(self._rng.random() * ORDERS) if options.shed == "random" else 0
        ports = self.port_groups.choices.ports
        remapped = remap_groups(plan.groups, ports, load, balanced, order, options.reserve)
        if not remapped:
            return plan
        return Plan(
            groups={**plan.groups, **remapped}, group_of=plan.group_of, detours=plan.detours
        )

    def _enable_non_minimal_paths(self, plan: Plan, load: PortLoads) -> Plan:
        """Section 4.2.1: while a rack's shortest ports are full, allow longer paths too."""
        needed = self._extra_hops_needed(load)
        if self.options.hold and plan.detours:
            needed = np.maximum(needed, self._held(extra_hops(plan), needed))
        return self.port_groups.allowing(plan, needed)

    def _extra_hops_needed(self, load: PortLoads) -> ByRackIndex:
        if not (self.options.deroutes and self.may_detour):
            return np.zeros(len(self.fabric.racks), np.uint8)
        excess = load.loads - self.options.load * load.capacities
        return self.port_groups.choices.extra_hops_needed(
            excess, at_once=self.options.widen == "all"
        )

    def _tolerate_faults(self) -> None:
        """Section 4.6: only the flows of a port that has failed are moved."""
        self.port_groups.follow(self.paths)
        self.current_plan = self.port_groups.repaired(self.current_plan)
        if self.options.cautious:
            self.caution.repair(self.port_groups.repaired)

    def _on_shortest_paths(self, plan: Plan) -> Plan:
        return self.port_groups.allowing(plan, np.zeros_like(extra_hops(plan)))

    # What follows is ours.

    def _held(self, allowed: ByRackIndex, needed: ByRackIndex) -> ByRackIndex:
        """The detours that were needed within the last `hold` intervals. A detour relieves the very
        ports that called for it, so withdrawing it at once swings the flows back and forth."""
        self._quiet += 1
        self._quiet *= (needed < allowed).view(np.uint8)
        return allowed * (self._quiet <= self.options.hold).view(np.uint8)

    @cached_property
    def caution(self) -> Caution:
        def remap(plan: Plan, load: PortLoads, tolerance: float, busiest: int) -> Plan:
            tolerance = max(tolerance, self.options.tolerance)
            return self._rebalance_port_groups(plan, load, tolerance, busiest)

        def detour(plan: Plan, load: PortLoads) -> Plan:
            needed = np.maximum(self._extra_hops_needed(load), extra_hops(plan))
            return self.port_groups.allowing(plan, needed)

        moves = Moves(remap, detour)
        return Caution(moves, self.options.load, self.link_rate, self._window, self._rng)

    def end_window(self, window: Window, number: int) -> Plan:
        """In place of `step`, for `CautiousSwitches`."""
        self.current_plan = self.caution.end_window(self.current_plan, window, number)
        return self.current_plan

    @staticmethod
    def together(switches: Sequence["Dahu"]) -> Together:
        return (CautiousSwitches if switches[0].options.cautious else EagerSwitches)(switches)

    @classmethod
    def chosen_by(cls, options: Parameters) -> type[Scheduler]:
        from flowloom.control.schedulers.dahu.saturation import REMEDIES

        assert isinstance(options, DahuOptions)
        return REMEDIES.get(options.saturation, cls)

    def needs(self) -> Needs:
        return Needs(
            interval=self._interval,
            port_rates=True,
            group_rates=self.options.balance != "none",
            deroute_threshold=self.options.deroutes,
        )

    def derived(self) -> Mapping[str, float | str]:
        return {**super().derived(), **({"window": self._window} if self.options.cautious else {})}

    @property
    def _interval(self) -> float:
        return self.options.interval or self.local_interval(0.01)

    @property
    def _window(self) -> int:
        for_tcp = math.ceil(_ROUND_TRIPS * self.context.round_trip / self._interval)
        return self.options.window or max(_FEWEST_INTERVALS, for_tcp)

    @cached_property
    def _rng(self) -> random.Random:
        return random.Random(f"{self.context.seed}/{self.switch}")
