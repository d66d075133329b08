"""Runs a paper's experiments, and writes down its claims beside our figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from flowloom.base.errors import unknown
from flowloom.study.metrics import Row
from flowloom.study.reproduce.claims import estimate, mean_of, verdict
from flowloom.study.reproduce.computed import COMPUTED
from flowloom.study.reproduce.papers import PAPERS
from flowloom.study.sweep.directory import Swept
from flowloom.study.sweep.points import Point, load_points

SCENARIOS = Path(__file__).resolve().parent / "scenarios"
COMPARISON = "compare"
NAMES = (*PAPERS, COMPARISON)
# What each scenario of the comparison is ranked by, and how it is shown.
_BY_GOODPUT = ("nonblocking_fraction", "{:.2f}")
_COMPARED = {
    "web search": ("slowdown_mean", "{:.1f}"),
    "web search, failure": ("slowdown_mean", "{:.1f}"),
}

Sweeper = Callable[[str, Sequence[Point]], Swept]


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


def _rows(experiment: str, full: bool, sweep: Sweeper) -> list[Row]:
    if experiment in COMPUTED:
        return list(COMPUTED[experiment](full))
    return sweep(experiment, load_points(SCENARIOS / f"{experiment}.toml", full)).rows


def _paper(name: str, full: bool, sweep: Sweeper) -> Findings:
    paper, cells, records = PAPERS[name], list[tuple[str, ...]](), []
    experiments = dict.fromkeys(claim.experiment for claim in paper.claims)
    rows = {experiment: _rows(experiment, full, sweep) for experiment in experiments}
    for claim in paper.claims:
        target, ours = claim.target, estimate(claim.measure, rows[claim.experiment])
        judged = verdict(target, ours)
        cells.append((claim.text, target.text, ours.show(target.form) if ours else "-", judged))
        figures = ours._asdict() if ours else {"mean": None, "margin": None, "seeds": 0}
        records.append(
            {"paper": name, "experiment": claim.experiment, "claim": claim.text}
            | {"stated": target.text, **figures, "verdict": judged}
        )
    return Findings(
        paper.title, ("Claim", "Paper", "Ours", "Verdict"), cells, records, paper.stand_ins
    )


def _comparison(full: bool, sweep: Sweeper) -> Findings:
    rows, cells, records = _rows(COMPARISON, full, sweep), list[tuple[str, ...]](), []
    variants = list(dict.fromkeys(row["variant"] for row in rows))
    for scheduler in dict.fromkeys(row["scheduler"] for row in rows):
        line = [scheduler]
        for variant in variants:
            key, form = _COMPARED.get(variant, _BY_GOODPUT)
            ours = estimate(mean_of(scheduler, key, variant=variant), rows)
            line.append(ours.show(form) if ours else "-")
            if ours:
                records.append(
                    {"scheduler": scheduler, "scenario": variant, "figure": key, **ours._asdict()}
                )
        cells.append(tuple(line))
    note = (
        "Web search shows mean slowdown; the others, goodput as a share of a non-blocking switch."
    )
    return Findings("Every scheduler", ("Scheduler", *variants), cells, records, note)


def reproduce(name: str | None, full: bool, sweep: Sweeper) -> Iterator[tuple[str, Findings]]:
    """One paper's findings, or each one's in turn."""
    if name is not None and name.lower() not in NAMES:
        raise unknown("paper", name, NAMES)
    for chosen in [name.lower()] if name else NAMES:
        yield (
            chosen,
            _comparison(full, sweep) if chosen == COMPARISON else _paper(chosen, full, sweep),
        )
