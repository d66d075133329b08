"""Shortest paths over the links that are up: what a link-state protocol would know."""

import itertools
from collections import defaultdict
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from flowloom.topo.capacity import Capacities
from flowloom.topo.fabric import Fabric

UNREACHABLE = 2**14
NEVER = 255  # the extra hops of a port that does not lead to a rack

Hop = tuple[str, int]  # a switch, and the port by which a packet leaves it
_MOST_HOPS_BY_BITS = 16
# A run asks for one fabric's several times.
_DISTANCES: WeakKeyDictionary[Fabric, NDArray[np.int16]] = WeakKeyDictionary()
_SEVERAL_WAYS: WeakKeyDictionary[Fabric, NDArray[np.bool_]] = WeakKeyDictionary()


def _distances(fabric: Fabric) -> NDArray[np.int16]:
    """From all switches at once, as sets of bits. On a fabric's few hops that is much quicker than
    SciPy, which is left the long chains."""
    wiring, count = fabric.wiring, fabric.wiring.switches
    up = np.flatnonzero(wiring.is_between_switches & (wiring.rates > 0))
    up = up[np.argsort(wiring.sources[up])]
    linked, firsts = np.unique(wiring.sources[up], return_index=True)
    reached, lengths = (
        np.packbits(np.eye(count, dtype=bool), axis=1),
        np.zeros((count, count), np.int16),
    )
    peers = np.split(wiring.targets[up], firsts[1:]) if len(up) else []
    nics_alone = reached[wiring.nics]
    for _ in range(count if fabric.nics else _MOST_HOPS_BY_BITS):
        is_further = np.unpackbits(~reached, axis=1, count=count)
        grown, offered = reached.copy(), reached.copy()
        offered[wiring.nics] = nics_alone
        for switch, near in zip(linked.tolist(), peers, strict=True):
            grown[switch] |= np.bitwise_or.reduce(offered[near])
        if np.array_equal(grown, reached):
            lengths[is_further.view(bool)] = UNREACHABLE
            return lengths
        lengths, reached = lengths + is_further, grown
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import shortest_path

    graph = csr_matrix((np.ones(len(up)), (wiring.sources[up], wiring.targets[up])), (count, count))
    return np.asarray(np.minimum(shortest_path(graph, "D", unweighted=True), UNREACHABLE), np.int16)


