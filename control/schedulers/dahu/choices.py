"""The ports that each rack may use at one switch, by path length (section 4.2).

These are arrays over all racks, because the paper's fabric has 2,744 and a step has 10 ms.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from flowloom.control.groups import NO_GROUP
from flowloom.topo.paths import Paths


class Choices:
    """For one state of the links. Columns are the switch's `fabric_ports`."""

    def __init__(
        self,
        paths: Paths,
        switch: str,
        members: Mapping[int, tuple[int, ...]],
        group_of: NDArray[np.uint8],
        most_extra: int,
    ) -> None:
        self.paths, ports = paths, paths.fabric.fabric_ports(switch)
        self.ports = list(ports)
        self.columns = {port: column for column, port in enumerate(ports)}
        self.capacities = np.array([port.rate for port in ports.values()], float)
        self._extra, self._group_of = paths.extra_hops(switch), group_of
        rows = [[port in group for port in ports] for group in members.values()]
        self._members = np.array(rows, bool).reshape(len(members), len(ports))
        self._shortest = csr_matrix(self._extra == 0, dtype=float)
        counts = [(self._extra <= extra).sum(axis=1) for extra in range(most_extra + 1)]
        self._can_widen = [(count < counts[-1]) & (group_of != NO_GROUP) for count in counts[:-1]]
        self._on_shortest = np.zeros_like(self._members)
        grouped = np.flatnonzero(group_of != NO_GROUP)
        self._on_shortest = self._with_racks(grouped, np.zeros(len(grouped), np.uint8))

    def extra_hops_needed(self, excess: NDArray[np.float64]) -> NDArray[np.uint8]:
        """By rack, the least at which its ports' `excess` load sums to under 0."""
        needed = np.array((self._shortest @ excess >= 0) & self._can_widen[0], np.uint8)
        for extra, can_widen in enumerate(self._can_widen[1:], 1):
            racks = np.flatnonzero((needed == extra) & can_widen)
            needed[racks] += (self._extra[racks] <= extra) @ excess >= 0
        return needed

    def movable(self, detours: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """By group, the ports of its racks that have more than one to choose from."""
        racks = np.flatnonzero(detours)
        return self._with_racks(racks, detours[racks])

    def _with_racks(self, racks: NDArray[np.intp], extra: NDArray[np.uint8]) -> NDArray[np.bool_]:
        groups, movable = self._group_of[racks], self._on_shortest.copy()
        allowed = (self._extra[racks] <= extra[:, None]) & self._members[groups]
        choosing = allowed.sum(axis=1) > 1
        for group in set(groups[choosing].tolist()):
            movable[group] |= allowed[choosing & (groups == group)].any(axis=0)
        return movable
