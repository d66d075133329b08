"""An experiment's results as a chart: each scheduler's mean over the seeds, with its interval."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from flowloom.study.columns import RESULT_COLUMNS
from flowloom.study.metrics import Row
from flowloom.study.optimum.throughput import Optimum
from flowloom.study.report.charts import COLOURS, Chart, Series
from flowloom.study.reproduce.claims import estimate
from flowloom.study.reproduce.run import COMPARISON

_NOT_LABELS = {*RESULT_COLUMNS, *Optimum._fields, "run", "seed"}
_FIGURES: dict[str, tuple[str, Callable[[Row], float]]] = {
    "mincost": ("Cost over its lower bound", lambda row: row["cost"] / row["lower_bound"]),
    "micetrap-weights": ("Load of the busiest link", lambda row: row["peak_utilisation"]),
    "micetrap": ("Mice's p99 completion time (ms)", lambda row: 1e3 * row["mice_fct_p99_s"]),
    "web search": ("Mean slowdown", lambda row: row["slowdown_mean"]),
    "": ("Share of a non-blocking switch", lambda row: row["nonblocking_fraction"]),
}


def _chart(experiment: str, rows: Sequence[Row]) -> Chart:
    label, figure = next(found for start, found in _FIGURES.items() if experiment.startswith(start))
    groups: dict[str, list[Row]] = defaultdict(list)
    shares_runs = len({row["run"] for row in rows}) < len(rows)
    for row in rows:
        names = [str(value) for key, value in row.items() if key not in _NOT_LABELS]
        groups[", ".join([*names, row["scheduler"]] if shares_runs else names)].append(row)
    schedulers, series = list(dict.fromkeys(row["scheduler"].partition(":")[0] for row in rows)), []
    for name, own in groups.items():
        if ours := estimate(lambda of_a_seed: float(figure(of_a_seed[0])), own):
            colour = COLOURS[schedulers.index(own[0]["scheduler"].partition(":")[0]) % len(COLOURS)]
            series.append(Series(name, colour, [ours.mean], [ours.margin or 0.0]))
    return Chart(experiment, experiment, "bars", label, "", series)


def charts_of(experiment: str, rows: Sequence[Row]) -> list[Chart]:
    if experiment != COMPARISON:
        return [_chart(experiment, rows)] if rows else []
    variants: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        variants[row["variant"]].append({k: value for k, value in row.items() if k != "variant"})
    return [_chart(name, own) for name, own in variants.items()]
