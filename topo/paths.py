"""Shortest paths over the links that are up: what a link-state protocol would know."""

from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.fabric import Fabric

UNREACHABLE = 2**14

Hop = tuple[str, int]  # a switch, and the port by which a packet leaves it


class Paths:
    """Answers are computed on first use and kept; a changed fabric needs a new instance."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self._next_hops: dict[tuple[str, str], tuple[int, ...]] = {}
        self._bottlenecks: dict[tuple[str, str], Counter[float]] = {}

    @cached_property
    def distances(self) -> NDArray[np.int16]:
        """Links between any two switches, by their index in the fabric."""
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import shortest_path

        index = self.fabric.switch_index
        pairs = [
            (index[link.a], index[link.b])
            for link in self.fabric.links
            if link.rate and link.a in index and link.b in index
        ]
        ends = np.array(pairs, dtype=np.int32).reshape(-1, 2)
        graph = csr_matrix((np.ones(len(ends)), ends.T), shape=(len(index), len(index)))
        lengths = shortest_path(graph, method="D", directed=False, unweighted=True)
        return np.asarray(np.minimum(lengths, UNREACHABLE), dtype=np.int16)

    def distance(self, switch: str, destination: str) -> int:
        index = self.fabric.switch_index
        return int(self.distances[index[switch], index[destination]])

    def next_hops(self, switch: str, destination: str) -> tuple[int, ...]:
        """The ports on shortest paths; none at the destination, or if it cannot be reached."""
        if (switch, destination) not in self._next_hops:
            closer = self.distance(switch, destination) - 1
            self._next_hops[switch, destination] = tuple(
                number
                for number, port in self.fabric.fabric_ports(switch).items()
                if self.distance(port.peer, destination) == closer
            )
        return self._next_hops[switch, destination]

    def detour_ports(self, switch: str, destination: str, extra_hops: int) -> tuple[int, ...]:
        """The ports on paths at most `extra_hops` longer than the shortest.

        A neighbour whose only shortest way on is back through this switch is left out: a packet
        never leaves by its ingress port, so it would be dropped there.
        """
        longest = self.distance(switch, destination) - 1 + extra_hops
        return tuple(
            number
            for number, port in self.fabric.fabric_ports(switch).items()
            if self.distance(port.peer, destination) <= longest
            and (port.peer == destination or self._leads_on(port.peer, destination, switch))
        )

    def _leads_on(self, switch: str, destination: str, previous: str) -> bool:
        ports = self.fabric.ports[switch]
        return any(ports[hop].peer != previous for hop in self.next_hops(switch, destination))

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
