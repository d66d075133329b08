"""Steps one scheduler's instances on many switches at once, from counters that stay in arrays.

On thousands of switches, making each a `Measurement` costs far more than the few that then have
something to decide. The plans must be the very ones that a `Loop` would get, switch by switch.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from flowloom.control.plan import Plan
from flowloom.control.stepping.arrays import Layout, Rates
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
    def step(self, ports: Rates, groups: Rates) -> Mapping[int, Plan]:
        """By place in that list, the plans. Those that have not changed may be left out."""


class Cohort:
    """Stands in for these loops' `step`. Their early steps stay their own."""

    def __init__(self, loops: Sequence[Loop], readers: Readers, reads: Counter[str]) -> None:
        """`reads` counts the cells that are read, by switch."""
        self._loops, self._readers, self._reads = loops, readers, reads
        self._switches = [loop.switches[0] for loop in loops]
        schedulers = [loop.scheduler for loop in loops]
        self._together: Together = cast(Any, schedulers[0]).together(schedulers)
        self._plans: list[object] = [None] * len(loops)  # those whose cells are laid out
        ports = schedulers[0].fabric.ports
        self._ports = Layout([list(ports[switch]) for switch in self._switches])
        self._groups = Layout([loop.group_cells(loop.switches[0]) for loop in loops])
        self._time, self._totals = 0.0, (np.zeros(self._ports.size), np.zeros(self._groups.size))
        self._lay_out(self._groups)

    def step(self, time: float) -> list[str]:
        """Returns the switches whose plans have changed."""
        self._follow_plans()
        span = span_between(self._time, time, self._loops[0].needs.interval or 0.0)
        before, self._totals, self._time = self._totals, self._read(), time
        self._reads.update(self._cell_counts)
        ports = Rates(self._ports, before[0], self._totals[0], span)
        groups = Rates(self._groups, before[1], self._totals[1], span)
        changed = []
        for place, plan in self._together.step(ports, groups).items():
            loop, switch = self._loops[place], self._switches[place]
            if plan is not loop.plans[switch]:
                loop.adopt({switch: plan})
                changed.append(switch)
        return changed

    def _follow_plans(self) -> None:
        """A new plan may bring a group a port that it has never had."""
        cells, has_grown = list(self._groups.orders), False
        for place, loop in enumerate(self._loops):
            if loop.plans is not self._plans[place]:
                self._plans[place], known = loop.plans, cells[place]
                cells[place] = loop.group_cells(self._switches[place])
                has_grown |= cells[place] is not known
        if has_grown:
            self._lay_out(Layout(cells))

    def _lay_out(self, groups: Layout) -> None:
        self._totals = self._totals[0], groups.extending(self._groups, self._totals[1])
        self._groups = groups
        self._read = self._readers(self._switches, self._ports, groups)
        counts = np.diff(self._ports.starts) + np.diff(groups.starts)
        self._cell_counts = dict(zip(self._switches, counts.tolist(), strict=True))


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
