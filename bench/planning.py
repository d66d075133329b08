"""An operator's questions: how long a survey takes, and how near the schemes come to the least peak
load on Meta's traffic between pods.

The predictions, for a fifth of the 477 matrices, each scaled so that its optimum is 45% or 90%:

- At 45%, ECMP averages the 1.43 times the optimum that direct routes give by arithmetic.
- Dahu detours only from links over 80% full, so at 45% it is within 3% of ECMP. At 90%, where ECMP
  loses packets, it delivers over 98% of the traffic.
- Min-cost routing minimises a sum, not the peak: it averages under 1.25 at 45%, and under 1.1 with
  alpha=8. At 90% it delivers over 98% too.
"""

import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from bench.harness import header, row, run_once, timed_flowloom
from flowloom.base.errors import BadInputError
from flowloom.base.notes import collected_notes
from flowloom.study.measuring.intervals import mean_over_seeds

_SCHEMES = ("ecmp", "dahu", "dahu:paper=true", "mincost", "mincost:alpha=8")
_LEVELS, _EVERY = (0.45, 0.9), 5  # one matrix in so many is run
_SURVEY = (
    "survey --topo leafspine:leaves=32,spines=16,hosts=16 --rate 100Gbps "
    "-s ecmp -s localflow -s dahu --out survey"
)
_TARGET_SECONDS = 300


def _one_matrix(folder: Path, case: tuple[int, float]) -> list[tuple[float, float]]:
    """Each scheme's peak load over the least, and the share of the traffic that it delivers."""
    number, scale = case
    with collected_notes():
        summary = run_once(
            None,
            topo=str(folder / "meta_pods.json"),
            traffic=f"{folder / 'meta_pods.hist'}:matrix={number},sizes=steady,flows=32",
            **{"scale": scale, "schedulers": _SCHEMES, "engine": "flow", "seed": number},
            **{"controller": "real", "duration": 1.0, "warmup": 0.5},
        ).summary
    least = summary["optimum"]["least_peak_utilisation"]
    return [(r["peak_utilisation"] / least, r["nonblocking_fraction"]) for r in summary["results"]]


def meta_pods() -> Path:
    """META_PODS names the folder of FIGRET's meta_pods.json, .hist and .opt."""
    if not ((folder := Path(os.environ.get("META_PODS", ""))) / "meta_pods.opt").is_file():
        raise BadInputError("least_peak needs Meta's matrices; set META_PODS to their folder")
    return folder


def least_peak(switches: Sequence[str]) -> None:
    folder = meta_pods()
    optima = np.loadtxt(folder / "meta_pods.opt")
    header("Optimum", "Scheme", "Peak load over the optimum", "Worst", "Delivered", "Least")
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("fork")) as pool:
        for level in _LEVELS:
            cases = list(enumerate((level / optima).tolist(), 1))[::_EVERY]
            found = np.array(list(pool.map(partial(_one_matrix, folder), cases, chunksize=8)))
            for name, (ratios, shares) in zip(_SCHEMES, found.transpose(1, 2, 0), strict=True):
                row(
                    *(f"{level:.0%}", f"`{name}`"),
                    *(mean_over_seeds(ratios.tolist()).show("{:.3f}"), f"{ratios.max():.2f}"),
                    *(mean_over_seeds(shares.tolist()).show("{:.1%}"), f"{shares.min():.1%}"),
                )


def survey(switches: Sequence[str]) -> None:
    """512 hosts at 1:1, which gives the most links to fail."""
    with tempfile.TemporaryDirectory() as directory:
        found, taken = timed_flowloom(_SURVEY, directory, cores=2)
        _, again = timed_flowloom(_SURVEY, directory, cores=2)
    header("Failures", "Time", "Of the target", "Resumed when finished")
    share = f"{taken.seconds / _TARGET_SECONDS:.2f}"
    row(found["failures"], f"{taken.seconds:.0f} s", share, f"{again.seconds:.1f} s")
