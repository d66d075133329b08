"""A dragonfly's minimal paths: the fewest global links, and then the fewest hops."""

import functools

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Fabric

_GLOBAL = 1024  # what a global link weighs beyond its hop: more than any path's hops


class MinimalPaths:
    """Where the fabric has no groups, each rack is one, and these are the shortest paths."""

    def __init__(self, fabric: Fabric) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        self._fabric, index = fabric, fabric.switch_index
        self.groups = fabric.groups or tuple((rack,) for rack in fabric.racks)
        self.group_of = {name: n for n, names in enumerate(self.groups) for name in names}
        weights = np.zeros((len(index), len(index)))
        for name in fabric.switches:
            for port in fabric.fabric_ports(name).values():
                weights[index[name], index[port.peer]] = self._weight(name, port.peer)
        self.to_switch: NDArray[np.float64] = dijkstra(csr_array(weights))
        members = [[index[name] for name in names] for names in self.groups]
        self.to_group = np.array([self.to_switch[own].min(axis=0) for own in members])

    def _weight(self, a: str, b: str) -> int:
        return 1 + _GLOBAL * (bool(self._fabric.groups) and self.group_of[a] != self.group_of[b])

    def ports(self, switch: str, away: NDArray[np.float64]) -> list[int]:
        """`away` is a row of `to_switch` or of `to_group`."""
        index = self._fabric.switch_index
        return [
            number
            for number, port in self._fabric.fabric_ports(switch).items()
            if away[index[port.peer]] + self._weight(switch, port.peer)
            == away[index[switch]]
            < np.inf
        ]

    def hops(self, switch: str, away: NDArray[np.float64]) -> int:
        return int(away[self._fabric.switch_index[switch]]) % _GLOBAL

    @functools.cached_property
    def hops_from_afar(self) -> dict[str, int]:
        """By rack, the mean from the racks of the other groups, where a detour may land."""
        racks, index, found = self._fabric.racks, self._fabric.switch_index, {}
        for rack in racks:
            others = [index[one] for one in racks if self.group_of[one] != self.group_of[rack]]
            away = self.to_switch[index[rack], others]
            hops = away[np.isfinite(away)] % _GLOBAL
            found[rack] = round(hops.mean()) if len(hops) else 0
        return found


minimal_paths = functools.lru_cache(maxsize=2)(MinimalPaths)
