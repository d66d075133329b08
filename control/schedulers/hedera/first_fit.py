"""Global First Fit (OVS-Hedera, figure 6)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from flowloom.control.dataplane import FlowKey
from flowloom.control.schedulers.pinning import Path, is_up
from flowloom.topo.paths import Hop, Paths

# The paper's strict test would never place a flow that wants a whole link.
_FITS = 1 + 1e-6


class Elephant(NamedTuple):
    source: str  # rack
    target: str
    demand: float


def first_fit(
    paths: Paths, elephants: Mapping[FlowKey, Elephant], assigned: Mapping[FlowKey, Path]
) -> dict[FlowKey, Path]:
    """Flows keep their paths. One for which no path has room is left out, and so to ECMP."""
    placed = {
        k: path for k, path in assigned.items() if k in elephants and is_up(paths.fabric, path)
    }
    used: dict[Hop, float] = defaultdict(float)
    for key, path in placed.items():
        for hop in path:
            used[hop] += elephants[key].demand
    for key, elephant in elephants.items():
        if key not in placed and (found := _search(paths, elephant.source, elephant, used, set())):
            placed[key] = found
            for hop in found:
                used[hop] += elephant.demand
    return placed


def _search(
    paths: Paths, switch: str, elephant: Elephant, used: Mapping[Hop, float], dead_ends: set[str]
) -> Path | None:
    """The first shortest path, in port order, with room on every link."""
    if switch == elephant.target:
        return ()
    for number in paths.next_hops(switch, elephant.target):
        port = paths.fabric.ports[switch][number]
        has_room = used.get((switch, number), 0.0) + elephant.demand <= port.rate * _FITS
        if has_room and port.peer not in dead_ends:
            rest = _search(paths, port.peer, elephant, used, dead_ends)
            if rest is not None:
                return ((switch, number), *rest)
    dead_ends.add(switch)
    return None