class Paths:
    """Shortest paths over the links that are up. A scheduler has them as `self.paths`.

    A destination is a switch, given by its name. `Scheduler.rack_of` finds it for a flow's address.
    Answers are computed on first use and kept, so a changed fabric needs a new instance.
    """

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric  # the `Fabric` that these paths cross
        self._next_hops: dict[str, dict[str, tuple[int, ...]]] = defaultdict(dict)
        self._port_sets: dict[tuple[int, ...], tuple[int, ...]] = {}  # one copy of each
        self._neighbours: dict[str, list[tuple[int, int]]] = {}
        self._extra_hops: dict[str, NDArray[np.uint8]] = {}

    @cached_property
    def distances(self) -> NDArray[np.int16]:
        """The hop counts between all switches, as a NumPy matrix in the order of `switch_index`."""
        if self.fabric not in _DISTANCES:
            _DISTANCES[self.fabric] = _distances(self.fabric)
        return _DISTANCES[self.fabric]

    @cached_property
    def onward(self) -> NDArray[np.int16]:
        """As `distances`, by destination and then by a switch that a packet would enter on its way
        there. The two differ in that a NIC leads nowhere but to itself."""
        if not len(nics := self.fabric.wiring.nics):
            return self.distances
        onward = self.distances.copy()
        onward[:, nics] = UNREACHABLE
        onward[nics, nics] = 0
        return onward

    @cached_property
    def parts(self) -> NDArray[np.int32]:
        """The number of each switch's connected component, in the order of `switch_index`."""
        firsts = np.argmax(self.distances < UNREACHABLE, axis=1)
        return np.unique(firsts, return_inverse=True)[1].astype(np.int32)

    def connects(self, src: NDArray[Any], dst: NDArray[Any]) -> NDArray[np.bool_]:
        """For NumPy arrays of hosts' indices, whether each pair has a path."""
        wiring = self.fabric.wiring
        is_linked, racks = wiring.rates[wiring.uplinks] > 0, wiring.host_switches
        has_way = self.distances[racks[src], racks[dst]] < UNREACHABLE
        return np.asarray(is_linked[src] & is_linked[dst] & has_way)

    @property
    def connected_racks(self) -> int:
        """How many ordered pairs of racks have a path."""
        return int((self._rack_distances[self._racks] < UNREACHABLE).sum())

    @property
    def most_cables(self) -> int:
        """On a shortest path between two hosts, with their own."""
        own = ~np.isin(self._racks, self.fabric.wiring.nics)
        between = self._rack_distances[self._racks]
        return int((between + own + own[:, None])[between < UNREACHABLE].max())

    @property
    def diameter(self) -> int:
        """The largest hop count between two racks that are connected."""
        between = self._rack_distances[self._racks]
        return int(between[between < UNREACHABLE].max())

    def distance(self, switch: str, destination: str) -> int:
        """The hop count between two switches, or 16,384 if there is no path."""
        index = self.fabric.switch_index
        return int(self.distances[index[switch], index[destination]])

    def next_hops(self, switch: str, destination: str) -> tuple[int, ...]:
        """The numbers of the ports on shortest paths, which are ECMP's next hops. There are none
        at the destination, or if it cannot be reached."""
        known = self._next_hops[switch]
        if destination not in known:
            index = self.fabric.switch_index
            away = self.onward[index[destination]].data
            closer = self.distances[index[destination]].data[index[switch]] - 1
            ports = tuple([n for n, peer in self._peer_by_port(switch) if away[peer] == closer])
            known[destination] = self._port_sets.setdefault(ports, ports)
        return known[destination]

    @cached_property
    def _racks(self) -> list[int]:
        return [self.fabric.switch_index[rack] for rack in self.fabric.racks]

    @cached_property
    def _rack_distances(self) -> NDArray[np.int16]:
        return np.ascontiguousarray(self.distances[:, self._racks])

    @cached_property
    def _onward_to_racks(self) -> NDArray[np.int16]:
        if not self.fabric.nics:
            return self._rack_distances
        return np.ascontiguousarray(self.onward[self._racks].T)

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
        if self.fabric not in _SEVERAL_WAYS:
            away = self._onward_to_racks
            peers = (sorted(set(self._peers(switch))) for switch in self.fabric.switches)
            closer = ((away[near] < away[n]).view(np.uint8) for n, near in enumerate(peers))
            _SEVERAL_WAYS[self.fabric] = np.array([one.sum(0, np.uint16) > 1 for one in closer])
        return _SEVERAL_WAYS[self.fabric]

    def extra_hops(self, switch: str) -> NDArray[np.uint8]:
        """How many hops longer than the shortest each port's path is, as a matrix with a row for
        each rack and a column for each of `fabric_ports`.

        A neighbour whose only shortest way on is back through this switch gets 255: a packet
        never leaves by its ingress port, so it would be dropped there.
        """
        if switch not in self._extra_hops:
            peers, own = self._peers(switch), self._rack_distances[self.fabric.switch_index[switch]]
            extra = (self._onward_to_racks[peers] + (1 - own)).clip(0, NEVER).astype(np.uint8)
            is_barred = (extra == 2) & ~self._has_several_ways[peers]
            is_barred |= (own == 0) | (own == UNREACHABLE)
            extra |= is_barred.view(np.uint8) * np.uint8(NEVER)
            self._extra_hops[switch] = np.ascontiguousarray(extra.T)
        return self._extra_hops[switch]

    def detour_ports(self, switch: str, rack: str, extra_hops: int) -> tuple[int, ...]:
        """The ports on paths at most `extra_hops` longer than the shortest."""
        fits = self.extra_hops(switch)[self.fabric.rack_index[rack]] <= min(extra_hops, NEVER - 1)
        return tuple(itertools.compress(self.fabric.fabric_ports(switch), fits.tolist()))

    @cached_property
    def capacities(self) -> Capacities:
        return Capacities(self.fabric, self.onward)

    def downstream_capacity(self, switch: str, destination: str) -> dict[int, float]:
        """By port, the maximum flow through each next hop to the destination, in bits per second.
        These are WCMP's weights. Parallel links divide theirs by rate."""
        index, ports, known = self.fabric.switch_index, self.fabric.ports[switch], self.capacities
        own, found = index[switch], {}
        for number in self.next_hops(switch, destination):
            peer, rate = index[ports[number].peer], ports[number].rate
            flow, trunk = known.through(own, peer, index[destination]), known.trunks[own][peer]
            found[number] = flow if rate == trunk else float(f"{flow * rate / trunk:.12g}")
        return found
