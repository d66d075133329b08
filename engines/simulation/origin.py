"""A simulation's clock starts at its first event, so that idle time before it changes nothing:
not a mean, and not the moments at which a scheduler steps."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flowloom.base.slate import Elapsed
from flowloom.engines.interface import Job, Outcome, Progress


def from_first_event(
    job: Job, progress: Progress, run: Callable[[Job, Progress], Outcome]
) -> Outcome:
    """The outcome is on the job's own clock."""
    origin = min(
        job.flows[0].start,
        *(one.start for one in job.flows.graph.jobs),
        *(one.time for one in job.changes if not one.is_before),
        math.inf,
    )
    if not origin:
        return run(job, progress)
    shifted = replace(
        job,
        flows=job.flows.shifted(-origin),
        duration=job.duration - origin,
        warmup=max(job.warmup - origin, 0.0),
        changes=[replace(change, time=max(change.time - origin, 0.0)) for change in job.changes],
        trace=job.trace and job.trace.shifted(-origin),
    )
    outcome = run(
        shifted, lambda now: progress(Elapsed.of(origin + now, getattr(now, "finished", 0.0)))
    )
    for moment in ("start", "finish"):
        outcome.flows[moment] += origin
    for moment in ("begin", "end"):
        if outcome.steps is not None:
            outcome.steps[moment] += origin
    return replace(
        outcome,
        elapsed=job.duration if outcome.elapsed == shifted.duration else origin + outcome.elapsed,
        periods=[origin, *(origin + end for end in outcome.periods)],
        link_rates=np.pad(outcome.link_rates, ((0, 0), (1, 0))),
        trace=outcome.trace and outcome.trace.shifted(origin),
        deadlock=outcome.deadlock
        and outcome.deadlock._replace(time=origin + outcome.deadlock.time),
    )
