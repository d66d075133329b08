"""Every single failure under each scheme: the worst cases, and whether the winner still wins."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median
from typing import NamedTuple

from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.comparisons import HIGHER_IS_BETTER, METRICS, paired_change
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
from flowloom.study.planning.failures import single_failures
from flowloom.study.report.chart_data import Chart, Series, colour_of
from flowloom.study.showing.doubts import on_deadlock, sweep_notes
from flowloom.study.showing.tables import Text, cost_table, show_change, traffic_kinds
from flowloom.study.storing.columns import to_csv
from flowloom.study.storing.run_directory import RunWriter
from flowloom.study.sweep.points import Point

INTACT, TABLE = "none", "survey.csv"
_WORST_SHOWN, _MOST_NAMED = 10, 5
_TIE = 0.005  # with one seed, a smaller difference puts nobody ahead
_FIGURES = (
    ({"collective"}, "iteration_s"),
    ({"endless", "matrix"}, "peak_utilisation"),
    ({"endless"}, "goodput_bps"),
    ({"batch"}, "last_finish_s"),
    ({"sized"}, "slowdown_mean"),
)


class _Outcome(NamedTuple):
    """Of one scheme under one failure."""

    values: list[float]  # by seed; none, if a seed lacks the figure
    is_in_doubt: bool

    @property
    def mean(self) -> float | None:
        return fmean(self.values) if self.values else None


@dataclass(frozen=True)
class _Case:
    failure: str
    figure: str
    outcomes: Mapping[str, _Outcome]  # by scheme
    flows_cut_off: float

    @classmethod
    def of(cls, failure: str, figure: str, rows: Mapping[str, Sequence[Row]]) -> "_Case":
        outcomes = {}
        for name, own in rows.items():
            values = [row[figure] for row in own]
            is_doubted = any(is_in_doubt(row, figure) for row in own)
            outcomes[name] = _Outcome([] if None in values else values, is_doubted)
        first = next(iter(rows.values()))
        cut_off = fmean(row["flows_unreachable"] + row["endless_unreachable"] for row in first)
        return cls(failure, figure, outcomes, cut_off)

    def badness(self, name: str) -> tuple[bool, float]:
        """Flows that do not finish are worse than any that are slow."""
        (_, is_doubted), mean = self.outcomes[name], self.outcomes[name].mean
        if mean is None:
            return True, math.inf
        return is_doubted, -mean if self.figure in HIGHER_IS_BETTER else mean

    def loss(self, name: str, intact: "_Case") -> float:
        """How many times worse than on the intact fabric."""
        now, before = self.outcomes[name].mean, intact.outcomes[name].mean
        if not (now and before):
            return math.inf
        return before / now if self.figure in HIGHER_IS_BETTER else now / before

    @property
    def best(self) -> str:
        return min(self.outcomes, key=self.badness)

    def shown(self, name: str) -> str:
        return show(self.figure, self.outcomes[name].mean) + "*" * self.outcomes[name].is_in_doubt

    def change(self, name: str, other: str) -> list[float]:
        """And with several seeds its interval's ends; or nothing, if a figure is in doubt."""
        ours, theirs = self.outcomes[name], self.outcomes[other]
        if not (ours.values and any(theirs.values)) or ours.is_in_doubt or theirs.is_in_doubt:
            return []
        return paired_change(list(zip(ours.values, theirs.values, strict=True)))

    def lead(self, name: str, other: str) -> int:
        """1 if it is ahead of the other, -1 if it is behind, and otherwise 0."""
        if not (found := self.change(name, other)):
            return self.outcomes[other].is_in_doubt - self.outcomes[name].is_in_doubt
        low, high = found[1:] or (found[0] - _TIE, found[0] + _TIE)
        return ((low > 0) - (high < 0)) * (1 if self.figure in HIGHER_IS_BETTER else -1)

    def standing(self, name: str) -> str:
        leads = [self.lead(name, other) for other in self.outcomes if other != name]
        return {1: "ahead", 0: "undecided", -1: "behind"}[min(leads, default=0)]


