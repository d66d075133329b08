"""An experiment's results as a chart: each scheduler's mean over the seeds, and their range."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence

from flowloom.engines.tcp import recovery_in
from flowloom.study.measuring.metrics import Row
from flowloom.study.report.chart_data import COLOURS, Chart, Missing, Series, leaving_out
from flowloom.study.report.labels import PROPER, sentence
from flowloom.study.reproduce import collectives
from flowloom.study.reproduce.claims import estimate, value_of
from flowloom.study.reproduce.run import COLLECTIVES, COMPARISON, ROCE
from flowloom.study.storing.columns import RESULT_COLUMNS, censored

_NOT_LABELS = {*RESULT_COLUMNS, "seed"}
_BY_INTENSITY = ("mincost-fattree", "mincost-jellyfish")  # their variants are named for it
_BOUND_COLOUR = "#bbbbbb"
_FIGURES: dict[str, tuple[str, Callable[[Row], float]]] = {
    "mincost-hashing": ("Network cost", lambda row: row["cost"]),
    "mincost-mice": ("Mean FCT of mice flows (ms)", lambda row: 1e3 * row["fct_mean_s"]),
    "mincost": ("Cost over its lower bound", lambda row: row["cost"] / row["lower_bound"]),
    "micetrap-weights": ("Utilisation of the busiest link", lambda row: row["peak_utilisation"]),
    "micetrap": ("p99 FCT of mice flows (ms)", lambda row: 1e3 * row["mice_fct_p99_s"]),
    **dict.fromkeys(
        ("conga", "drill", "hula"),
        ("Mean completion time (ms)", lambda row: 1e3 * row["fct_mean_s"]),
    ),
    **dict.fromkeys(("uet", "reps"), ("Last finish (µs)", lambda row: 1e6 * row["last_finish_s"])),
    COLLECTIVES: (
        "Completion time over its lower bound",
        lambda row: collectives.over_bound([row]),
    ),
    **dict.fromkeys(
        ("conweave", "roce: storage"), ("Mean slowdown", lambda row: row["rdma_slowdown_mean"])
    ),
    "web search": ("Mean slowdown", lambda row: row["slowdown_mean"]),
    "": ("Share of a non-blocking switch", lambda row: row["nonblocking_fraction"]),
}


def _labels(row: Row) -> list[str]:
    """A sweep's row has its labels first, so no later column is taken for one."""
    keys = itertools.takewhile(lambda key: key != "goodput_bps", row)
    return [str(row[key]) for key in keys if key not in _NOT_LABELS]


def _grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return groups


def _against_intensity(name: str, rows: Sequence[Row]) -> Chart:
    label, figure = _FIGURES["mincost"]
    series = []
    for (scheduler, own), colour in zip(_grouped(rows, "scheduler").items(), COLOURS, strict=False):
        means = {
            float(intensity): ours.mean
            for intensity, runs in _grouped(own, "variant").items()
            if (ours := estimate(lambda of_a_seed: figure(of_a_seed[0]), runs))
        }
        x = sorted(means)
        series.append(Series(scheduler.partition(":")[0], colour, x, [means[at] for at in x]))
    bound = Series("lower bound", _BOUND_COLOUR, [0, 1], [1, 1])
    labels = list(PROPER.schemes([one.name for one in series]).items())
    return Chart(name, name, "lines", "Traffic intensity", label, [*series, bound], labels=labels)


def _chart(experiment: str, rows: Sequence[Row]) -> Chart:
    label, figure = next(found for start, found in _FIGURES.items() if experiment.startswith(start))
    groups: dict[str, list[Row]] = defaultdict(list)
    shares_runs = len({row["run"] for row in rows}) < len(rows)
    proper, labels = PROPER.schemes([row["scheduler"] for row in rows]), {}
    for row in rows:
        names = _labels(row)
        specs = [row["scheduler"]] if shares_runs or not names else []
        groups[name := ", ".join([*names, *specs])].append(row)
        words = [proper.get(one) or PROPER.value(one) for one in (*names, *specs)]
        labels[name] = sentence(", ".join(words))
    schedulers, series = list(dict.fromkeys(row["scheduler"].partition(":")[0] for row in rows)), []
    # Some bars get more seeds than others, and means over different seeds do not compare.
    shared = set.intersection(*({row["seed"] for row in own} for own in groups.values()))
    left_out = []
    for name, own in groups.items():
        paired = [row for row in own if row["seed"] in shared]
        found = (value_of(lambda one: figure(one[0]), [row]) for row in paired)
        values = [value for value in found if value is not None]
        if len(values) < len(paired) and any(map(censored, paired)):
            left_out.append(Missing(name, None, f"{len(values)} of {len(paired)} seeds finished"))
        elif values:
            colour = COLOURS[schedulers.index(own[0]["scheduler"].partition(":")[0]) % len(COLOURS)]
            span = [min(values), max(values)]
            series.append(Series(name, colour, [statistics.mean(values)], [], span))
    label += f"; mean and range of {len(shared)} shared seed{'s' * (len(shared) != 1)}"
    chart = Chart(experiment, experiment, "bars", label, "", series, labels=list(labels.items()))
    return leaving_out(chart, left_out)


def _unlabelled(rows: Sequence[Row]) -> list[Row]:
    """Without the labels that a chart's title gives."""
    return [
        {k: v for k, v in row.items() if k not in ("variant", "traffic", "tcp")} for row in rows
    ]


def charts_of(experiment: str, rows: Sequence[Row]) -> list[Chart]:
    if experiment in _BY_INTENSITY:
        models = _grouped(rows, "model").items()
        return [_against_intensity(f"{experiment}, {model}", own) for model, own in models]
    if experiment == COLLECTIVES:
        return [
            _chart(f"{experiment}: {collectives.name_of(traffic)}, {variant}", _unlabelled(own))
            for traffic, of_traffic in _grouped(rows, "traffic").items()
            for variant, own in _grouped(of_traffic, "variant").items()
        ]
    if experiment == ROCE:
        return [
            _chart(f"{experiment}: {variant}, {recovery_in(tcp)}", _unlabelled(own))
            for variant, of_variant in _grouped(rows, "variant").items()
            for tcp, own in _grouped(of_variant, "tcp").items()
        ]
    if experiment != COMPARISON:
        return [_chart(experiment, rows)] if rows else []
    return [_chart(name, _unlabelled(own)) for name, own in _grouped(rows, "variant").items()]
