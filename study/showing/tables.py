"""Results as tables of text, for the terminal and the report."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

from flowloom.base.units import format_rate, format_size, format_time
from flowloom.study.measuring.collectives import JOB_FIGURES
from flowloom.study.measuring.comparisons import METRICS
from flowloom.study.measuring.metrics import Row
from flowloom.study.showing.remarks import in_all_seeds
from flowloom.study.storing.columns import censored, finished_seeds, switch_cost, words_in

Text = tuple[list[str], list[list[str]]]  # a header, and rows
_Columns = Mapping[str, Callable[[Row], str]]
SLOWDOWN_LEGEND = (
    "Slowdown is flow completion time (FCT) divided by the ideal FCT, shown as mean / p99. "
    "Small flows have up to 100 KB, and large ones over 1 MB."
)
_MOST_JOBS_IN_A_CELL = 4
_SWITCH_COSTS = {
    "Groups": "peak_groups",
    "Updates\na second": "updates_per_s",
    "Counter reads\na second": "counter_reads_per_s",
}


def _lacking(result: Row, key: str) -> str:
    """In place of a figure: how many seeds have it, if the others did not finish."""
    count = result.get("finished_seeds", {}).get(key)
    return "-" if count is None or result["seeds"] == 1 else f"{count} of {result['seeds']}*"


def _or_dash(show: Callable[[Any], str], key: str) -> Callable[[Row], str]:
    def cell(result: Row) -> str:
        if result.get(key) is None:
            return _lacking(result, key)
        return show(result[key]) + "*" * (key in censored(result))

    return cell


_ALWAYS: dict[str, Callable[[Row], str]] = {
    "Goodput": _or_dash(format_rate, "goodput_bps"),
    "Of non-\nblocking": _or_dash("{:.0%}".format, "nonblocking_fraction"),
    "Of the\nbound": _or_dash("{:.0%}".format, "optimum_fraction"),
    "Fairness": _or_dash("{:.2f}".format, "fairness"),
    "Retrans-\nmissions": _or_dash("{:,.0f}".format, "retransmissions"),
    "Rules": lambda result: f"{result['control']['peak_rules']:,.0f}",
}
_WHEN_FLOWS_FINISH: dict[str, Callable[[Row], str]] = {
    "Finished": lambda result: "/".join(
        f"{in_all_seeds(result, result[key]):,}" for key in ("flows_finished", "flows")
    ),
    "Mean\nFCT": _or_dash(format_time, "fct_mean_s"),
    "p99\nFCT": _or_dash(format_time, "fct_p99_s"),
}


def _simulated(result: Row) -> str:
    if (count := result.get("iterations_simulated")) is None:
        return "-"
    return f"{round(count, 1):,g} of {count + result['iterations_extrapolated']:,.0f}"


_FOR_COLLECTIVES: dict[str, Callable[[Row], str]] = {
    "Finished": _WHEN_FLOWS_FINISH["Finished"],
    "Collective": _or_dash(format_time, "collective_s"),
    "Its\nbound": _or_dash(format_time, "collective_bound_s"),
}
_SIMULATED: _Columns = {"Iterations\nsimulated": _simulated}
_OF_AN_ITERATION: _Columns = {
    "Iteration": _or_dash(format_time, "iteration_s"),
    "Exposed\ncommunication": _or_dash(format_time, "exposed_s"),
    # In bytes, as nccl-tests prints it.
    "Bus\nbandwidth": _or_dash(lambda bps: f"{format_size(bps / 8)}/s", "bus_bandwidth_bps"),
}
_FIELD_FIGURES: dict[str, tuple[Callable[[Any], str], str]] = {
    "Mean slowdown": ("{:.2f}".format, "slowdown_mean"),
    "p99 slowdown": ("{:.2f}".format, "slowdown_p99"),
    "Small flows' mean": ("{:.2f}".format, "slowdown_small_mean"),
    "Small flows' p99": ("{:.2f}".format, "slowdown_small_p99"),
    "Large flows' mean": ("{:.2f}".format, "slowdown_large_mean"),
    "Large flows' p99": ("{:.2f}".format, "slowdown_large_p99"),
    "Last finish": (format_time, "last_finish_s"),
    "Senders' links": ("{:.0%}".format, "wire_load"),
    "Uplinks": ("{:.0%}".format, "uplink_load"),
    "Busiest link": ("{:.0%}".format, "peak_utilisation"),
    "Uplink imbalance": ("{:.2f}".format, "uplink_imbalance"),
    "Marks": ("{:,.0f}".format, "marks"),
    "Mean queue": ("{:.2f}".format, "queue_mean"),
    "Busiest queue": ("{:.1f}".format, "queue_busiest_mean"),
    "Peak queue": ("{:.0f}".format, "queue_peak"),
}
_ACTIVITY: dict[str, Callable[[Row], str]] = {
    "Time-\nouts": _or_dash("{:,.0f}".format, "timeouts"),
    "Steered": _or_dash("{:.0%}".format, "steered_share"),
}
_PAUSES: _Columns = {
    "Pauses": _or_dash("{:,.0f}".format, "pauses"),
    "Paused": _or_dash(format_time, "paused_s"),
}
_WHERE_THERE_IS_ROOM: dict[str, Callable[[Row], str]] = {
    "Reordered": _or_dash("{:,.0f}".format, "reordered"),
    "Updates": lambda result: f"{result['control']['updates']:,.0f}",
    "Steps (late)": lambda result: "{steps:,.0f} ({overruns:,.0f})".format(**result["control"]),
}


def _pauses_of(results: Sequence[Row]) -> _Columns:
    return _PAUSES if any(result.get("pauses") for result in results) else {}


def result_table(results: Sequence[Row], wide: bool = False) -> tuple[list[str], list[list[str]]]:
    columns = dict(_ALWAYS)
    has_collectives = any(result.get("collectives") for result in results)
    if has_collectives:
        columns |= _FOR_COLLECTIVES
    if any(result.get("iterations_simulated") for result in results):
        columns |= _SIMULATED
    if any(result["flows_finished"] for result in results) and (wide or not has_collectives):
        columns |= _WHEN_FLOWS_FINISH
    if wide:
        columns |= {**_ACTIVITY, **_pauses_of(results), **_WHERE_THERE_IS_ROOM}
    rows = [[r["scheduler"], *(cell(r) for cell in columns.values())] for r in results]
    return ["Scheduler", *columns], rows


def field_table(results: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """The figures that other evaluations use, where any result has them."""
    columns = {
        heading: _or_dash(show, key)
        for heading, (show, key) in _FIELD_FIGURES.items()
        if any(result.get(key) is not None for result in results)
    }
    rows = [[r["scheduler"], *(cell(r) for cell in columns.values())] for r in results]
    return ["Scheduler", *columns], rows


def size_table(results: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """Mean and p99 slowdown, in each class of sizes that has a finished flow."""
    columns: dict[str, dict[int, str]] = {}
    for number, result in enumerate(results):
        for one in result.get("slowdown_by_size") or ():
            up_to, above = one["up_to_bytes"], one["above_bytes"]
            heading = format_size(above) + (f" to {format_size(up_to)}" if up_to else " and more")
            cells = columns.setdefault(heading, {})
            if one["mean"] is not None:
                cells[number] = f"{one['mean']:.2f} / {one['p99']:.2f}" + "*" * one["censored"]
    columns = {heading: cells for heading, cells in columns.items() if cells}
    rows = [
        [result["scheduler"], *(cells.get(number, "-") for cells in columns.values())]
        for number, result in enumerate(results)
    ]
    return ["Scheduler", *columns], rows


def show_change(change: float) -> str:
    """With the digits that it takes to tell it from zero."""
    return f"{change:+.1%}" if abs(change) >= 0.001 or not change else f"{100 * change:+.1g}%"


def comparison_table(comparisons: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    def row(one: Row) -> list[str]:
        interval, ahead = "-", "one seed" if one["seeds"] == 1 else one["ahead"] or "undecided"
        if one["low"] is not None:
            interval = f"{show_change(one['low'])} to {show_change(one['high'])}"
        if one.get("hardly_acted") and not one["ahead"]:
            ahead = "hardly acted"
        if one["censored"]:
            ahead = "unfinished flows"
        change = "-"
        if one["change"] is not None:
            change = show_change(one["change"]) + "*" * one["censored"]
        figure = METRICS[one["metric"]] + (f", job {one['job']}" if one.get("job") else "")
        return [one["scheduler"], figure, change, interval, ahead]

    header = [f"Against {comparisons[0]['baseline']}", "Figure", "Change", "95% interval", "Ahead"]
    return header, list(map(row, comparisons))


def _mean_and_tail(stem: str) -> Callable[[Row], str]:
    def cell(result: Row) -> str:
        if (mean := result.get(f"{stem}_mean")) is None:
            return _lacking(result, f"{stem}_mean")
        mark = "*" * (f"{stem}_mean" in censored(result))
        return f"{mean:.2f} / {result[f'{stem}_p99']:.2f}{mark}"

    return cell


_SLOWDOWNS: _Columns = {
    "Slowdown:\nall": _mean_and_tail("slowdown"),
    "small": _mean_and_tail("slowdown_small"),
    "large": _mean_and_tail("slowdown_large"),
    "Mean\nFCT": _WHEN_FLOWS_FINISH["Mean\nFCT"],
}
_BUSIEST_LINK: _Columns = {"Busiest\nlink": _or_dash("{:.0%}".format, "peak_utilisation")}
_LAST_FINISH: _Columns = {"Last\nfinish": _or_dash(format_time, "last_finish_s")}


def traffic_kinds(results: Sequence[Row]) -> set[str]:
    """An older result does not say, and gets the figures that it has."""
    kinds = {kind for result in results for kind in words_in(result, "traffic_kinds")}
    return kinds or {
        "endless",
        *("sized" for result in results if result["flows_finished"]),
        *("collective" for result in results if result.get("collective_bound_s")),
    }


def _filled(results: Sequence[Row], columns: _Columns) -> Text:
    """Without the columns that no result has."""
    cells = {heading: list(map(cell, results)) for heading, cell in columns.items()}
    cells = {heading: own for heading, own in cells.items() if set(own) != {"-"}}
    names = (result["scheduler"] for result in results)
    return ["Scheduler", *cells], list(map(list, zip(names, *cells.values(), strict=True)))


def job_table(results: Sequence[Row]) -> Text:
    """A row for each job and scheduler, and one for each job's bounds."""
    rows = []
    for number, own in enumerate(zip(*(r.get("collectives", ()) for r in results), strict=True), 1):
        job = f"{number}: {own[0]['name']}" if "name" in own[0] else str(number)
        bounds = {key: own[0].get(bound) for key, bound in JOB_FIGURES.items()}
        bounds["collective_s"] = own[0]["collective_bound_s"]
        named = [
            *zip((result["scheduler"] for result in results), own, strict=True),
            ("Its bound", bounds),
        ]
        rows += [{**one, "job": job, "scheduler": name, "censored": []} for name, one in named]
    whole = (
        {"Time": _FOR_COLLECTIVES["Collective"]}
        if _has_iterations(results) or "iteration_s" not in results[0]
        else {}
    )
    header, cells = _filled(rows, {**whole, **_OF_AN_ITERATION})
    return ["Job", *header], [[row["job"], *own] for row, own in zip(rows, cells, strict=True)]