class _Survey:
    def __init__(self, rows: Sequence[Row], figure: str, seeds: int) -> None:
        grouped: dict[str, dict[str, list[Row]]] = {}
        for row in rows:
            grouped.setdefault(row["fail"], {}).setdefault(row["scheduler"], []).append(row)
        self.intact, *cases = (_Case.of(name, figure, own) for name, own in grouped.items())
        self.figure, self.seeds, self.names = figure, seeds, list(self.intact.outcomes)
        self.cases = sorted(cases, key=self._severity, reverse=True)
        # No scheme can help hosts that have no path, so those failures are ranked apart.
        self.cutting = [one for one in self.cases if self._cuts_off(one)]
        self.routable = [one for one in self.cases if not self._cuts_off(one)] or self.cases

    def _cuts_off(self, case: _Case) -> bool:
        return case.flows_cut_off > self.intact.flows_cut_off

    def _severity(self, case: _Case) -> tuple[bool, bool, float]:
        is_doubted = any(one.is_in_doubt for one in case.outcomes.values())
        return (
            not self._cuts_off(case),
            is_doubted,
            max(case.loss(n, self.intact) for n in self.names),
        )

    def worst(self, name: str) -> _Case:
        return max(self.routable, key=lambda case: case.badness(name))

    def standings(self, name: str) -> Counter[str]:
        return Counter(case.standing(name) for case in self.cases)

    def scheme_table(self) -> Text:
        rows = []
        for name in self.names:
            means = [mean for case in self.routable if (mean := case.outcomes[name].mean)]
            usual, worst = show(self.figure, median(means) if means else None), self.worst(name)
            ahead = f"{self.standings(name)['ahead']:,} of {len(self.cases):,}"
            rows.append(
                [name, self.intact.shown(name), usual, worst.shown(name), worst.failure, ahead]
            )
        return [
            METRICS[self.figure],
            "Intact",
            "Median\nfailure",
            "Worst",
            "when down",
            "Ahead\nunder",
        ], rows

    def worst_table(self) -> Text:
        def row(case: _Case) -> list[str]:
            ahead = case.best if case.standing(case.best) == "ahead" else "-"
            return [case.failure, *map(case.shown, self.names), ahead]

        return ["Worst failures", *self.names, "Ahead"], list(
            map(row, self.routable[:_WORST_SHOWN])
        )

    def _against(self, name: str, other: str) -> str:
        if not (found := self.intact.change(name, other)):
            return f"it finishes flows that {other} does not"
        interval = f" ({show_change(found[1])} to {show_change(found[2])})" if found[1:] else ""
        return f"its {in_words(self.figure)} is {show_change(found[0])}{interval} against {other}"

    def recommended(self) -> str | None:
        """The first scheme is today's, and stays unless another is ahead of it."""
        today, best = self.names[0], self.intact.best
        if self.seeds == 1 or len(self.names) == 1 or self.intact.outcomes[best].is_in_doubt:
            return None
        better = [name for name in self.names if self.intact.lead(name, today) > 0] or [today]
        level = [name for name in better if self.intact.lead(name, best) >= 0] or better
        return min(level, key=lambda name: self.worst(name).badness(name))

    def verdict(self) -> str:
        today, name = self.names[0], self.recommended() or self.intact.best
        worst = self.worst(name)
        at_worst = f"Its worst case is {worst.failure} down, at {worst.shown(name)}"
        if len(self.names) == 1:
            return f"{name} has a {in_words(self.figure)} of {self.intact.shown(name)}. {at_worst}."
        if self.intact.outcomes[name].is_in_doubt:
            return "Flows do not finish even on the intact fabric, so none wins; raise --drain."
        counts = self.standings(name)
        under = (
            f"Of {len(self.cases):,} failures, it is ahead of all others under "
            f"{counts['ahead']:,}, and behind one under {counts['behind']:,}. {at_worst}"
        )
        if name == today:
            lead = f"no other is ahead of it in {in_words(self.figure)}"
        else:
            lead = self._against(name, today)
            under += f", where {today}'s is {self.worst(today).shown(today)}"
        if self.seeds == 1:
            return (
                f"{name} leads on the intact fabric: {lead}. {under}. "
                "One seed makes no recommendation; add --seeds 5."
            )
        verb = "keep" if name == today else "use"
        return f"Recommendation: {verb} {name}. On the intact fabric, {lead}. {under}."

    def notes(self) -> Iterator[str]:
        name = self.recommended() or self.intact.best
        if level := [n for n in self.names if n != name and self.intact.lead(name, n) <= 0]:
            yield f"On the intact fabric, {name} is not shown to be ahead of {_some(iter(level))}."
        if behind := [case for case in self.cases if case.standing(name) == "behind"]:
            yield f"{name} is behind under {_some(f'{c.failure} (to {c.best})' for c in behind)}."
        if self.cutting:
            yield (
                f"{len(self.cutting):,} failures cut hosts off under any scheme, and are ranked "
                f"last: {_some(case.failure for case in self.cutting)}."
            )
        if any(one.is_in_doubt for case in self.cases for one in case.outcomes.values()):
            yield "* Some flows that had a path did not finish, so the true figure is worse."
        if self.seeds > 1:
            yield (
                f"Figures are means over {self.seeds} seeds. A scheme is ahead where its paired "
                "95% intervals exclude zero, which chance alone does once in 20 failures."
            )

    def chart(self) -> Chart:
        series = []
        for number, name in enumerate(self.names):
            cases = sorted(self.routable, key=lambda case: case.badness(name), reverse=True)
            losses = (case.outcomes[name].mean for case in cases)
            scale = 1e-9 if self.figure.endswith("_bps") else 1.0
            values = [scale * value for value in losses if value is not None]
            series.append(
                Series(name, colour_of(number), [*map(float, range(1, len(values) + 1))], values)
            )
        unit = {"bps": " (Gbit/s)", "s": " (s)"}.get(self.figure.rpartition("_")[2], "")
        axes = "Failure, from each scheme's worst", METRICS[self.figure] + unit
        return Chart("failures", "Each scheme under every failure", "lines", *axes, series)

    def records(self) -> list[Row]:
        return [
            {
                **{"failure": case.failure, "scheduler": name, "value": outcome.mean},
                **{"in_doubt": outcome.is_in_doubt, "standing": case.standing(name)},
                "flows_cut_off": case.flows_cut_off,
            }
            for case in (self.intact, *self.cases)
            for name, outcome in case.outcomes.items()
        ]


