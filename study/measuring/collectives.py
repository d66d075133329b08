"""How long the jobs took, and how much of that was communication."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Job, Outcome
from flowloom.study.optimum.collectives import JobYardstick, bus_bandwidths, job_ends
from flowloom.traffic.jobs.graph import JobSpec

# Each figure of a job, and its bound.
JOB_FIGURES = {
    "iteration_s": "iteration_bound_s",
    "exposed_s": "exposed_bound_s",
    "bus_bandwidth_bps": "bus_bandwidth_bound_bps",
}


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _per_iteration(
    spec: JobSpec, seconds: float, computing: float, bus: float
) -> list[float | None]:
    """In the order of JOB_FIGURES. `bus` is the bandwidth of a job that has many collectives."""
    exposed = max(seconds - computing, 0.0) / spec.all_iterations
    if spec.bus_bytes:
        bus = 8 * spec.bus_bytes / exposed if exposed else np.nan
    values = (seconds / spec.all_iterations, exposed, bus)
    return [_known(value) if np.isfinite(seconds) else None for value in values]


def collective_figures(
    job: Job, outcome: Outcome, bounds: Mapping[int, float], yardsticks: Sequence[JobYardstick] = ()
) -> dict[str, Any]:
    """From first start to last finish: of all jobs, and of each. None if it is unfinished. The
    figures of an iteration are, for all jobs together, the slowest's."""
    graph, blank = job.flows.graph, dict.fromkeys([*JOB_FIGURES, *JOB_FIGURES.values()])
    if not graph.jobs:
        return {"collective_s": None, "collective_bound_s": None, **blank, "collectives": []}
    steps: NDArray[Any] = np.zeros(1, [("end", "f8")]) if outcome.steps is None else outcome.steps
    ends = job_ends(job.flows, outcome.flows["finish"], steps["end"])
    buses, jobs = bus_bandwidths(graph, steps["end"]), []
    for number, spec in enumerate(graph.jobs):
        seconds, bound = ends[number] - spec.start, bounds.get(number + 1, np.inf)
        computing, most = yardsticks[number] if yardsticks else (np.nan, np.nan)
        jobs.append(
            {
                **{"name": spec.name, "ranks": spec.ranks, "iterations": spec.all_iterations},
                "merged": spec.is_merged,
                **{"collective_s": _known(seconds), "collective_bound_s": _known(bound)},
                **dict(
                    zip(
                        JOB_FIGURES,
                        _per_iteration(spec, seconds, computing, buses[number]),
                        strict=True,
                    )
                ),
                **dict(
                    zip(
                        JOB_FIGURES.values(),
                        _per_iteration(spec, bound, computing, most),
                        strict=True,
                    )
                ),
            }
        )
    slowest = jobs[
        int(
            np.argmax(
                [
                    (end - one.start) / one.all_iterations
                    for end, one in zip(ends, graph.jobs, strict=True)
                ]
            )
        )
    ]
    return {
        "collective_s": _known(ends.max() - min(spec.start for spec in graph.jobs)),
        "collective_bound_s": bounds.get(0),
        **{key: slowest[key] for key in blank},
        "collectives": jobs,
    }
