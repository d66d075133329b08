"""How far traffic may grow: the scale at which a figure passes a limit, under each scheme."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.base.text import blaming
from flowloom.base.units import parse_time
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.comparisons import HIGHER_IS_BETTER, METRICS, paired_change
from flowloom.study.measuring.intervals import mean_over_seeds
from flowloom.study.measuring.metrics import Row
from flowloom.study.planning.answer import (
    FLOW_ENGINE_CAVEAT,
    Answer,
    Sweeper,
    checked_once,
    in_words,
    is_in_doubt,
    require_figure,
    seeds_of,
    show,
    variant_of,
)
from flowloom.study.report.chart_data import Chart, Series, colour_of
from flowloom.study.showing.doubts import on_controller, on_extrapolation, on_steering
from flowloom.study.showing.tables import Text, show_change
from flowloom.study.sweep.points import Point

DEFAULT_LIMIT, SEEDS = "slowdown_small_p99=2x", 5
# Scales lie on a grid, so that a second search finds the first one's points.
_STEPS_PER_DOUBLING, _STRIDE, _FURTHEST = 16, 8, 96


class Limit(NamedTuple):
    figure: str
    value: float
    is_multiple: bool  # of the first scheme's figure at today's traffic


def parse_limit(text: str) -> Limit:
    figure, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and value):
        raise BadInputError(f"cannot read the limit {text!r}; write it like {DEFAULT_LIMIT}")
    require_figure(figure)
    if figure in HIGHER_IS_BETTER:
        raise BadInputError(f"{figure} rises with the traffic; limit a slowdown, a time or a load")
    with blaming("--limit"):
        if figure.endswith("_s") and not value.lower().endswith("x"):
            amount = parse_time(value)
        else:
            try:
                amount = float(value.rstrip("xX%")) / (100 if value.endswith("%") else 1)
            except ValueError:
                raise ValueError(f"cannot read {value!r}; write it like 2x, 5 or 80%") from None
        if not 0 < amount < math.inf:
            raise ValueError(f"{value} is no limit; give one above 0")
    if figure == "peak_utilisation" and amount >= 1 and not value.lower().endswith("x"):
        raise BadInputError("no link passes 100%; write a lower limit, like peak_utilisation=80%")
    return Limit(figure, amount, value.lower().endswith("x"))


def _factor(step: float) -> float:
    return math.pow(2, step / _STEPS_PER_DOUBLING)


@dataclass
class _Search:
    """Of one scheme with one seed: in strides until the limit is crossed, and then by halves."""

    figure: str
    limit: float = math.inf
    rows: dict[int, Row] = field(default_factory=dict)  # by step

    def passes(self, step: int) -> bool:
        row = self.rows[step]
        return is_in_doubt(row, self.figure) or (row[self.figure] or 0.0) > self.limit

    @property
    def bracket(self) -> tuple[int | None, int | None]:
        """The highest step within the limit, and the lowest past it."""
        above = min(filter(self.passes, self.rows), default=None)
        return max((n for n in self.rows if above is None or n < above), default=None), above

    def next_step(self) -> int | None:
        below, above = self.bracket
        if above is None:
            return step if (step := max(self.rows) + _STRIDE) <= _FURTHEST else None
        if below is None:
            return step if (step := above - _STRIDE) >= -_FURTHEST else None
        return (below + above) // 2 if above - below > 1 else None

    def crossing(self) -> float:
        """As a multiple of today's traffic: 0 or infinite, if it lies outside the search."""
        below, above = self.bracket
        if below is None or above is None:
            return 0.0 if below is None else math.inf
        low, high = (self.rows[step][self.figure] or 0.0 for step in (below, above))
        return _factor(below + ((self.limit - low) / (high - low) if high > self.limit else 0.5))

    @property
    def ends_by_unfinished_flows(self) -> bool:
        above = self.bracket[1]
        return above is not None and (self.rows[above][self.figure] or 0.0) <= self.limit


class _Headroom(NamedTuple):
    """Of one scheme, in multiples of today's traffic."""

    name: str
    searches: Sequence[_Search]  # by seed

    @property
    def crossings(self) -> list[float]:
        return [search.crossing() for search in self.searches]

    @property
    def is_found(self) -> bool:
        return all(0 < one < math.inf for one in self.crossings)

    def interval(self) -> tuple[float, float, float]:
        """The geometric mean, and its ends. They are at least as wide as the search's last step."""
        mean, margin, _ = mean_over_seeds(list(map(math.log, self.crossings)))
        margin = math.hypot(margin or 0.0, math.log(_factor(0.5)))
        return math.exp(mean), math.exp(mean - margin), math.exp(mean + margin)

    def gain_over(self, other: "_Headroom") -> list[float]:
        if self is other or not (self.is_found and other.is_found):
            return []
        return paired_change(list(zip(self.crossings, other.crossings, strict=True)))

    def today(self) -> float | None:
        values = [search.rows[0][search.figure] for search in self.searches]
        return None if None in values else fmean(values)

    def shown(self, today: float) -> str:
        if self.is_found:
            mark = "*" * any(search.ends_by_unfinished_flows for search in self.searches)
            return f"{today * self.interval()[0]:.3g}{mark}"
        beyond = {
            0.0: f"under {today * _factor(-_FURTHEST):.3g}",
            math.inf: f"over {today * _factor(_FURTHEST):.3g}",
        }
        words, count = max((self.crossings.count(key), text) for key, text in beyond.items())[::-1]
        return str(words) + f" in {count} of {len(self.searches)} seeds" * (
            count < len(self.searches)
        )


