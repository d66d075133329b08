"""What a survey and a search for headroom share: their scenario, their figures and their report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from flowloom.base.errors import BadInputError, FlowloomError, unknown
from flowloom.base.units import format_rate, format_time
from flowloom.control.schedulers import parse_choice
from flowloom.study.checking.checked import Checked, check
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.comparisons import METRICS
from flowloom.study.measuring.metrics import Row
from flowloom.study.report.chart_data import Chart
from flowloom.study.report.page import filled_page
from flowloom.study.showing.tables import Text
from flowloom.study.storing.columns import censored
from flowloom.study.storing.run_directory import RunWriter
from flowloom.study.sweep.directory import run_sweep
from flowloom.study.sweep.points import Point

FLOW_ENGINE_CAVEAT = (
    "The flow engine has no queues and no reordering, which flatters schemes that split flows and "
    "hides what small flows wait; confirm the choice with --engine packet."
)


class Sweeper(NamedTuple):
    """Where the points run, and where they are kept."""

    directory: Path
    cluster: str | None = None
    workers: int | None = None
    tell: Callable[[str], None] = lambda line: None

    def rows(self, points: Sequence[Point]) -> list[Row]:
        swept = run_sweep(points, *self)
        for point, cause in swept.failures:
            raise FlowloomError(
                f"{len(swept.failures):,} of {len(points):,} points failed, among them {point}: "
                f"{cause}; the same command runs only those again"
            )
        return swept.rows


def checked_once(scenario: Scenario) -> Checked:
    """Before hundreds of runs can each refuse it. By default, on the quickest engine that can run
    it, and without the bounds."""
    if scenario.engine == "auto":
        choices = list(map(parse_choice, scenario.schedulers))
        is_per_packet = scenario.p4 or scenario.buffer or scenario.tcp != Scenario().tcp
        is_per_packet = is_per_packet or any(one.program or one.balancer for one in choices)
        scenario = scenario.model_copy(update={"engine": "packet" if is_per_packet else "flow"})
    if "optimum" not in scenario.model_fields_set:
        scenario = scenario.model_copy(update={"optimum": "off"})
    checked = check(scenario)
    if scenario.engine != "lab":
        with checked.engine as conditions:
            checked.jobs(conditions.fabric, scenario.seed, scenario.warmup)
    return checked


def seeds_of(scenario: Scenario, default: int) -> range:
    return range(scenario.seed, scenario.seed + (scenario.seeds or default))


def variant_of(scenario: Scenario, checked: Checked, seed: int, **changes: object) -> Scenario:
    """One point's. It derives its own duration, unless the user gave one."""
    decided = {key: getattr(checked.scenario, key) for key in ("engine", "optimum", "controller")}
    return scenario.model_copy(update={**decided, "seed": seed, "seeds": None, **changes})


def require_figure(figure: str, rows: Sequence[Row] = ()) -> None:
    if figure not in METRICS:
        raise unknown("figure", figure, METRICS)
    if rows and all(row[figure] is None and figure not in censored(row) for row in rows):
        known = (key for key in METRICS if rows[0][key] is not None)
        raise BadInputError(f"this traffic has no {figure}; choose from: {', '.join(known)}")


def is_in_doubt(row: Row, figure: str) -> bool:
    """Whether flows that had a path did not finish, so that the figure is only the least it is."""
    missing = row["flows_unfinished"] + row["flows_waiting"]
    return figure in censored(row) and missing > row["flows_unreachable"]


def in_words(figure: str) -> str:
    return METRICS[figure][0].lower() + METRICS[figure][1:]


def show(figure: str, value: float | None) -> str:
    if value is None:
        return "-"
    if figure.endswith("_bps"):
        return format_rate(value)
    if figure == "peak_utilisation":
        return f"{value:.1%}"
    return format_time(value) if figure.endswith("_s") else f"{value:,.2f}"


@dataclass(frozen=True)
class Answer:
    title: str
    verdict: str
    tables: dict[str, Text]  # by title
    notes: list[str]
    charts: list[Chart]
    facts: dict[str, Any]  # for --json

    def save(self, directory: Path) -> Path:
        tables = [
            {"title": title, "header": header, "rows": rows}
            for title, (header, rows) in self.tables.items()
        ]
        # The page shows the rest of its tables after the charts.
        page = filled_page(
            self.verdict, tables, [{"title": self.title, "lines": self.notes}], self.charts
        )
        RunWriter(directory).save_bytes("report.html", page)
        return directory / "report.html"
