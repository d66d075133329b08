"""Runs a paper's experiments, and writes down its claims beside our figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import unknown
from flowloom.study.measuring.metrics import Row
from flowloom.study.reproduce import collectives, comparison, roce, table
from flowloom.study.reproduce.claims import (
    ERROR,
    UNDECIDED,
    Claim,
    Kind,
    Paper,
    estimate,
    verdict,
)
from flowloom.study.reproduce.computed import COMPUTED
from flowloom.study.reproduce.deciding import MOST_SEEDS, error_per_look, run_until_decided
from flowloom.study.reproduce.papers import PAPERS
from flowloom.study.sweep.directory import Swept
from flowloom.study.sweep.points import Point, load_points

SCENARIOS = Path(__file__).resolve().parent / "scenarios"
COMPARISON, COLLECTIVES, ROCE = "compare", "collectives", "roce"
NAMES = (*PAPERS, COMPARISON, COLLECTIVES, ROCE)
_SEEDS_IN_SMALL = 12  # that any experiment can afford on its smaller fabric

Sweeper = Callable[[str, Sequence[Point]], Swept]
Preparer = Callable[[Mapping[str, Sequence[Point]]], None]  # hears of a paper's first points


@dataclass(frozen=True)
class Findings:
    title: str
    header: tuple[str, ...]
    cells: list[tuple[str, ...]]
    records: list[Row]  # the same, in numbers
    note: str

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.cells]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"## {self.title}\n\n{table}\n\n{self.note}\n"


class _Effort(NamedTuple):
    full: bool  # the papers' scale
    decide: bool  # more seeds until each claim is decided


def _is_open(claim: Claim, rows: Sequence[Row], error: float) -> bool:
    """A finding has no range to pass, and says nothing until its sign is known."""
    ours = estimate(claim.measure, rows, error)
    if claim.kind is Kind.FINDING and ours is not None and ours.margin is not None:
        return ours.ends[0] < 0 < ours.ends[1]
    return verdict(claim.target, ours) == UNDECIDED


def _results(
    paper: Paper, experiment: str, effort: _Effort, sweep: Sweeper
) -> tuple[list[Row], float]:
    """The rows, and the error that each of their intervals may have."""
    if experiment in COMPUTED:
        return list(COMPUTED[experiment](effort.full)), ERROR
    claims = [claim for claim in paper.claims if claim.experiment == experiment]
    most_seeds = paper.most_seeds.get(experiment, MOST_SEEDS)
    most_seeds = (most_seeds if effort.full else max(most_seeds, _SEEDS_IN_SMALL)) * effort.decide
    points = load_points(SCENARIOS / f"{experiment}.toml", effort.full)
    error = error_per_look(points, most_seeds)
    rows = run_until_decided(
        points,
        lambda points: sweep(experiment, points).rows,
        lambda rows: [claim.measure for claim in claims if _is_open(claim, rows, error)],
        most_seeds,
    )
    return rows, error


def _first_points(paper: Paper, full: bool) -> dict[str, list[Point]]:
    swept = dict.fromkeys(c.experiment for c in paper.claims if c.experiment not in COMPUTED)
    return {name: load_points(SCENARIOS / f"{name}.toml", full) for name in swept}


def _paper(name: str, effort: _Effort, sweep: Sweeper, only: str | None = None) -> Findings:
    paper = PAPERS[name]
    claims = [claim for claim in paper.claims if only in (None, claim.experiment)]
    experiments = dict.fromkeys(claim.experiment for claim in claims)
    results = {experiment: _results(paper, experiment, effort, sweep) for experiment in experiments}
    claims.sort(key=lambda claim: list(Kind).index(claim.kind))
    lines = [table.line(claim, *results[claim.experiment]) for claim in claims]
    records = [{"paper": name, **record} for _, record in lines]
    flag = " --full" if effort.full else " --decide" * effort.decide
    command = f"From `flowloom reproduce {only or name}{flag}`."
    note = " ".join(filter(None, (table.tally(records), paper.stand_ins, command)))
    return Findings(paper.title, table.HEADER, [cells for cells, _ in lines], records, note)


def _comparison(effort: _Effort, sweep: Sweeper) -> Findings:
    points = load_points(SCENARIOS / f"{COMPARISON}.toml", effort.full)
    most_seeds = comparison.MOST_SEEDS * effort.decide
    error = error_per_look(points, most_seeds)
    rows = run_until_decided(
        points,
        lambda points: sweep(COMPARISON, points).rows,
        partial(comparison.undecided, error=error),
        most_seeds,
    )
    return Findings("Every scheduler", *comparison.tabulate(rows, error), comparison.NOTE)


def _collectives(effort: _Effort, sweep: Sweeper) -> Findings:
    rows = sweep(COLLECTIVES, load_points(SCENARIOS / f"{COLLECTIVES}.toml", effort.decide)).rows
    return Findings("Collectives", *collectives.tabulate(rows), collectives.NOTE)


def _roce(effort: _Effort, sweep: Sweeper) -> Findings:
    rows = sweep(ROCE, load_points(SCENARIOS / f"{ROCE}.toml", effort.decide)).rows
    return Findings("Against ConWeave on RoCE", *roce.tabulate(rows), roce.NOTE)


def reproduce(
    name: str | None,
    full: bool,
    sweep: Sweeper,
    decide: bool = False,
    prepare: Preparer | None = None,
) -> Iterator[tuple[str, Findings]]:
    """One paper's findings, or one experiment's, or each paper's in turn."""
    effort = _Effort(full, full or decide)
    owners = {claim.experiment: key for key, paper in PAPERS.items() for claim in paper.claims}
    if name is not None and (experiment := name.lower()) in owners:
        yield experiment, _paper(owners[experiment], effort, sweep, experiment)
        return
    if name is not None and name.lower() not in NAMES:
        raise unknown("paper", name, NAMES)
    comparisons = {COMPARISON: _comparison, COLLECTIVES: _collectives, ROCE: _roce}
    for chosen in [name.lower()] if name else NAMES:
        if prepare and chosen in PAPERS:
            prepare(_first_points(PAPERS[chosen], full))
        yield chosen, comparisons.get(chosen, partial(_paper, chosen))(effort, sweep)
