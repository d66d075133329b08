"""Whether the iterations that were simulated show what the skipped ones would take."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowloom.base.units import format_time
from flowloom.engines.interface import Job, Outcome
from flowloom.engines.simulation.engine import Simulator
from flowloom.topo.paths import Paths
from flowloom.traffic.jobs.graph import JobSpec
from flowloom.traffic.jobs.repeating import step_ends_of, typical, typical_seconds

_STANDARD_ERRORS = 3
# What has not happened in some time may yet happen three times in as long (the rule of three).
_UNSEEN_EVENTS = 3
_CONTROL_STEPS = 10  # that the typical iterations must span; a scheduler may take several to act


class Verdict(NamedTuple):
    margin: float | None = None  # of an extrapolated time, as a share of it
    doubt: str | None = None  # why it is not extrapolated


class _Evidence:
    """Of one job. Its errors are in seconds, for each skipped iteration."""

    def __init__(self, job: JobSpec, outcome: Outcome) -> None:
        assert outcome.steps is not None
        self._job, self._own = job, typical(job.iterations)
        ends = step_ends_of(job, outcome.steps["end"])
        self._seconds = typical_seconds(job, outcome.steps["end"])
        self.period, self.span = float(self._seconds.mean()), float(self._seconds.sum())
        self.since = float(ends[self._own.start - 1].max())
        self.end = float(ends.max()) + job.skipped * self.period
        # Two iterations can take the same time by chance, but not so that all their steps do.
        lags = np.diff(ends[self._own.start : self._own.stop], axis=0) - self.period
        self._jitter = math.sqrt(np.mean(lags**2))
        self._shift = float(lags.sum(axis=0).std())  # of the steps against each other

    @property
    def by_chance(self) -> float:
        deviation = max(self._jitter, float(self._seconds.std(ddof=1)))
        return _STANDARD_ERRORS * deviation * math.sqrt(1 / len(self._own) + 1 / self._job.skipped)

    @property
    def by_drift(self) -> float:
        """Ranks that shift against each other come to meet other traffic, which may change an
        iteration by as much as they have shifted. They are taken to go on as in a random walk."""
        return self._shift * math.sqrt(self._job.skipped / (len(self._own) - 1))

    @property
    def by_trend(self) -> float:
        """If the part of their slope that jitter cannot explain went on to the end."""
        offsets = np.array(self._own) - np.mean(self._own)
        squares = float(offsets @ offsets)
        slope = abs(offsets @ self._seconds) / squares - self._jitter / math.sqrt(squares)
        ahead = self._job.iterations + (self._job.skipped - 1) / 2 - np.mean(self._own)
        return float(max(slope, 0.0) * ahead)

    def by_surprise(self, seconds: float) -> float:
        """From a rare event that costs so long."""
        return _UNSEEN_EVENTS * seconds / len(self._own)

    def share(self, error: float) -> float:
        """Of the job's whole time."""
        return self._job.skipped * error / (self.end - self._job.start)


def _surprises(job: Job, outcome: Outcome, engine: Simulator, since: float) -> dict[str, float]:
    """What may be too rare to have shown, and what it would cost."""
    got, found = outcome.flows, {}
    is_late = got["finish"] > since
    if (is_new := is_late & (job.flows.rows["connection"] == 0)).any():
        words = "each message opens a connection, which may collide where none has yet"
        found[words] = float((got["finish"] - got["start"])[is_new].max())
    is_lossy = any(any(change.losses.values()) for change in job.changes)
    has_lost = bool(got["retransmissions"][is_late].any() and outcome.links["drops"].any())
    if engine.transport.ports(engine.tcp, engine.conditions).get("trims"):  # the sender hears
        has_lost = has_lost and outcome.events.get("timeouts", 0) > 0
    if "timeouts" in outcome.events and (is_lossy or has_lost):
        found["packets are lost, so a later iteration may have a timeout"] = engine.tcp.min_rto
    return found


def _what_is_to_come(
    job: Job, engine: Simulator, jobs: list[_Evidence], end: float
) -> Iterator[str]:
    """Whatever would make the skipped iterations unlike the typical ones."""
    since, span = min(one.since for one in jobs), min(one.span for one in jobs)
    if end >= job.duration:
        yield "the run's duration may end before the job does"
    if job.warmup > since:
        yield "the warm-up covers the iterations that would be compared"
    settling = engine.latency if job.reroute is None else job.reroute
    for change in job.changes:
        if not change.is_before and since - settling < change.time < end:
            yield f"a link changes at {format_time(change.time)}"
    schedulers = job.choice.samples(Paths(engine.fabric), job.context(engine.conditions))
    interval = max(one.needs().interval or 0.0 for one in schedulers)
    if span < _CONTROL_STEPS * interval:
        yield f"its scheduler steps only every {format_time(interval)}, so it may not have settled"


def judge(job: Job, outcome: Outcome, engine: Simulator, tolerance: float) -> Verdict:
    specs = job.flows.graph.jobs
    assert outcome.steps is not None
    if np.isnan(outcome.steps["end"][[spec.last_step for spec in specs]]).any():
        return Verdict(doubt="its first iterations did not finish")
    jobs = [_Evidence(spec, outcome) for spec in specs]
    end = max(one.end for one in jobs) * (1 + tolerance)
    for doubt in _what_is_to_come(job, engine, jobs, end):
        return Verdict(doubt=doubt)
    periods = [one.period for one in jobs]
    if specs[0].skipped * (max(periods) - min(periods)) > tolerance * min(periods):
        return Verdict(doubt="its jobs drift out of step")
    surprises = _surprises(job, outcome, engine, min(one.since for one in jobs))
    margins = []
    for one in jobs:
        errors = {
            "its iterations differ": one.by_chance + one.by_drift,
            "its iterations are still changing": one.by_trend,
            **{words: one.by_surprise(seconds) for words, seconds in surprises.items()},
        }
        margins.append((one.share(sum(errors.values())), max(errors, key=errors.__getitem__)))
    margin, cause = max(margins)
    if margin > tolerance:
        return Verdict(doubt=f"{cause} (the time could have been {100 * margin:.3g}% out)")
    return Verdict(margin)
