"""Looking out for a PFC deadlock, and for the moment after it when nothing more can happen."""

from typing import Any

from flowloom.engines.interface import Conditions, Deadlock, Job
from flowloom.engines.packet.core import ffi

_ROUND_TRIPS_PER_LOOK = 100
_TIMEOUTS_OF_SILENCE = 4  # so that any sender which could go on has done so


class DeadlockWatch:
    def __init__(self, library: Any, conditions: Conditions, job: Job, timeout: float) -> None:
        self._library, self._fabric = library, conditions.fabric
        self._cycle = ffi.new("uint32_t[]", len(self._fabric.wiring.rates))
        self._period = self._next_look = _ROUND_TRIPS_PER_LOOK * conditions.scale.round_trip
        self._last_news = max([job.flows.rows["start"].max(), *(one.time for one in job.changes)])
        self._silence = _TIMEOUTS_OF_SILENCE * timeout + job.flows.rows["compute"].max()
        self.first: Deadlock | None = None  # a link that fails can end one
        self.is_stuck = False

    def look(self, simulator: Any, now: float) -> None:
        found = self._library.simulator_deadlock(simulator, self._cycle)
        self._next_look = now + self._period
        if not found.length:
            return
        fabric = self._fabric
        cycle = [fabric.switches[fabric.wiring.sources[n]] for n in self._cycle[0 : found.length]]
        start = cycle.index(min(cycle))
        self.first = self.first or Deadlock(found.since, (*cycle[start:], *cycle[:start]))
        self.is_stuck = now > max(found.last_delivery, self._last_news) + self._silence

    def look_if_due(self, simulator: Any, now: float) -> None:
        if now >= self._next_look:
            self.look(simulator, now)
