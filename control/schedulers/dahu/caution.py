"""`cautious`, which is ours and not the paper's: a change stays only while it pays.

A port that one flow fills looks like a port that ten flows fill, so counters cannot say whether
more paths would help. A switch therefore tries a change, and undoes it unless it then carries more.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.control.plan import Plan
from flowloom.control.schedulers.dahu.balancing import ORDERS, PortLoads, reordered
from flowloom.control.schedulers.dahu.groups import detouring_groups

# What a change must add to the switch's traffic, in flows: the most that one can send through a
# full port. Parting two flows adds a whole one. If one lands on a flow further on, it adds half and
# takes as much from that flow: no loss by a remap, but a detour has used an extra link for nothing.
_REMAP_GAIN, _DETOUR_GAIN = 0.25, 0.75
_RISE = 0.1  # in a window, for which a trial gets another: TCP is still filling the new paths
_ROOM = 0.5  # of a flow: with less, one that moves there gets no more than it does by sharing
_LONGEST_WAIT = 64  # windows
# Of the switch's traffic. An idle port may lead to a far slower link, so a trial can cost dearly.
_LOSS_THAT_ENDS_A_TRIAL, _MEAN_LOSS_TO_TRIALS = 0.1, 0.04


class Moves(NamedTuple):
    """The paper's two changes. Each returns the same plan if it has nothing to change."""

    remap: Callable[[Plan, PortLoads, float, int], Plan]  # by a tolerance, and how many ports shed
    detour: Callable[[Plan, PortLoads], Plan]


class Window(NamedTuple):
    """A window's readings, less the first, which shows flows on their way from the last change."""

    loads: NDArray[np.float64]  # by interval and port
    capacities: NDArray[np.float64]
    with_groups: Callable[[NDArray[np.float64]], PortLoads]  # adds their means to the ports'


class Alarm(NamedTuple):
    """Unless one of these is met, `is_losing` is false and `end_window` does nothing."""

    most_under: float  # the traffic in every reading of the window so far
    due: float  # a window's number
    carried_under: float  # the traffic over a window
    due_if_full: float  # the first window in which a port that stays full matters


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
    carried: float  # by the switch, before
    flow: float  # the rate of one
    gain: float  # in flows, at which the change pays
    backoff: _Backoff | None
    reached: float = math.inf  # the traffic in the window before

    @property
    def target(self) -> float:
        return self.carried + self.gain * self.flow

    @property
    def harm(self) -> float:
        """The traffic under which it ends early."""
        return (1 - _LOSS_THAT_ENDS_A_TRIAL) * min(self.carried, self.target)