def _some(names: Iterator[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMED:,} more" * (len(listed) > _MOST_NAMED)
    return ", ".join(listed[:_MOST_NAMED]) + more


def survey(
    scenario: Scenario,
    sweeper: Sweeper,
    figure: str | None = None,
    kinds: Sequence[str] = ("links", "switches"),
) -> Answer:
    """`figure` ranks them; by default it follows the traffic."""
    require_figure(figure or "goodput_bps")
    checked, seeds = checked_once(scenario), seeds_of(scenario, 1)
    points = [
        Point({"fail": name, "seed": seed}, variant_of(scenario, checked, seed, fail=events))
        for name, events in {INTACT: scenario.fail, **single_failures(checked, kinds)}.items()
        for seed in seeds
    ]
    intact = sweeper.rows(points[: len(seeds)])
    figure = figure or next(key for own, key in _FIGURES if own <= traffic_kinds(intact))
    require_figure(figure, intact)
    rows = sweeper.rows(points)
    found = _Survey(rows, figure, len(seeds))
    records = found.records()
    RunWriter(sweeper.directory).save_text(
        TABLE, to_csv(list(records[0]), map(dict.values, records))
    )
    notes = [*found.notes(), *sweep_notes(intact, ()), *on_deadlock(rows[len(intact) :])]
    if full := dict.fromkeys(row["scheduler"] for row in rows if row["rules_left_out"]):
        notes.append(f"Tables were full under {_some(iter(full))}; those flows went by ECMP.")
    return Answer(
        f"Every single failure of {scenario.topo}, on the {checked.scenario.engine} engine",
        found.verdict(),
        {
            "": found.scheme_table(),
            "The failures that cost any scheme most": found.worst_table(),
            "What the busiest switch needs, at most": cost_table(rows),
        },
        notes + [FLOW_ENGINE_CAVEAT] * (checked.scenario.engine == "flow"),
        [found.chart()],
        {
            **{"figure": figure, "seeds": len(seeds), "failures": len(found.cases)},
            **{"winner": found.intact.best, "recommended": found.recommended()},
            "worst": {name: found.worst(name).failure for name in found.names},
            "results": records,
        },
    )