def _has_iterations(results: Sequence[Row]) -> bool:
    return any(
        job.get("iterations", 1) > 1 for one in results for job in one.get("collectives", ())
    )


def cost_table(results: Sequence[Row]) -> Text:
    """What the busiest switch holds and does: the most in any result, for each scheduler."""
    costs: dict[str, list[Row]] = {}
    for result in filter(switch_cost, results):
        costs.setdefault(result["scheduler"], []).append(switch_cost(result))
    used = {table for own in costs.values() for cost in own for table in cost["peak_entries"]}
    tables = sorted(used, key=lambda name: (name != "routes", name))
    rows = []
    for name, own in costs.items():
        figures = [max(cost["peak_entries"].get(table, 0) for cost in own) for table in tables]
        figures += [max(cost[key] for cost in own) for key in _SWITCH_COSTS.values()]
        rows.append([name, *(f"{one:,.0f}" if one >= 10 else f"{one:.2g}" for one in figures)])
    header = ["Busiest switch", *(name.replace("_", "\n") for name in tables), *_SWITCH_COSTS]
    return header if rows else header[:1], rows


def fitting_tables(results: Sequence[Row]) -> Iterator[Text]:
    """Goodput for flows that never end, slowdown for those that do, and times for collectives."""
    kinds = traffic_kinds(results)
    is_short = any(result["flows_unfinished"] or result["flows_waiting"] for result in results)
    finished = {"Finished": _WHEN_FLOWS_FINISH["Finished"]} if is_short else {}
    last: _Columns = {} if "endless" in kinds else {**_pauses_of(results), **_ACTIVITY}
    busiest = _BUSIEST_LINK if "matrix" in kinds else {}
    last = last and {**busiest, **last}
    if "endless" in kinds:
        yield _filled(
            results, {**_ALWAYS, **busiest, **_pauses_of(results), "Steered": _ACTIVITY["Steered"]}
        )
    if "collective" in kinds:
        yield _filled(results, {**_FOR_COLLECTIVES, **_SIMULATED, **last})
        yield job_table(results)
    if "sized" in kinds:
        ends = _LAST_FINISH if "batch" in kinds else {}
        yield _filled(results, {**finished, **_SLOWDOWNS, **ends, **last})


