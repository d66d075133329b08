"""A job of which only the first iterations are listed: the rest are taken to repeat the later of
those."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.traffic.jobs.graph import JobSpec, WorkGraph

FEWEST_LISTED = 3  # one to warm up, and two to compare
_Floats = NDArray[np.float64]


def first_to_try(iterations: int) -> int:
    """A longer job needs more, since a slower drift would matter to it."""
    return max(FEWEST_LISTED, math.isqrt(iterations))


def typical(listed: int) -> range:
    """The iterations that stand for the skipped ones. The first third warm up. The last has no
    successor to overlap, so it is left out where it can be spared."""
    return range(listed // 3, listed - (listed >= 2 * FEWEST_LISTED))


def step_ends_of(job: JobSpec, step_ends: _Floats) -> _Floats:
    """A row for each listed iteration. All have the same steps."""
    return step_ends[job.first_step + 1 : job.last_step].reshape(job.iterations, -1)


def typical_seconds(job: JobSpec, step_ends: _Floats) -> _Floats:
    """Of each typical iteration, from the end of the one before it to its own."""
    own = typical(job.iterations)
    ends: _Floats = step_ends_of(job, step_ends)[own.start - 1 : own.stop].max(axis=1)
    return np.diff(ends)


def skipped_seconds(job: JobSpec, step_ends: _Floats) -> float:
    return job.skipped * float(typical_seconds(job, step_ends).mean()) if job.skipped else 0.0


def stands_for(graph: WorkGraph, jobs: NDArray[Any], steps: NDArray[Any]) -> _Floats:
    """For how many iterations each of these steps counts. `jobs` has their jobs' numbers."""
    weights = np.ones(len(steps))
    for number, job in enumerate(graph.jobs, 1):
        if job.skipped:
            own, mine = typical(job.iterations), np.flatnonzero(jobs == number)
            is_typical = np.isin(graph.steps["iteration"][steps[mine]], own)
            weights[mine[is_typical]] += job.skipped / len(own)
    return weights
