"""The graph of work beside a table of flows. Its nodes are *steps*.

A step has a trigger's number. It begins once all that fire it have done so, which are flows and
earlier steps. When it ends, it fires the steps after it, and lets go the flows that wait for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Kind(IntEnum):
    NONE = 0  # the number is a plain trigger's, which counts its firings
    JOIN = 1
    COMPUTE = 2
    LOCAL = 3  # a transfer inside a server
    FLOOR = 4  # the least time of some flows together, which only the bound ever waits for


# As `struct step_spec` and `struct ring_spec` in engines/simulation/c/workload.h. A step holds its
# `resource`, if it has one, for `seconds`, and ends `delay` later.
STEP = np.dtype(
    [
        *[("seconds", "f8"), ("delay", "f8"), ("resource", "u4"), ("rank", "u4")],
        *[("label", "u4"), ("iteration", "u4"), ("kind", "u1")],
    ],
    align=True,
)
# A ring whose steps are merged. One step takes the mean time of all its hops: those in the network
# are `network_share` of them, and the rest add `other_seconds`. None takes under `least_seconds`.
RING = np.dtype([("network_share", "f8"), ("other_seconds", "f8"), ("least_seconds", "f8")])
# A collective that crosses the network: from when its last rank is ready until its last is done.
SPAN = np.dtype([("begin", "u4"), ("end", "u4"), ("bus_bytes", "f8"), ("job", "u4")])
# As `struct step_outcome`. The `cause` of its beginning is a flow, or with IS_STEP another step.
STEP_OUTCOME = np.dtype([("begin", "f8"), ("end", "f8"), ("cause", "u4")], align=True)
IS_STEP = 2**31


class JobSpec(NamedTuple):
    name: str
    ranks: int
    start: float
    iterations: int = 1  # that are listed
    # Of one iteration, where the job is one collective: nccl-tests' size times its factor.
    bus_bytes: float = 0.0
    first_step: int = 0  # 0 where its flows only trigger each other
    last_step: int = 0
    is_merged: bool = False
    skipped: int = 0  # iterations after the listed ones, whose time is extrapolated

    @property
    def all_iterations(self) -> int:
        return self.iterations + self.skipped


def _blank(kind: np.dtype[Any]) -> NDArray[Any]:
    """Number 0 stands for none."""
    return np.zeros(1, kind)


@dataclass(frozen=True, eq=False)
class WorkGraph:
    jobs: Sequence[JobSpec] = ()  # a flow's `collective` counts them from 1
    steps: NDArray[Any] = field(default_factory=lambda: _blank(STEP))
    edges: NDArray[np.uint32] = field(default_factory=lambda: np.zeros((2, 0), np.uint32))
    rings: NDArray[Any] = field(default_factory=lambda: _blank(RING))
    spans: NDArray[Any] = field(default_factory=lambda: np.zeros(0, SPAN))
    labels: Sequence[str] = ("",)

    @property
    def has_steps(self) -> bool:
        return len(self.steps) > 1

    def shifted(self, seconds: float) -> "WorkGraph":
        return replace(self, jobs=[job._replace(start=job.start + seconds) for job in self.jobs])


def joined_graphs(graphs: Sequence[WorkGraph], triggers: Sequence[int]) -> WorkGraph:
    """`triggers` says for each how many numbers those before it have taken."""
    if len(graphs) == 1:
        return graphs[0]
    pairs = list(zip(graphs, triggers, strict=True))
    size = max((taken + len(graph.steps) for graph, taken in pairs if graph.has_steps), default=1)
    steps, jobs, labels, spans, resources = np.zeros(size, STEP), list[JobSpec](), [""], [], 0
    for graph, taken in pairs:
        own = steps[taken + 1 : taken + len(graph.steps)]
        own[:] = graph.steps[1:]
        own["resource"][own["resource"] > 0] += resources
        own["label"] += len(labels)
        resources = int(own["resource"].max(initial=resources))
        spans.append(graph.spans.copy())
        for key, more in (("begin", taken), ("end", taken), ("job", len(jobs))):
            spans[-1][key] += more
        labels += graph.labels
        jobs += [
            job._replace(first_step=job.first_step + taken, last_step=job.last_step + taken)
            if job.first_step
            else job
            for job in graph.jobs
        ]
    edges = np.hstack([graph.edges + np.uint32(taken) for graph, taken in pairs])
    rings = np.concatenate([_blank(RING), *(graph.rings[1:] for graph in graphs)])
    return WorkGraph(jobs, steps, edges, rings, np.concatenate(spans), labels)