def _table(found: Sequence[_Headroom], figure: str, today: float) -> Text:
    rows = []
    for one in found:
        interval = gain = "-"
        if one.is_found and len(one.searches) > 1:
            interval = " to ".join(f"{today * end:.3g}" for end in one.interval()[1:])
        if change := list(map(show_change, one.gain_over(found[0]))):
            gain = change[0] + (f" ({change[1]} to {change[2]})" if change[1:] else "")
        rows.append([one.name, show(figure, one.today()), one.shown(today), interval, gain])
    header = [
        "Scheduler",
        "Today",
        "Passed at\n--scale",
        "95% interval",
        f"Against {found[0].name}",
    ]
    return header, rows


def _verdict(found: Sequence[_Headroom], words: str, today: float) -> str:
    first = found[0]
    said = f"Under {first.name}, {words} at a scale of {first.shown(today)}."
    gains = ((one.gain_over(first), one) for one in found)
    if ahead := [(gain, one) for gain, one in gains if gain[1:] and gain[1] > 0]:
        gain, best = max(ahead, key=lambda pair: pair[0])
        return f"{said} {best.name} carries {gain[0]:.0%} more traffic, up to {best.shown(today)}."
    if len(first.searches) == 1:
        return f"{said} One seed gives no interval; add --seeds {SEEDS}."
    is_open = not all(one.is_found for one in found)
    return said + " No other scheme is shown to carry more." * (len(found) > 1 and not is_open)


def _chart(found: Sequence[_Headroom], figure: str, today: float) -> Chart:
    """At the scales that every seed was run at."""
    series = []
    for number, (name, searches) in enumerate(found):
        steps = sorted(set.intersection(*({*one.rows} for one in searches)))
        values = {step: [one.rows[step][figure] for one in searches] for step in steps}
        means = {today * _factor(n): fmean(own) for n, own in values.items() if None not in own}
        series.append(Series(name, colour_of(number), list(means), list(means.values())))
    label = METRICS[figure] + " (s)" * figure.endswith("_s")
    return Chart("headroom", "As the traffic grows", "lines", "Scale", label, series)


def _notes(found: Sequence[_Headroom]) -> Iterator[str]:
    if any(search.ends_by_unfinished_flows for one in found for search in one.searches):
        yield "* Flows stopped finishing before the figure passed its limit, which counts too."
    for name, searches in found:
        rows = [row for search in searches for row in search.rows.values()]
        yield from (f"{name}: {note}" for note in (*on_extrapolation(rows), *on_steering(rows)))
    yield from on_controller({one.name: one.searches[0].rows[0]["interval_s"] for one in found})


def headroom(scenario: Scenario, sweeper: Sweeper, limit: Limit) -> Answer:
    checked, seeds, today = checked_once(scenario), seeds_of(scenario, SEEDS), scenario.scale or 1.0
    searches = {
        (name, seed): _Search(limit.figure) for name in scenario.schedulers for seed in seeds
    }
    points: dict[tuple[str, int, int], Point] = {}

    def run(steps: dict[tuple[str, int], int]) -> None:
        """With the earlier points, so that the sweep's table has them all."""
        for (name, seed), step in steps.items():
            scale = round(today * _factor(step), 9)
            changed = variant_of(scenario, checked, seed, scale=scale, schedulers=(name,))
            points[name, seed, step] = Point({"scale": scale, "seed": seed}, changed)
        rows = sweeper.rows(list(points.values()))
        for (name, seed, step), row in zip(points, rows, strict=True):
            searches[name, seed].rows[step] = row

    run(dict.fromkeys(searches, 0))
    baseline = [searches[scenario.schedulers[0], seed].rows[0] for seed in seeds]
    require_figure(limit.figure, baseline)
    value = limit.value
    if limit.is_multiple:
        if any(row[limit.figure] is None or is_in_doubt(row, limit.figure) for row in baseline):
            raise BadInputError(
                f"under {scenario.schedulers[0]}, today's {limit.figure} is unknown in some seeds, "
                "so it has no multiple; raise --duration or --drain, or state the limit itself"
            )
        value *= fmean(row[limit.figure] for row in baseline)
    for search in searches.values():
        search.limit = value
    while steps := {key: n for key, one in searches.items() if (n := one.next_step()) is not None}:
        run(steps)

    found = [_Headroom(name, [searches[name, s] for s in seeds]) for name in scenario.schedulers]
    words = f"{in_words(limit.figure)} passes {show(limit.figure, value)}"
    words += f", {limit.value:g} times today's," * limit.is_multiple
    results = [
        {
            "scheduler": one.name,
            **dict.fromkeys(keys := ("scale", "low", "high")),
            **(
                dict(zip(keys, (today * end for end in one.interval()), strict=True))
                if one.is_found
                else {}
            ),
            "by_seed": [today * own if 0 < own < math.inf else None for own in one.crossings],
        }
        for one in found
    ]
    return Answer(
        f"The headroom of {scenario.topo}, on the {checked.scenario.engine} engine",
        _verdict(found, words, today),
        {"": _table(found, limit.figure, today)},
        [*_notes(found), *[FLOW_ENGINE_CAVEAT] * (checked.scenario.engine == "flow")],
        [_chart(found, limit.figure, today)],
        {"figure": limit.figure, "limit": value, "seeds": len(seeds), "results": results},
    )
