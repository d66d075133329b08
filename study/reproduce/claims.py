"""A paper's claim, how we measure it, and the one rule by which it is judged."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flowloom.study.metrics import Row

Measure = Callable[[Sequence[Row]], float]  # from the rows of one seed
# A figure is reproduced within a quarter of itself, or within three points of a percentage.
_RELATIVE, _POINTS = 0.25, 0.03


def mean_of(name: str, key: str = "goodput_bps", **labels: object) -> Measure:
    """Over the rows of this variant or scheduler that have these labels."""

    def measure(rows: Sequence[Row]) -> float:
        by = "variant" if any(row.get("variant") == name for row in rows) else "scheduler"
        wanted = {by: name, **labels}.items()
        return statistics.fmean(row[key] for row in rows if row.items() >= wanted)

    return measure


def change(new: Measure, old: Measure) -> Measure:
    return lambda rows: new(rows) / old(rows) - 1


def gain(name: str, over: str = "ecmp", key: str = "goodput_bps", **labels: object) -> Measure:
    return change(mean_of(name, key, **labels), mean_of(over, key, **labels))


def among(label: str, start: str, measure: Measure) -> Measure:
    """Over the rows whose label starts so."""
    return lambda rows: measure([row for row in rows if str(row[label]).startswith(start)])


class Target(NamedTuple):
    text: str  # what the paper says
    low: float
    high: float
    form: str = "{:+.1%}"


def about(low: float, high: float | None = None, form: str = "{:+.1%}") -> Target:
    """A figure or a range of the paper's."""
    ends = [low] if high is None else [low, high]
    slack = [max(_RELATIVE * abs(end), _POINTS * ("%" in form)) for end in ends]
    text = " to ".join(form.format(end).replace(".0%", "%") for end in ends)
    return Target(text, ends[0] - slack[0], ends[-1] + slack[-1], form)


def higher(text: str = "higher") -> Target:
    """Where the paper gives a direction and no figure."""
    return Target(text, 1e-9, math.inf)


def lower(text: str = "lower") -> Target:
    return Target(text, -math.inf, -1e-9)


def close(text: str = "close") -> Target:
    """Where the paper says that two results are close, we take that for within a tenth."""
    return Target(text, -0.1, 0.1)


@dataclass(frozen=True)
class Claim:
    experiment: str
    text: str
    target: Target
    measure: Measure


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # of the 95% confidence interval, by Student's t
    seeds: int

    def show(self, form: str) -> str:
        margin = "" if self.margin is None else f" ± {form.replace('+', '').format(self.margin)}"
        return form.format(self.mean) + margin


def estimate(measure: Measure, rows: Sequence[Row]) -> Estimate | None:
    """Over the seeds that have all the rows that it needs."""
    from scipy.stats import t

    by_seed: dict[object, list[Row]] = defaultdict(list)
    for row in rows:
        by_seed[row.get("seed")].append(row)
    values = []
    for own in by_seed.values():
        try:
            values.append(measure(own))
        except (statistics.StatisticsError, TypeError, ZeroDivisionError):
            continue
    if (count := len(values)) < 2:
        return Estimate(values[0], None, 1) if values else None
    margin = float(t.ppf(0.975, count - 1)) * statistics.stdev(values) / math.sqrt(count)
    return Estimate(statistics.fmean(values), margin, count)


def verdict(target: Target, ours: Estimate | None) -> str:
    if ours is None:
        return "not measured"
    is_a_direction = math.isinf(target.high - target.low)
    if is_a_direction and abs(ours.mean) <= (ours.margin or 0.0):
        return "within noise"
    return "reproduced" if target.low <= ours.mean <= target.high else "not reproduced"