def _over_runs(rows: Sequence[Row]) -> Row:
    """The means of flat results, with the doubts of any."""
    columns = {key: [row[key] for row in rows if row.get(key) is not None] for key in rows[0]}
    means = {k: fmean(v) for k, v in columns.items() if v and isinstance(v[0], int | float)}
    times = zip(*(map(float, words_in(row, "job_times_s")) for row in rows), strict=True)
    doubts = [key for row in rows for key in censored(row)]
    counts = finished_seeds(rows)
    means = {key: mean for key, mean in means.items() if key not in counts}
    seeds = {"seeds": len(rows), "finished_seeds": counts}
    return {**means, **seeds, "censored": doubts, "job_times_s": list(map(fmean, times))}


def _each_job(result: Row) -> str:
    times = result["job_times_s"]
    if len(times) > _MOST_JOBS_IN_A_CELL and not any(map(math.isnan, times)):
        return f"{format_time(min(times))} to {format_time(max(times))}"
    shown = ("unfinished" if math.isnan(one) else format_time(one) for one in times)
    return ", ".join(list(shown)[:_MOST_JOBS_IN_A_CELL]) if len(times) > 1 else "-"


def sweep_table(rows: Sequence[Row], axes: Sequence[str]) -> Text:
    """Means over the seeds."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(str(row[key]) for key in (*axes, "scheduler")), []).append(row)
    by_kind: dict[str, _Columns] = {
        "endless": {key: _ALWAYS[key] for key in ("Goodput", "Of non-\nblocking")},
        "sized": _SLOWDOWNS,
        "matrix": _BUSIEST_LINK,
        "batch": _LAST_FINISH,
        "collective": {
            **{key: _FOR_COLLECTIVES[key] for key in ("Collective", "Its\nbound")},
            "Each job": _each_job,
            **_SIMULATED,
            **_OF_AN_ITERATION,
        },
    }
    kinds = traffic_kinds(rows)
    columns = {k: cell for kind, own in by_kind.items() if kind in kinds for k, cell in own.items()}
    means = [{**_over_runs(own), "scheduler": key[-1]} for key, own in groups.items()]
    header, cells = _filled(means, {**columns, **_pauses_of(rows), "Steered": _ACTIVITY["Steered"]})
    lines = zip(groups.items(), cells, strict=True)
    return (
        [*axes, "Scheduler", "Runs", *header[1:]],
        [[*key, str(len(own)), *line[1:]] for (key, own), line in lines],
    )
