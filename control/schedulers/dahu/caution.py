"""`cautious=true`, which is ours and not the paper's: a change stays only while it pays.

A port that one flow fills looks like a port that ten flows fill, so counters cannot say whether
more paths would help. A switch therefore tries a change, and undoes it unless it then carries more.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flowloom.control.plan import Plan
from flowloom.control.schedulers.dahu.balancing import ORDERS, PortLoads, reordered

# What a change must add to the switch's traffic, in hosts' links. Parting two flows adds a whole
# link. If one lands on a flow further on, it adds half and takes as much from that flow: no loss
# by a remap, but a detour has then used an extra link for nothing.
_REMAP_GAIN, _DETOUR_GAIN = 0.25, 0.75
_RISE = 0.1  # in a window, for which a trial gets another: TCP is still filling the new paths
_ROOM = 0.5  # of a port: with less, a flow that moves there gets no more than it does by sharing
_LONGEST_WAIT = 64  # windows


class Moves(NamedTuple):
    """The paper's two changes. Each returns the same plan if it has nothing to change."""

    remap: Callable[[Plan, PortLoads, float, int], Plan]  # by a tolerance, and how many ports shed
    detour: Callable[[Plan, PortLoads], Plan]


@dataclass
class _Backoff:
    """Each failure doubles the wait before the next trial. Waits are random, or neighbours would
    keep trying together and take each other's gains for their own."""

    rng: random.Random
    longest: int = 1
    until: int = 0  # the window

    def note(self, paid: bool, now: int) -> None:
        self.longest = 1 if paid else min(2 * self.longest, _LONGEST_WAIT)
        self.until = now + self.rng.randrange(self.longest)


class _Trial(NamedTuple):
    before: Plan
    target: float  # the switch's traffic at which the change pays
    backoff: _Backoff | None
    reached: float = math.inf  # the traffic in the window before


class Caution:
    def __init__(
        self, moves: Moves, full: float, link_rate: float, window: int, rng: random.Random
    ) -> None:
        """A port is `full` at that share of its rate. Traffic is judged over `window` intervals."""
        self._moves, self._full, self._link_rate, self._window = moves, full, link_rate, window
        self._rng = rng
        self._remaps, self._detours = _Backoff(self._rng), _Backoff(self._rng)
        self._readings: list[PortLoads] = []
        self._now = 0  # in windows
        self._trial: _Trial | None = None
        self._opening: _Trial | None = None  # the trial of the first of the open detours
        self._review_at = 0

    def step(self, plan: Plan, measured: PortLoads) -> Plan:
        self._readings.append(measured)
        if len(self._readings) <= self._window:
            return plan
        # The first reading shows flows on their way from the last change.
        readings, self._readings, self._now = self._readings[1:], [], self._now + 1
        mean = _mean(readings)
        carried = float(np.minimum(mean.loads, mean.capacities).sum())

        if trial := self._trial:
            if trial.reached + _RISE * self._link_rate <= carried < trial.target:
                self._trial = trial._replace(reached=carried)
                return plan
            if not self._judge(trial, plan, carried):
                return trial.before
        elif self._opening and carried < self._opening.target:
            self._detours.note(False, self._now)
            plan, self._opening = self._opening.before, None
            return plan
        if self._opening and self._now >= self._review_at:
            return self._try_without_detours(plan, self._opening, carried)
        least = np.min([reading.loads for reading in readings], axis=0)
        if full_ports := int(np.count_nonzero(least >= self._full * mean.capacities)):
            return self._try_a_change(plan, mean, carried, full_ports)
        return plan

    def _judge(self, trial: _Trial, plan: Plan, carried: float) -> bool:
        self._trial, paid = None, carried >= trial.target
        if trial.backoff:
            trial.backoff.note(paid, self._now)
        if paid and not plan.detours:
            self._opening = None
        elif paid and not trial.before.detours:
            self._opening, self._review_at = trial, self._now + _LONGEST_WAIT
        return paid

    def _try_a_change(self, plan: Plan, mean: PortLoads, carried: float, full_ports: int) -> Plan:
        """Shortest paths come first. A change that failed is not tried in the same way again."""
        is_due = self._now >= self._remaps.until
        if is_due and (changed := self._moves.remap(plan, mean, _ROOM, full_ports)) is not plan:
            self._trial = _Trial(plan, carried + _REMAP_GAIN * self._link_rate, self._remaps)
            return changed
        has_room = bool((mean.loads < (1 - _ROOM) * mean.capacities).any())
        is_due = has_room and self._now >= self._detours.until
        if is_due and (changed := self._moves.detour(plan, mean)) is not plan:
            target = carried + _DETOUR_GAIN * self._link_rate
            self._trial = _Trial(plan, target, self._detours, carried)
            return self._dealt_anew(changed) if self._detours.longest > 1 else changed
        return plan

    def _dealt_anew(self, plan: Plan) -> Plan:
        order = self._rng.randrange(ORDERS)
        return replace(plan, groups={g: reordered(row, order) for g, row in plan.groups.items()})

    def _try_without_detours(self, plan: Plan, opening: _Trial, carried: float) -> Plan:
        """Other traffic may have replaced what the detours were for, and kept the total up."""
        self._review_at = self._now + _LONGEST_WAIT
        self._trial = _Trial(plan, carried - _DETOUR_GAIN * self._link_rate, None)
        return opening.before


def _mean(readings: list[PortLoads]) -> PortLoads:
    return readings[-1]._replace(
        traffic=np.add.reduce([reading.traffic for reading in readings]) / len(readings),
        loads=np.add.reduce([reading.loads for reading in readings]) / len(readings),
    )
