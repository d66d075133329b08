"""Shortest paths over the links that are up: what a link-state protocol would know."""

import itertools
from collections import Counter
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Fabric

UNREACHABLE = 2**14
NEVER = 255  # the extra hops of a port that does not lead to a rack

Hop = tuple[str, int]  # a switch, and the port by which a packet leaves it
# A run asks for one fabric's several times, and at the papers' scale each takes seconds.
_DISTANCES: WeakKeyDictionary[Fabric, NDArray[np.int16]] = WeakKeyDictionary()


class Paths:
    """Answers are computed on first use and kept; a changed fabric needs a new instance."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self._next_hops: dict[tuple[str, str], tuple[int, ...]] = {}
        self._neighbours: dict[str, list[tuple[int, int]]] = {}
        self._bottlenecks: dict[tuple[str, str], Counter[float]] = {}
        self._extra_hops: dict[str, NDArray[np.uint8]] = {}

    @cached_property
    def _graph(self) -> Any:
        from scipy.sparse import csr_matrix

        wiring = self.fabric.wiring
        up = wiring.is_between_switches & (wiring.rates > 0)
        ends = wiring.sources[up], wiring.targets[up]
        return csr_matrix((np.ones(up.sum()), ends), shape=(wiring.switches, wiring.switches))

    @cached_property
    def distances(self) -> NDArray[np.int16]:
        """Links between any two switches, by their index in the fabric."""
        if self.fabric not in _DISTANCES:
            from scipy.sparse.csgraph import shortest_path

            lengths = shortest_path(self._graph, method="D", unweighted=True)
            _DISTANCES[self.fabric] = np.minimum(lengths, UNREACHABLE, out=lengths).astype(np.int16)
        return _DISTANCES[self.fabric]

    @cached_property
    def parts(self) -> NDArray[np.int32]:
        """By switch, a number that it shares with all that it can reach."""
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self._graph)[1])

    @property
    def diameter(self) -> int:
        """Links between the two racks that are furthest apart, of those that are connected."""
        racks = [self.fabric.switch_index[rack] for rack in self.fabric.racks]
        between = self._rack_distances[racks]
        return int(between[between < UNREACHABLE].max())

    def distance(self, switch: str, destination: str) -> int:
        index = self.fabric.switch_index
        return int(self.distances[index[switch], index[destination]])

    def next_hops(self, switch: str, destination: str) -> tuple[int, ...]:
        """The ports on shortest paths; none at the destination, or if it cannot be reached."""
        if (switch, destination) not in self._next_hops:
            index = self.fabric.switch_index
            away = self.distances[index[destination]].data
            closer = away[index[switch]] - 1
            self._next_hops[switch, destination] = tuple(
                [number for number, peer in self._peer_by_port(switch) if away[peer] == closer]
            )
        return self._next_hops[switch, destination]

    @cached_property
    def _rack_distances(self) -> NDArray[np.int16]:
        racks = [self.fabric.switch_index[rack] for rack in self.fabric.racks]
        return np.ascontiguousarray(self.distances[:, racks])

    def _peer_by_port(self, switch: str) -> list[tuple[int, int]]:
        if switch not in self._neighbours:
            index, ports = self.fabric.switch_index, self.fabric.fabric_ports(switch)
            self._neighbours[switch] = [(n, index[port.peer]) for n, port in ports.items()]
        return self._neighbours[switch]

    def _peers(self, switch: str) -> list[int]:
        return [peer for _, peer in self._peer_by_port(switch)]

    @cached_property
    def _has_several_ways(self) -> NDArray[np.bool_]:
        """By switch and rack, whether more than one neighbour is closer."""
        away = self._rack_distances
        peers = (sorted(set(self._peers(switch))) for switch in self.fabric.switches)
        return np.array([(away[near] < away[n]).sum(axis=0) > 1 for n, near in enumerate(peers)])

    def extra_hops(self, switch: str) -> NDArray[np.uint8]:
        """By rack and by port of `fabric_ports`, how much longer than the shortest its path is.

        A neighbour whose only shortest way on is back through this switch gets NEVER: a packet
        never leaves by its ingress port, so it would be dropped there.
        """
        if switch not in self._extra_hops:
            peers, own = self._peers(switch), self._rack_distances[self.fabric.switch_index[switch]]
            extra = self._rack_distances[peers] + 1 - own
            extra[(extra == 2) & ~self._has_several_ways[peers]] = NEVER
            extra[:, (own == 0) | (own == UNREACHABLE)] = NEVER
            self._extra_hops[switch] = np.ascontiguousarray(extra.T, dtype=np.uint8)
        return self._extra_hops[switch]

    def detour_ports(self, switch: str, rack: str, extra_hops: int) -> tuple[int, ...]:
        """The ports on paths at most `extra_hops` longer than the shortest."""
        fits = self.extra_hops(switch)[self.fabric.rack_index[rack]] <= min(extra_hops, NEVER - 1)
        return tuple(itertools.compress(self.fabric.fabric_ports(switch), fits.tolist()))

    def downstream_capacity(self, switch: str, destination: str) -> dict[int, float]:
        """Per next hop, the bottleneck rates of all shortest paths that start with it, summed.

        A neighbour that has lost one of two uplinks thus counts half (LocalFlow, section 4.3).
        """
        return {
            port: sum(rate * n for rate, n in self._through(switch, port, destination).items())
            for port in self.next_hops(switch, destination)
        }

    def _through(self, switch: str, number: int, destination: str) -> Counter[float]:
        """How many shortest paths through this port have each bottleneck rate."""
        port = self.fabric.ports[switch][number]
        if port.peer == destination:
            return Counter({port.rate: 1})
        if (port.peer, destination) not in self._bottlenecks:
            onward: Counter[float] = Counter()
            for hop in self.next_hops(port.peer, destination):
                onward.update(self._through(port.peer, hop, destination))
            self._bottlenecks[port.peer, destination] = onward
        paths: Counter[float] = Counter()
        for rate, count in self._bottlenecks[port.peer, destination].items():
            paths[min(rate, port.rate)] += count
        return paths
