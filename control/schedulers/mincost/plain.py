"""The paper's Algorithm 1, line by line. It lists every path, so it suits only small fabrics. The
tests hold the scheduler to it."""

import math
import random
from collections.abc import Iterator, Mapping

from flowloom.control.schedulers.mincost.costs import Form
from flowloom.control.schedulers.pinning import Path
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop


def all_paths(fabric: Fabric, a: str, d: str, behind: tuple[str, ...] = ()) -> Iterator[Path]:
    """R_j: every path from switch a to switch d that does not cross itself."""
    if a == d:
        yield ()
        return
    for number, port in fabric.fabric_ports(a).items():
        if port.peer not in behind and (port.peer == d or port.peer not in fabric.nics):
            for rest in all_paths(fabric, port.peer, d, (*behind, a)):
                yield ((a, number), *rest)


def path_cost(
    fabric: Fabric, z: Mapping[Hop, float], path: Path, s: float, alpha: float, form: Form
) -> float:
    """Line 1: w, for a flow of size s, where z is each link's traffic."""

    def g(x: float) -> float:
        return math.pow(x, 1 + alpha) / (1 + alpha)  # (5)

    w = 0.0
    for link in path:
        c, z_l = fabric.ports[link[0]][link[1]].rate, z.get(link, 0.0)
        if form == "integral":
            w += g((z_l + s) / c) - g(z_l / c)  # (6) and (10)
        else:
            w += s / c * math.pow(z_l / c, alpha)  # (7) and (11)
    return w


def cheapest_paths(
    fabric: Fabric, z: Mapping[Hop, float], a: str, d: str, s: float, alpha: float, form: Form
) -> list[Path]:
    """The arg min of (12), with all its ties."""
    w = {path: path_cost(fabric, z, path, s, alpha, form) for path in all_paths(fabric, a, d)}
    least = min(w.values(), default=0.0)
    return [path for path in w if math.isclose(w[path], least)]


def place(z: dict[Hop, float], tied: list[Path], s: float, rng: random.Random) -> Path:
    """Line 2: ties are broken uniformly at random, and the flow adds to z by (2)."""
    path = rng.choice(tied)
    for link in path:
        z[link] = z.get(link, 0.0) + s
    return path
