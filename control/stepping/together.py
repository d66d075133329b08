"""Steps one scheduler's instances on many switches at once, from counters that stay in arrays.

On thousands of switches, making each a `Measurement` costs far more than the few that then have
something to decide. The plans must be the very ones that a `Loop` would get, switch by switch.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from flowloom.control.plan import Plan
from flowloom.control.stepping.arrays import Layout, Rates
from flowloom.control.stepping.cost import RepeatedReads, SwitchLedger
from flowloom.control.stepping.loop import Loop
from flowloom.control.stepping.meter import span_between

# Given a layout of each switch's ports, and one of its groups' cells, an engine returns a call that
# reads their running totals. Each reading is a new array.
Reader = Callable[[], tuple[NDArray[np.float64], NDArray[np.float64]]]
Readers = Callable[[Sequence[str], Layout, Layout], Reader]


class Together(ABC):
    """What a local scheduler's static method `together` makes of a list of its instances. They may
    need only port and group rates, and a step that is not `fresh` must use neither."""

    @abstractmethod
    def step(self, ports: Rates, groups: Rates, rerouted: Collection[int]) -> Mapping[int, Plan]:
        """By place in that list, the plans. Those that have not changed may be left out.

        `rerouted` are those that have new `paths`, and have had an early step for it. At first
        that is all of them.
        """


class Cohort:
    """Stands in for these loops' `step`. Their early steps stay their own."""

    def __init__(self, loops: Sequence[Loop], readers: Readers, ledger: SwitchLedger) -> None:
        self._loops, self._readers, self._ledger = loops, readers, ledger
        self._switches = [loop.switches[0] for loop in loops]
        schedulers = [loop.scheduler for loop in loops]
        self._together: Together = cast(Any, schedulers[0]).together(schedulers)
        self._rerouted, self._replanned = set(range(len(loops))), list[int]()
        for place, loop in enumerate(loops):
            loop.on_early_step = partial(self._rerouted.add, place)
        ports = schedulers[0].fabric.ports
        self._ports = Layout([list(ports[switch]) for switch in self._switches])
        self._groups = Layout([loop.group_cells(loop.switches[0]) for loop in loops])
        self._time, self._totals = 0.0, (np.zeros(self._ports.size), np.zeros(self._groups.size))
        self._prepare_reading()

    def step(self, time: float) -> list[str]:
        """Returns the switches whose plans have changed."""
        self._add_new_cells([*self._rerouted, *self._replanned])
        span = span_between(self._time, time, self._loops[0].needs.interval or 0.0)
        before, self._totals, self._time = self._totals, self._read(), time
        self._reads.times += 1
        ports = Rates(self._ports, before[0], self._totals[0], span)
        groups = Rates(self._groups, before[1], self._totals[1], span)
        self._replanned = []
        for place, plan in self._together.step(ports, groups, self._rerouted).items():
            loop, switch = self._loops[place], self._switches[place]
            if plan is not loop.plans[switch]:
                loop.adopt({switch: plan})
                self._replanned.append(place)
        self._rerouted.clear()
        return [self._switches[place] for place in self._replanned]

    def _add_new_cells(self, places: Sequence[int]) -> None:
        """A new plan may give a group a port that it has never had."""
        cells = {place: self._loops[place].group_cells(self._switches[place]) for place in places}
        known = self._groups
        if any(own is not known.orders[place] for place, own in cells.items()):
            self._groups = Layout([cells.get(place, old) for place, old in enumerate(known.orders)])
            self._totals = self._totals[0], self._groups.extending(known, self._totals[1])
            self._prepare_reading()

    def _prepare_reading(self) -> None:
        self._read = self._readers(self._switches, self._ports, self._groups)
        counts = np.diff(self._ports.starts) + np.diff(self._groups.starts)
        self._reads = RepeatedReads(dict(zip(self._switches, counts.tolist(), strict=True)))
        self._ledger.repeated_reads.append(self._reads)


def split_by_kind(loops: Sequence[Loop]) -> tuple[list[list[Loop]], list[Loop]]:
    """The sets of loops that can step together, and the rest. A subclass does not inherit
    `together`, which would go round its own `step`."""
    sets: dict[int, list[Loop]] = defaultdict(list)
    apart = []
    for loop in loops:
        if "together" in vars(type(loop.scheduler)):
            sets[id(loop.scheduler.options)].append(loop)
        else:
            apart.append(loop)
    return list(sets.values()), apart