class Caution:
    def __init__(
        self, moves: Moves, full: float, link_rate: float, window: int, rng: random.Random
    ) -> None:
        """A port is `full` at that share of its rate, and no flow exceeds `link_rate`. Traffic is
        judged over `window` intervals."""
        self._moves, self._full, self._link_rate, self.window = moves, full, link_rate, window
        self._rng = rng
        self._remaps, self._detours = _Backoff(self._rng), _Backoff(self._rng)
        self._readings: list[PortLoads] = []
        self._now = 0  # in windows
        self._trial: _Trial | None = None
        self._opening: _Trial | None = None  # the trial of the first of the open detours
        self._review_at = 0
        self._rest_until = 0.0

    def step(self, plan: Plan, measured: PortLoads) -> Plan:
        self._readings.append(measured)
        is_over = len(self._readings) > self.window
        if not (is_over or (self._trial and len(self._readings) > 1)):
            return plan
        window = _window_of(self._readings[1:])
        if not (is_over or self.is_losing(window)):
            return plan
        self._readings = []
        return self.end_window(plan, window, self._now + 1)

    def end_window(self, plan: Plan, window: Window, number: int) -> Plan:
        self._now, loads = number, np.add.reduce(window.loads) / len(window.loads)
        carried = _carried(loads, window.capacities)

        if trial := self._trial:
            if trial.reached + _RISE * trial.flow <= carried < trial.target:
                self._trial = trial._replace(reached=carried)
                return plan
            if not self._judge(trial, plan, carried):
                self._rest_after(trial, carried, len(window.loads))
                return trial.before
        elif self._opening and carried < self._opening.target:
            self._detours.note(False, self._now)
            plan, self._opening = self._opening.before, None
            return plan
        if self._opening and self._now >= self._review_at:
            return self._try_without_detours(plan, self._opening, carried)
        if self._now < self._rest_until:
            return plan
        least = np.minimum.reduce(window.loads)
        if full_rates := window.capacities[least >= self._full * window.capacities].tolist():
            return self._try_a_change(plan, window.with_groups(loads), carried, full_rates)
        return plan

    def alarm(self) -> Alarm:
        if self._trial:
            return Alarm(self._trial.harm, 0, 0, 0)
        due_if_full = max(self._rest_until, min(self._remaps.until, self._detours.until))
        if self._opening:
            return Alarm(0, self._review_at, self._opening.target, due_if_full)
        return Alarm(0, math.inf, 0, due_if_full)

    def repair(self, repaired: Callable[[Plan], Plan]) -> None:
        """Once a link has changed, the plans that it may go back to must fit the new fabric."""
        self._readings = []
        self._trial, self._opening = (
            trial and trial._replace(before=repaired(trial.before))
            for trial in (self._trial, self._opening)
        )

    def is_losing(self, window: Window) -> bool:
        """Whether a trial has done such harm in a third of its window that it should end now."""
        if not self._trial or len(window.loads) < math.ceil(self.window / 3):
            return False
        return all(_carried(loads, window.capacities) < self._trial.harm for loads in window.loads)

    def _judge(self, trial: _Trial, plan: Plan, carried: float) -> bool:
        self._trial, paid = None, carried >= trial.target
        if trial.backoff:
            trial.backoff.note(paid, self._now)
        if paid and not plan.detours:
            self._opening = None
        elif paid and not trial.before.detours:
            self._opening, self._review_at = trial, self._now + _LONGEST_WAIT
        return paid

    def _rest_after(self, trial: _Trial, carried: float, intervals: int) -> None:
        """For so long that what the trial lost is a small share of all that time's traffic."""
        if carried < trial.carried:
            lost = (1 - carried / trial.carried) * (intervals + 1) / (self.window + 1)
            self._rest_until = self._now + lost / _MEAN_LOSS_TO_TRIALS

    def _try_a_change(
        self, plan: Plan, mean: PortLoads, carried: float, full_rates: list[float]
    ) -> Plan:
        """The move that has failed less comes first, or else a detour: one is offered only to a
        rack whose shortest ports are full all together, and no remap can help that rack."""
        flow = min(self._link_rate, *full_rates)
        moves: list[Callable[..., Plan]] = [
            self._try_a_detour,
            partial(self._try_a_remap, len(full_rates)),
        ]
        for move in moves if self._detours.longest <= self._remaps.longest else reversed(moves):
            if (changed := move(plan, mean, carried, flow)) is not plan:
                return changed
        return plan

    def _try_a_remap(
        self, full_ports: int, plan: Plan, mean: PortLoads, carried: float, flow: float
    ) -> Plan:
        if self._now < self._remaps.until:
            return plan
        tolerance = _ROOM * flow / float(mean.capacities.max())
        if (changed := self._moves.remap(plan, mean, tolerance, full_ports)) is not plan:
            self._trial = _Trial(plan, carried, flow, _REMAP_GAIN, self._remaps)
        return changed

    def _try_a_detour(self, plan: Plan, mean: PortLoads, carried: float, flow: float) -> Plan:
        """One that failed is not tried in the same way again."""
        has_room = bool((mean.loads < (1 - _ROOM) * mean.capacities).any())
        is_due = has_room and self._now >= self._detours.until
        if not is_due or (changed := self._moves.detour(plan, mean)) is plan:
            return plan
        self._trial = _Trial(plan, carried, flow, _DETOUR_GAIN, self._detours, carried)
        return self._dealt_anew(changed) if self._detours.longest > 1 else changed

    def _dealt_anew(self, plan: Plan) -> Plan:
        """Only the groups that have detours."""
        order = self._rng.randrange(ORDERS)
        dealt = {group: reordered(plan.groups[group], order) for group in detouring_groups(plan)}
        return replace(plan, groups={**plan.groups, **dealt})

    def _try_without_detours(self, plan: Plan, opening: _Trial, carried: float) -> Plan:
        """Other traffic may have replaced what the detours were for, and kept the total up."""
        self._review_at = self._now + _LONGEST_WAIT
        self._trial = _Trial(plan, carried, opening.flow, -_DETOUR_GAIN, None)
        return opening.before


def _carried(loads: NDArray[np.float64], capacities: NDArray[np.float64]) -> float:
    """The counters see what is offered to a port, which may be more than it sends."""
    return float(np.minimum(loads, capacities).sum())


def _window_of(readings: list[PortLoads]) -> Window:
    def with_groups(loads: NDArray[np.float64]) -> PortLoads:
        traffic = np.add.reduce([reading.traffic for reading in readings]) / len(readings)
        return readings[-1]._replace(traffic=traffic, loads=loads)

    return Window(np.array([one.loads for one in readings]), readings[-1].capacities, with_groups)
