"""Why min-cost routing stays far above the least peak load on Meta's matrices.

Two causes are predicted, after a look at three matrices. The routing of least cost itself peaks at
over 1.25 times the optimum with alpha=1, and under 1.1 with alpha=8. The rest comes from the order
of the flows, if they come pair by pair: in random order, the scheme is within 0.1 of that.
"""

import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from bench.harness import header, row, run_once
from bench.planning import meta_pods
from flowloom.base.notes import collected_notes
from flowloom.study.measuring.intervals import mean_over_seeds
from flowloom.topo.generators import load_fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.workload import Workload

_PODS, _CAPACITY, _LEVEL, _EVERY = 4, 10_000, 0.45, 25
_ALPHAS = (1, 8)
_PAIRS = list(itertools.permutations(range(_PODS), 2))


def _peak_at_least_cost(matrix: NDArray[np.float64], alpha: float) -> float:
    """Each pair splits freely over its direct link and its two detours."""
    ways = [[(a, b), *((a, c, b) for c in range(_PODS) if c not in (a, b))] for a, b in _PAIRS]
    paths = list(itertools.chain(*ways))
    uses = np.array([[link in itertools.pairwise(path) for path in paths] for link in _PAIRS])
    loads = uses * np.array([matrix[path[0], path[-1]] for path in paths])
    shares = minimize(
        lambda x: np.sum((loads @ x) ** (1 + alpha)),
        np.full(len(paths), 1 / len(ways[0])),
        bounds=[(0, 1)] * len(paths),
        constraints={"type": "eq", "fun": lambda x: x.reshape(len(_PAIRS), -1).sum(axis=1) - 1},
    ).x
    return float(np.max(loads @ shares))


def _peaks(topo: str, flows: Sequence[Flow]) -> list[float]:
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        lines = (f"{one.src},{one.dst},inf,udp,{one.rate:.0f}bps" for one in flows)
        Path(file.name).write_text("\n".join(["src,dst,bytes,protocol,rate", *lines]))
        results = run_once(
            None,
            **{"topo": topo, "traffic": file.name, "engine": "flow", "controller": "real"},
            schedulers=[f"mincost:alpha={alpha}" for alpha in _ALPHAS],
            **{"duration": 1.0, "warmup": 0.5, "optimum": "off"},
        ).summary["results"]
    return [one["peak_utilisation"] / _LEVEL for one in results]


def least_peak_causes(switches: Sequence[str]) -> None:
    """One matrix in 25, each scaled so that its optimum is 45%."""
    folder, found = meta_pods(), []
    topo, series = str(folder / "meta_pods.json"), folder / "meta_pods.hist"
    matrices = np.loadtxt(series).reshape(-1, _PODS, _PODS) / _CAPACITY
    for number, optimum in list(enumerate(np.loadtxt(folder / "meta_pods.opt")))[::_EVERY]:
        with collected_notes():
            spec = f"{series}:matrix={number + 1},sizes=steady,flows=32"
            flows = Workload.parse(spec, scale=_LEVEL / optimum).flows(load_fabric(topo), 1.0, 1)
            by_pair = sorted(flows, key=lambda flow: (flow.src, flow.dst))
            least = [_peak_at_least_cost(matrices[number] / optimum, alpha) for alpha in _ALPHAS]
            found.append([least, _peaks(topo, flows), _peaks(topo, by_pair)])
    header("`alpha`", "The routing of least cost", "Flows in random order", "Pair by pair")
    for alpha, columns in zip(_ALPHAS, np.transpose(found, (2, 1, 0)), strict=True):
        row(alpha, *(mean_over_seeds(one.tolist()).show("{:.2f}") for one in columns))
