"""The least load that any routing can leave on the busiest link between switches, for a traffic
matrix: the linear program of traffic engineering. Traffic to one rack is one commodity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.study.optimum.throughput import MOST_VARIABLES, Effort, net_outflows, usable_links
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import UNREACHABLE, Paths
from flowloom.traffic.matrix import Matrix, hosts_of

_Floats = NDArray[np.float64]
_MATRICES_PER_BUDGET = 5  # a series may take so many times the variables of one program
_SAME = 1e-9


def _at_the_racks(fabric: Fabric, demands: _Floats) -> float:
    """What the busiest rack's own links allow."""
    room = fabric.wiring.switch_capacities
    loads = np.maximum(demands.sum(axis=0), demands.sum(axis=1))
    return float(np.max(loads[room > 0] / room[room > 0], initial=0.0))


def _solve(fabric: Fabric, demands: _Floats, paths: Paths | None, budget: float) -> float | None:
    from scipy.optimize import linprog
    from scipy.sparse import csr_matrix, hstack

    wiring, (senders, receivers) = fabric.wiring, np.nonzero(demands)
    racks = np.unique(receivers)
    if paths is None and len(racks) * wiring.is_between_switches.sum() > budget:
        return None
    usable = usable_links(wiring, senders, receivers, paths, racks)
    if (count := len(links := np.concatenate(usable))) > budget:
        return None
    # Scaled so that rates and the answer are near 1, where the solver's tolerances are meant.
    unit, least, each = wiring.rates.max(), _at_the_racks(fabric, demands), np.arange(count)
    directions = np.arange(len(wiring.rates))
    loads = csr_matrix(
        (
            np.append(np.ones(count), -wiring.rates / unit),
            (np.append(links, directions), np.append(each, np.full(len(directions), count))),
        )
    )
    outflows = net_outflows(wiring, racks, usable)
    balance = hstack([outflows, csr_matrix((outflows.shape[0], 1))])
    starting = demands[:, racks].T.ravel() / unit / least
    goal = np.append(np.zeros(count), 1.0)
    result = linprog(goal, loads, np.zeros(len(directions)), balance, starting, method="highs-ipm")
    return float(result.fun * least) if result.success else None


def least_peak(paths: Paths, demands: _Floats, budget: float) -> tuple[float | None, float | None]:
    """On all paths, and on shortest ones, for bits per second between each two switches. Each is
    None if it takes over `budget` variables, or if some traffic has no path."""
    fabric, demands = paths.fabric, demands - np.diag(demands.diagonal())
    if not demands.any():
        return 0.0, 0.0
    if np.any(paths.distances[demands > 0] == UNREACHABLE):
        return None, None
    shortest = _solve(fabric, demands, paths, budget)
    if shortest is not None and shortest <= _at_the_racks(fabric, demands) * (1 + _SAME):
        return shortest, shortest
    return _solve(fabric, demands, None, budget), shortest


def _between_switches(matrix: Matrix, fabric: Fabric, rates: _Floats) -> _Floats:
    index, demands = fabric.switch_index, np.zeros((len(fabric.switches),) * 2)
    pairs = matrix.series(fabric).pairs
    switches = {
        place: list({index[host.switch] for host in hosts_of(place, fabric)})
        for place in {place for pair in pairs for place in pair}
    }
    for (src, dst), rate in zip(pairs, rates, strict=True):
        senders, receivers = switches[src], switches[dst]
        demands[np.ix_(senders, receivers)] += rate / (len(senders) * len(receivers))
    return demands


def peak_load_bounds(
    matrices: Sequence[Matrix], fabric: Fabric, window: tuple[float, float], effort: Effort
) -> dict[str, Any]:
    """As a summary's `optimum` has them. Link loads are means over the window, so they are held
    against the mean matrix; a lone series gets each matrix's own bound too."""
    (start, end), budget, paths = window, MOST_VARIABLES[effort], Paths(fabric)
    mean = np.zeros((len(fabric.switches),) * 2)
    for matrix in matrices:
        stretches = matrix.stretches(fabric, end)
        shares = [max(one.end - max(one.start, start), 0) / (end - start) for one in stretches]
        mean += _between_switches(matrix, fabric, np.dot(shares, [one.rates for one in stretches]))
    any_path, shortest = least_peak(paths, mean, budget)
    found: dict[str, Any] = {
        "least_peak_utilisation": any_path,
        "least_peak_on_shortest_paths": shortest,
    }
    if len(matrices) == 1 and len(series := matrices[0].series(fabric).rates) > 1:
        share = min(_MATRICES_PER_BUDGET / len(series), 1) * budget
        found["least_peak_by_matrix"] = [
            least_peak(paths, _between_switches(matrices[0], fabric, rates), share)[0]
            for rates in series
        ]
    return found
