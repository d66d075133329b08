"""A run on the terminal: progress on stderr, and the table on stdout."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Table

from flowloom.base.units import format_rate, format_size, format_time
from flowloom.engines.interface import Conditions
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.comparisons import METRICS
from flowloom.study.measuring.metrics import Row
from flowloom.study.runner import Observer
from flowloom.study.showing.remarks import describe_conditions as describe_conditions
from flowloom.study.showing.remarks import describe_optimum as describe_optimum
from flowloom.study.showing.remarks import in_all_seeds
from flowloom.study.showing.remarks import notes as notes
from flowloom.study.storing.columns import censored
from flowloom.topo.fabric import Fabric

_RUNS_ON = {
    ("lab", "bmv2"): "BMv2",
    ("lab", "embedded"): "the embedded switch",
    ("packet", "embedded"): "the packet engine",
    ("flow", "arrays"): "the flow engine",
}
_COMPARED_ON_TERMINAL = (
    "goodput_bps",
    "fct_mean_s",
    "slowdown_mean",
    "slowdown_p99",
    "collective_s",
)
_SECONDS_PER_LINE = 30
_WIDE = 200  # where output is not a terminal, nothing is cut to fit


def _console(stderr: bool = False) -> Console:
    # Rich would take FORCE_COLOR for a terminal, and fill a log with the codes that move its bars.
    is_terminal = None if (sys.stderr if stderr else sys.stdout).isatty() else False
    console = Console(
        stderr=stderr, force_terminal=is_terminal, markup=False, highlight=False, emoji=False
    )
    if not console.is_terminal:
        console.width, console.soft_wrap = _WIDE, stderr
    return console


class TerminalObserver(Observer):
    """Use it as a context manager. Off a terminal, it prints a line for each step."""

    def __init__(self) -> None:
        self._console = _console(stderr=True)
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.completed:.3g} s"),
        )
        self._bars = Progress(*columns, console=self._console, transient=True, refresh_per_second=4)
        self._task: TaskID | None = None
        self._has_seeds = False
        self._duration, self._last_line = 0.0, time.monotonic()

    def __enter__(self) -> "TerminalObserver":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def starting(self, scenario: Scenario, fabric: Fabric) -> None:
        if self._console.is_terminal:
            self._bars.start()
            self._task = self._bars.add_task("Starting", total=None)

    def started(self, scenario: Scenario, conditions: Conditions) -> None:
        self._duration, fabric = scenario.duration or 0.0, conditions.fabric
        self._has_seeds = (scenario.seeds or 1) > 1
        then = f", and {format_time(scenario.drain)} more to drain" if scenario.drain else ""
        self._console.print(
            f"{scenario.topo}: {len(fabric.hosts):,} hosts and {len(fabric.switches):,} switches, "
            f"on {_RUNS_ON[scenario.engine, conditions.switch]}. "
            f"Up to {format_time(self._duration)} per scheduler{then}."
        )
        for spec, in_full in scenario.chosen.items():
            self._console.print(f"  {spec} runs as {in_full}")

    def seeded(self, seed: int) -> None:
        if self._has_seeds:
            self._console.print(f"Seed {seed}")

    def progress(self, scheduler: str, seconds: float) -> None:
        if self._task is not None:
            self._bars.update(
                self._task, description=scheduler, completed=seconds, total=self._duration
            )
        elif time.monotonic() > self._last_line + _SECONDS_PER_LINE:
            self._last_line = time.monotonic()
            self._console.print(f"  {scheduler} {self._how_far(seconds)}")

    def _how_far(self, seconds: float) -> str:
        if seconds > self._duration:
            return f"has waited {format_time(seconds - self._duration)} for unfinished flows."
        return f"has run {format_time(seconds)} of {format_time(self._duration)}."

    def finished(self, result: Row) -> None:
        self._last_line, goodput = time.monotonic(), format_rate(result["goodput_bps"])
        self._console.print(f"  {result['scheduler']} has finished, with a goodput of {goodput}.")
        for fault in list(result["control"]["faults"])[:1]:
            self._console.print(f"    {fault}")


def _or_dash(show: Callable[[Any], str], key: str) -> Callable[[Row], str]:
    def cell(result: Row) -> str:
        if result.get(key) is None:
            return "-"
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
_FOR_COLLECTIVES: dict[str, Callable[[Row], str]] = {
    "Finished": _WHEN_FLOWS_FINISH["Finished"],
    "Collective": _or_dash(format_time, "collective_s"),
    "Its\nbound": _or_dash(format_time, "collective_bound_s"),
}
_FIELD_FIGURES: dict[str, tuple[Callable[[Any], str], str]] = {
    "Mean slowdown": ("{:.2f}".format, "slowdown_mean"),
    "p99 slowdown": ("{:.2f}".format, "slowdown_p99"),
    "Last finish": (format_time, "last_finish_s"),
    "Senders' links": ("{:.0%}".format, "wire_load"),
    "Uplinks": ("{:.0%}".format, "uplink_load"),
    "Uplink imbalance": ("{:.2f}".format, "uplink_imbalance"),
    "Mean queue": ("{:.2f}".format, "queue_mean"),
    "Busiest queue": ("{:.1f}".format, "queue_busiest_mean"),
    "Peak queue": ("{:.0f}".format, "queue_peak"),
}
_WHERE_THERE_IS_ROOM: dict[str, Callable[[Row], str]] = {
    "Reordered": _or_dash("{:,.0f}".format, "reordered"),
    "Updates": lambda result: f"{result['control']['updates']:,.0f}",
    "Steps (late)": lambda result: "{steps:,.0f} ({overruns:,.0f})".format(**result["control"]),
}


def result_table(results: Sequence[Row], wide: bool = False) -> tuple[list[str], list[list[str]]]:
    columns = dict(_ALWAYS)
    has_collectives = any(result.get("collectives") for result in results)
    if has_collectives:
        columns |= _FOR_COLLECTIVES
    if any(result["flows_finished"] for result in results) and (wide or not has_collectives):
        columns |= _WHEN_FLOWS_FINISH
    if wide:
        columns |= _WHERE_THERE_IS_ROOM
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


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(header[0], overflow="fold")
    for heading in header[1:]:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _console().print(table)


def show_change(change: float) -> str:
    """With the digits that it takes to tell it from zero."""
    return f"{change:+.1%}" if abs(change) >= 0.001 or not change else f"{100 * change:+.1g}%"


def comparison_table(comparisons: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    def row(one: Row) -> list[str]:
        interval, ahead = "-", "one seed" if one["seeds"] == 1 else one["ahead"] or "undecided"
        if one["low"] is not None:
            interval = f"{show_change(one['low'])} to {show_change(one['high'])}"
        if one["censored"]:
            ahead = "unfinished flows"
        change = show_change(one["change"]) + "*" * one["censored"]
        return [one["scheduler"], METRICS[one["metric"]], change, interval, ahead]

    header = [f"Against {comparisons[0]['baseline']}", "Figure", "Change", "95% interval", "Ahead"]
    return header, list(map(row, comparisons))


def print_summary(summary: Row) -> None:
    print_table(*result_table(summary["results"]))
    shown = [
        one for one in summary.get("comparisons", ()) if one["metric"] in _COMPARED_ON_TERMINAL
    ]
    if shown and summary["seeds"] > 1:
        print_table(*comparison_table(shown))
    console = _console()
    console.print(describe_conditions(summary))
    if summary["optimum"]:
        console.print(describe_optimum(summary["optimum"]))
    for note in notes(summary):
        console.print(note)
    console.print(f"Report: {summary['directory']}/report.html", soft_wrap=True)


def print_replay(found: Row) -> None:
    print("{packets:,} packets, {ip_packets:,} of them IP, in {flows:,} flows".format(**found))
    forms = {
        **{"Scheduler": "{scheduler}", "Links": "{links}", "Flows\nsplit": "{split_fraction:.1%}"},
        **{"Subflows\nper flow": "{subflows_per_flow:.2f}", "Mean\nrules": "{rules_mean:,.1f}"},
        **{"Peak\nrules": "{rules_peak:,}", "Imbalance": "{imbalance:.1%}"},
    }
    print_table(
        list(forms), ([f.format(**row) for f in forms.values()] for row in found["results"])
    )


def sweep_table(rows: Sequence[Row], axes: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """Means over the seeds."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(str(row[key]) for key in (*axes, "scheduler")), []).append(row)
    figures: dict[str, Callable[[float], str]] = {
        "goodput_bps": format_rate,
        "nonblocking_fraction": "{:.0%}".format,
        "fct_mean_s": format_time,
    }
    headings = ["Goodput", "Of non-\nblocking", "Mean\nFCT"]
    if any(row.get("collective_bound_s") for row in rows):
        figures |= dict.fromkeys(("collective_s", "collective_bound_s"), format_time)
        headings += ["Collective", "Its\nbound"]

    def mean(own: list[Row], key: str) -> str:
        known = [row[key] for row in own if row.get(key) is not None]
        mark = "*" * any(key in censored(row) for row in own)
        return figures[key](sum(known) / len(known)) + mark if known else "-"

    cells = [[*key, str(len(own)), *(mean(own, f) for f in figures)] for key, own in groups.items()]
    return [*axes, "Scheduler", "Runs", *headings], cells


def print_sweep(rows: Sequence[Row], axes: Sequence[str]) -> None:
    print_table(*sweep_table(rows, axes))
    if any(row["fct_mean_s"] and censored(row) for row in rows):
        print("* Without the flows that did not finish, so it names no winner; raise drain.")
