"""Runs a paper's experiments, and writes down its claims beside our figures."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import unknown
from flowloom.study.measuring.metrics import Row
from flowloom.study.reproduce import collectives, comparison
from flowloom.study.reproduce.claims import UNDECIDED, Paper, estimate, verdict
from flowloom.study.reproduce.computed import COMPUTED
from flowloom.study.reproduce.deciding import MOST_SEEDS, run_until_decided
from flowloom.study.reproduce.papers import PAPERS
from flowloom.study.sweep.directory import Swept
from flowloom.study.sweep.points import Point, load_points

SCENARIOS = Path(__file__).resolve().parent / "scenarios"
COMPARISON, COLLECTIVES = "compare", "collectives"
NAMES = (*PAPERS, COMPARISON, COLLECTIVES)
_SEEDS_IN_SMALL = 12  # that any experiment can afford on its smaller fabric
_CHECKED = {"reproduced": "holds", "not reproduced": "fails"}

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


def _rows_for(paper: Paper, experiment: str, effort: _Effort, sweep: Sweeper) -> list[Row]:
    if experiment in COMPUTED:
        return list(COMPUTED[experiment](effort.full))
    claims = [claim for claim in paper.claims if claim.experiment == experiment]
    most_seeds = paper.most_seeds.get(experiment, MOST_SEEDS)
    return run_until_decided(
        load_points(SCENARIOS / f"{experiment}.toml", effort.full),
        lambda points: sweep(experiment, points).rows,
        lambda rows: [
            claim.measure
            for claim in claims
            if verdict(claim.target, estimate(claim.measure, rows)) == UNDECIDED
        ],
        (most_seeds if effort.full else max(most_seeds, _SEEDS_IN_SMALL)) * effort.decide,
    )


def _first_points(paper: Paper, full: bool) -> dict[str, list[Point]]:
    swept = dict.fromkeys(c.experiment for c in paper.claims if c.experiment not in COMPUTED)
    return {name: load_points(SCENARIOS / f"{name}.toml", full) for name in swept}


def _paper(name: str, effort: _Effort, sweep: Sweeper, only: str | None = None) -> Findings:
    paper, cells, records = PAPERS[name], list[tuple[str, ...]](), []
    claims = [claim for claim in paper.claims if only in (None, claim.experiment)]
    experiments = dict.fromkeys(claim.experiment for claim in claims)
    rows = {experiment: _rows_for(paper, experiment, effort, sweep) for experiment in experiments}
    for claim in sorted(claims, key=lambda claim: claim.is_check):
        target, ours = claim.target, estimate(claim.measure, rows[claim.experiment])
        judged, text = verdict(target, ours), claim.text
        if claim.is_check:
            judged, text = _CHECKED.get(judged, judged), f"Check: {text}"
        shown = (ours.show(target.form), str(ours.seeds)) if ours else ("-", "0")
        cells.append((text, target.text, *shown, judged))
        figures = ours._asdict() if ours else {"mean": None, "margin": None, "seeds": 0}
        records.append(
            {"paper": name, "experiment": claim.experiment, "claim": claim.text}
            | {"stated": target.text, **figures, "verdict": judged, "check": claim.is_check}
        )
    verdicts = Counter(record["verdict"] for record in records if not record["check"])
    tally = ", ".join(f"{count} {judged}" for judged, count in verdicts.most_common())
    note = f"Of {verdicts.total()} claims: {tally}. {paper.stand_ins}" if verdicts else ""
    return Findings(
        paper.title, ("Claim", "Paper", "Ours", "Seeds", "Verdict"), cells, records, note
    )


def _comparison(effort: _Effort, sweep: Sweeper) -> Findings:
    rows = run_until_decided(
        load_points(SCENARIOS / f"{COMPARISON}.toml", effort.full),
        lambda points: sweep(COMPARISON, points).rows,
        comparison.undecided,
        comparison.MOST_SEEDS * effort.decide,
    )
    return Findings("Every scheduler", *comparison.tabulate(rows), comparison.NOTE)


def _collectives(effort: _Effort, sweep: Sweeper) -> Findings:
    rows = sweep(COLLECTIVES, load_points(SCENARIOS / f"{COLLECTIVES}.toml", effort.decide)).rows
    return Findings("Collectives", *collectives.tabulate(rows), collectives.NOTE)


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
    comparisons = {COMPARISON: _comparison, COLLECTIVES: _collectives}
    for chosen in [name.lower()] if name else NAMES:
        if prepare and chosen in PAPERS:
            prepare(_first_points(PAPERS[chosen], full))
        yield chosen, comparisons.get(chosen, partial(_paper, chosen))(effort, sweep)
