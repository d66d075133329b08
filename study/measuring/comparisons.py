"""Each scheduler against the first, paired by seed."""

import itertools
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from flowloom.study.measuring.intervals import mean_over_seeds
from flowloom.study.storing.columns import (
    JOB_COLUMNS,
    by_job,
    censored,
    finished_seeds,
    hardly_acted,
    margin_of,
    words_in,
)

BySeed = Mapping[int, Mapping[str, Any]]  # one scheduler's results
METRICS = {
    "goodput_bps": "Goodput",
    "fct_mean_s": "Mean FCT",
    "fct_p99_s": "p99 FCT",
    "mice_fct_p99_s": "Mice's p99 FCT",
    "slowdown_mean": "Mean slowdown",
    "slowdown_p99": "p99 slowdown",
    "slowdown_small_mean": "Small flows' mean slowdown",
    "slowdown_small_p99": "Small flows' p99 slowdown",
    "slowdown_large_mean": "Large flows' mean slowdown",
    "slowdown_large_p99": "Large flows' p99 slowdown",
    "last_finish_s": "Last finish",
    "collective_s": "Collective's time",
    "peak_utilisation": "Busiest link's load",
    "iteration_s": "Iteration time",
    "exposed_s": "Exposed communication",
    "bus_bandwidth_bps": "Bus bandwidth",
}
HIGHER_IS_BETTER = ("goodput_bps", "bus_bandwidth_bps")
_OF_EACH_JOB = ("iteration_s", "exposed_s", "bus_bandwidth_bps")
_MOST_JOBS = 16
_DIGITS = 9  # past these, a change is the arithmetic's own


class Comparison(NamedTuple):
    """`change` is a share of the baseline's figure, with a 95% interval where there can be one.
    It is None if unfinished flows left either scheduler without the figure in some seed."""

    scheduler: str
    baseline: str
    metric: str
    change: float | None
    low: float | None
    high: float | None
    seeds: int
    censored: bool
    ahead: str | None  # the better of the two, if the interval excludes zero
    hardly_acted: bool = False  # the scheduler, so no lack of a difference is a tie
    job: int | None = None  # from 1, where the figure is one of several jobs'


def paired_change(pairs: Sequence[tuple[float, float]]) -> list[float]:
    """From (new, old) for each seed: the change, and with several seeds its interval's ends.

    It is taken over the ratios' logarithms. Plain ratios would favour the new figure, and with
    skewed ones such as slowdowns the interval could reach below -100%.
    """
    has_logarithms = all(new > 0 and old > 0 for new, old in pairs)
    if has_logarithms:
        mean, margin, _ = mean_over_seeds([math.log(new / old) for new, old in pairs])
    else:
        scale = statistics.fmean(old for _, old in pairs)
        mean, margin, _ = mean_over_seeds([(new - old) / scale for new, old in pairs])
    ends = [mean] if margin is None else [mean, mean - margin, mean + margin]
    return [round(math.expm1(end) if has_logarithms else end, _DIGITS) + 0.0 for end in ends]


def _figure(result: Mapping[str, Any], metric: str) -> float | None:
    value: float | None = result.get(metric)
    # A moment has no ratio to another, but the time that it took to reach has.
    return value - result["first_start_s"] if value and metric == "last_finish_s" else value


def _compare(names: tuple[str, str], new: BySeed, old: BySeed, metric: str) -> Comparison | None:
    results = [(new[seed], old[seed]) for seed in new if seed in old]
    # Only where the load is given is a less busy link better; otherwise it may carry less.
    if metric == "peak_utilisation" and not all(
        "matrix" in words_in(ours, "traffic_kinds") for ours, _ in results
    ):
        return None
    # The figures of flows and links are of the simulated iterations alone.
    if metric not in JOB_COLUMNS and any(
        (ours.get("iterations_extrapolated") or 0) != (theirs.get("iterations_extrapolated") or 0)
        for ours, theirs in results
    ):
        return None
    figures = [(_figure(ours, metric), _figure(theirs, metric)) for ours, theirs in results]
    pairs = [(ours, theirs) for ours, theirs in figures if ours is not None and theirs is not None]
    if not any(theirs for _, theirs in pairs):
        return None
    is_censored = any(metric in censored(result) for pair in results for result in pair)
    is_idle = hardly_acted(ours for ours, _ in results)
    if metric in finished_seeds([result for pair in results for result in pair]):
        return Comparison(*names, metric, None, None, None, len(results), True, None, is_idle)
    change, *interval = paired_change(pairs)
    if is_censored or not interval:
        return Comparison(
            *names, metric, change, None, None, len(pairs), is_censored, None, is_idle
        )
    # An extrapolation may err alike in every seed.
    unseen = statistics.fmean(sum(margin_of(one, metric) for one in pair) for pair in results)
    low, high = interval[0] - unseen, interval[1] + unseen
    is_better = (change > 0) == (metric in HIGHER_IS_BETTER)
    ahead = None if low <= 0 <= high else names[0 if is_better else 1]
    return Comparison(*names, metric, change, low, high, len(pairs), False, ahead, is_idle)


def _of_job(results: BySeed, job: int) -> BySeed:
    found = {}
    for seed, result in results.items():
        own = {key: by_job(result, key)[job - 1] for key in _OF_EACH_JOB}
        lacking = [key for key, value in own.items() if math.isnan(value)]
        doubts = lacking if "iteration_s" in lacking else []
        found[seed] = {**result, **own, **dict.fromkeys(lacking), "censored": doubts}
    return found


def _by_job(names: tuple[str, str], new: BySeed, old: BySeed) -> Iterator[Comparison]:
    counts = {len(by_job(one, "iteration_s")) for one in (*new.values(), *old.values())}
    for job in (
        range(1, 1 + max(counts)) if len(counts) == 1 and 1 < max(counts) <= _MOST_JOBS else ()
    ):
        ours, theirs = _of_job(new, job), _of_job(old, job)
        found = (_compare(names, ours, theirs, metric) for metric in _OF_EACH_JOB)
        yield from (one._replace(job=job) for one in found if one)


def compare(results: Mapping[str, BySeed]) -> list[Comparison]:
    """`results` are by scheduler, the baseline first."""
    baseline, *others = results
    found = (
        _compare((name, baseline), results[name], results[baseline], metric)
        for name in others
        for metric in METRICS
    )
    of_jobs = (_by_job((name, baseline), results[name], results[baseline]) for name in others)
    return [*filter(None, found), *itertools.chain(*of_jobs)]
