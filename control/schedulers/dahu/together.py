"""Dahu on many switches at once. Arrays watch all their ports, and a switch's own scheduler is
called only when it may have something to decide. No decision is made here."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flowloom.control.plan import Plan
from flowloom.control.scheduler import Measurement
from flowloom.control.schedulers.dahu.balancing import PortLoads
from flowloom.control.schedulers.dahu.caution import Window
from flowloom.control.stepping.arrays import Layout, Rates, mean_rates
from flowloom.control.stepping.together import Together

if TYPE_CHECKING:
    from flowloom.control.schedulers.dahu.scheduler import Dahu

_Floats = NDArray[np.float64]
_ROUNDING = 1 - 1e-9  # sums here may be a little above the switch's own


class _Switches(Together):
    """Matrices have a row per switch, which begins with its `fabric_ports`."""

    def __init__(self, switches: Sequence["Dahu"]) -> None:
        self._switches = switches
        ports = (one.fabric.ports[one.switch].values() for one in switches)
        shape = len(switches), max(sum(not port.to_host for port in own) for own in ports)
        self._places, self._capacities = np.zeros(shape, np.intp), np.zeros(shape)
        self._has_groups = np.zeros(len(switches), bool)

    def _follow_links(self, ports: Layout, rows: Collection[int]) -> None:
        for row in rows:
            switch = self._switches[row]
            up = switch.fabric.fabric_ports(switch.switch)
            self._places[row, : len(up)] = ports.places(row, up)
            self._capacities[row] = 0
            self._capacities[row, : len(up)] = [port.rate for port in up.values()]
            self._has_groups[row] = bool(switch.port_groups.members)


class EagerSwitches(_Switches):
    """Without `cautious`, only a switch with neither traffic nor detours has nothing to do."""

    def __init__(self, switches: Sequence["Dahu"]) -> None:
        super().__init__(switches)
        self._has_detours = np.zeros(len(switches), bool)

    def step(self, ports: Rates, groups: Rates, rerouted: Collection[int]) -> Mapping[int, Plan]:
        self._follow_links(ports.layout, rerouted)
        is_loaded = np.any(ports.take(self._places) * self._capacities, axis=1)
        plans = {}
        for row in np.flatnonzero(is_loaded | self._has_detours).tolist():
            measured = Measurement(ports=ports.column(row), groups=groups.column(row))
            plans[row] = self._switches[row].step(measured)
            self._has_detours[row] = bool(plans[row].detours)
        return plans


class CautiousSwitches(_Switches):
    """Keeps the readings and counts the windows, as `Caution.step` does for one switch."""

    def __init__(self, switches: Sequence["Dahu"]) -> None:
        super().__init__(switches)
        count, self._window = len(switches), switches[0].caution.window
        self._recent: deque[tuple[_Floats, Rates]] = deque(maxlen=self._window)
        self._alarms = np.array([switch.caution.alarm() for switch in switches], float)
        self._windows, self._readings = np.zeros(count, int), np.zeros(count, int)
        # Over each window so far, without its first reading:
        self._total = np.zeros_like(self._capacities)
        self._stays_full = np.zeros(self._capacities.shape, bool)
        self._most_carried = np.zeros(count)

    def step(self, ports: Rates, groups: Rates, rerouted: Collection[int]) -> Mapping[int, Plan]:
        if rerouted:
            self._follow_links(ports.layout, rerouted)
            self._readings[list(rerouted)] = 0
            full = self._switches[0].options.load * self._capacities
            self._full = np.where(full, full, np.inf)
        self._note(ports.take(self._places), groups)

        is_ending = self._readings > self._window
        is_ending[self._losing()] = True
        ending = np.flatnonzero(is_ending)
        self._windows[ending] += 1
        plans = {}
        for row in self._alarmed(ending).tolist():
            switch = self._switches[row]
            plans[row] = switch.end_window(self._window_of(row), self._windows.item(row))
            self._alarms[row] = switch.caution.alarm()
        self._readings[ending] = 0
        return plans

    def _note(self, loads: _Floats, groups: Rates) -> None:
        self._recent.append((loads, groups))
        self._total += loads
        self._stays_full &= loads >= self._full
        np.maximum(self._most_carried, _carried(loads, self._capacities), out=self._most_carried)
        first = np.flatnonzero(self._readings == 0)
        self._total[first], self._stays_full[first], self._most_carried[first] = 0, True, 0
        self._readings += self._has_groups

    def _losing(self) -> list[int]:
        is_low = self._most_carried * _ROUNDING < self._alarms[:, 0]
        is_under_way = (self._readings > 1) & (self._readings <= self._window)
        return [
            row
            for row in np.flatnonzero(is_low & is_under_way).tolist()
            if self._switches[row].caution.is_losing(self._window_of(row))
        ]

    def _alarmed(self, ending: NDArray[np.intp]) -> NDArray[np.intp]:
        _, due, carried_under, due_if_full = self._alarms[ending].T
        now, mean = self._windows[ending], self._total[ending] / self._window
        has_fallen = _carried(mean, self._capacities[ending]) * _ROUNDING < carried_under
        is_full = self._stays_full[ending].any(axis=1)
        return ending.compress((now >= due) | has_fallen | (is_full & (now >= due_if_full)))

    def _window_of(self, row: int) -> Window:
        switch = self._switches[row]
        width = len(switch.fabric.fabric_ports(switch.switch))
        recent = list(self._recent)[1 - self._readings.item(row) :]
        loads = np.array([loads[row, :width] for loads, _ in recent])
        with_groups = partial(self._with_groups, row, [groups for _, groups in recent])
        return Window(loads, self._capacities[row, :width], with_groups)

    def _with_groups(self, row: int, groups: Sequence[Rates], loads: _Floats) -> PortLoads:
        switch = self._switches[row]
        return switch.port_groups.load_under(switch.current_plan, mean_rates(groups, row), loads)


def _carried(loads: _Floats, capacities: _Floats) -> _Floats:
    return np.asarray(np.einsum("ij->i", np.minimum(loads, capacities)))
