"""The page: one file that needs no network."""

import importlib.util
import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2

from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.completion import completion_figures
from flowloom.study.measuring.metrics import Row
from flowloom.study.report.charts import Chart, Contender, charts, contenders, side_step
from flowloom.study.report.drawing import drawing
from flowloom.study.report.explained import explained
from flowloom.study.report.verdict import comparisons
from flowloom.study.report.verdict import verdict as verdict
from flowloom.study.showing.remarks import describe_conditions, describe_optimum, notes
from flowloom.study.showing.tables import (
    comparison_table,
    cost_table,
    field_table,
    job_table,
    result_table,
    size_table,
)
from flowloom.study.storing.run_directory import StoredRun

_HERE = Path(__file__).resolve().parent
_PLOTLY = "<plotly>"  # no text of a user's is like it, since that is escaped
_FLAGS = {"schedulers": "-s"}


def _tables(all_: Sequence[Contender]) -> list[Row]:
    results = [{**one.result, "scheduler": one.name} for one in all_]
    compared = [one._asdict() for one in comparisons(all_) if one.seeds > 1]
    job_counts = {len(result.get("collectives", ())) for result in results}
    has_jobs = len(job_counts) == 1 and max(job_counts) > 0
    tables = {
        "": result_table(results, wide=True),
        **({"Differences, paired by seed": comparison_table(compared)} if compared else {}),
        **({"Each job": job_table(results)} if has_jobs else {}),
        "What the busiest switch needs: peak entries in each table, and work": cost_table(results),
        "Slowdown, load and queues (in packets)": field_table(results),
        "Slowdown by flow size: mean / p99": size_table(results),
    }
    return [
        {"title": title, "header": header, "rows": rows}
        for title, (header, rows) in tables.items()
        if len(header) > 1
    ]


def command(scenario: Scenario) -> str:
    words = ["flowloom", "run"]
    for key, value in scenario.model_dump(exclude_defaults=True, exclude={"chosen"}).items():
        for item in value if isinstance(value, tuple) else [value]:
            words += [
                _FLAGS.get(key, "--" + key.replace("_", "-")),
                str(item).removesuffix(".0") if isinstance(item, float) else str(item),
            ]
    return shlex.join(words)


def _as_it_ran(run: StoredRun) -> Scenario:
    """A run from before options were derived needs the defaults of its day spelled out."""
    scenario = run.scenario
    if "chosen" in run.summary:
        return scenario
    in_full = tuple(scenario.chosen.get(spec, spec) for spec in scenario.schedulers)
    return scenario.model_copy(update={"schedulers": in_full})


def _with_completion_figures(run: StoredRun) -> StoredRun:
    """An older run's summary lacks some, which its flows still tell."""
    if "censored" in run.summary["results"][0]:
        return run
    results = []
    for one in contenders([run]):
        flows = {name: one.of_flows(name) for name in ("bytes", "start_s", "fct_s", "slowdown")}
        flows["finished"] = one.flows["finished"].to_numpy()
        results.append(completion_figures(flows, run.scenario.duration or math.inf) | one.result)
    return replace(run, summary={**run.summary, "results": results})


def _with_plotly(page: str) -> bytes:
    """Only its JavaScript is needed, which spares the package's slow import. As text, each copy
    of that would take four times the memory."""
    found = importlib.util.find_spec("plotly")
    assert found is not None
    assert found.origin is not None
    script = (Path(found.origin).parent / "package_data" / "plotly.min.js").read_bytes()
    return page.encode().replace(_PLOTLY.encode(), script, 1)


def render(runs: Sequence[StoredRun]) -> str:
    return render_bytes(runs).decode()


def render_bytes(runs: Sequence[StoredRun]) -> bytes:
    runs = list(map(_with_completion_figures, runs))
    all_ = contenders(runs)
    fabrics = [drawing([o for o in all_ if o.run is run], 1 / len(runs)) for run in runs]
    described = [
        {
            "title": f"{run.scenario.topo}, {' + '.join(run.scenario.traffic)}",
            "lines": [
                describe_conditions(run.summary),
                *([describe_optimum(run.summary["optimum"])] if run.summary.get("optimum") else []),
                *(f"Note: {note}." for note in run.summary.get("unused", ())),
                *notes(run.summary),
            ],
            "command": command(_as_it_ran(run)),
            "has_seeds": run.summary.get("seeds", 1) > 1,
        }
        for run in runs
    ]
    why = [one for pair in zip(runs, fabrics, strict=True) for one in explained(*pair)]
    return filled_page(verdict(all_), _tables(all_), described, charts(all_), fabrics, why)


def filled_page(
    headline: str,
    tables: Sequence[Any],
    runs: Sequence[Any],
    all_charts: Sequence[Chart],
    fabrics: Sequence[Any] = (),
    why: Sequence[Row] = (),
) -> bytes:
    drawn = [
        {
            **chart._asdict(),
            "series": [
                {**one._asdict(), "step": side_step(chart, n)} for n, one in enumerate(chart.series)
            ],
        }
        for chart in all_charts
    ]
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(_HERE), autoescape=True)
    page = pages.get_template("page.html.jinja").render(
        verdict=headline,
        tables=tables,
        runs=runs,
        why=why,
        data={"charts": drawn, "fabrics": fabrics},
        plotly=_PLOTLY,
    )
    return _with_plotly(page)
