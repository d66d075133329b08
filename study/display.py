"""A run on the terminal: progress on stderr, and the table on stdout."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Table

from flowloom.base.units import format_rate, format_time
from flowloom.engines.interface import Conditions
from flowloom.study.metrics import Row
from flowloom.study.runner import Observer
from flowloom.study.scenario import Scenario
from flowloom.topo.fabric import Fabric

_RUNS_ON = {
    ("lab", "bmv2"): "BMv2",
    ("lab", "embedded"): "the embedded switch",
    ("packet", "embedded"): "the packet engine",
    ("flow", "arrays"): "the flow engine",
}
_HOSTS = {"paper": "Reno without SACK, duplicate-ACK threshold 10", "reno": "Reno, Linux defaults"}
_SECONDS_PER_LINE = 30
_WIDE = 200  # where output is not a terminal, nothing is cut to fit


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDE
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
        self._console.print(
            f"{scenario.topo}: {len(fabric.hosts):,} hosts and {len(fabric.switches):,} switches, "
            f"on {_RUNS_ON[scenario.engine, conditions.switch]}. "
            f"Up to {format_time(self._duration)} per scheduler."
        )

    def progress(self, scheduler: str, seconds: float) -> None:
        if self._task is not None:
            self._bars.update(
                self._task, description=scheduler, completed=seconds, total=self._duration
            )
        elif time.monotonic() > self._last_line + _SECONDS_PER_LINE:
            self._last_line = time.monotonic()
            self._console.print(f"  {scheduler}: at {format_time(seconds)}")

    def finished(self, result: Row) -> None:
        self._console.print(f"  {result['scheduler']}: {format_rate(result['goodput_bps'])}")


def _or_dash(show: Callable[[Any], str], key: str) -> Callable[[Row], str]:
    return lambda result: "-" if result[key] is None else show(result[key])


_ALWAYS: dict[str, Callable[[Row], str]] = {
    "Goodput": _or_dash(format_rate, "goodput_bps"),
    "Of non-\nblocking": _or_dash("{:.0%}".format, "nonblocking_fraction"),
    "Of the\nbound": _or_dash("{:.0%}".format, "optimum_fraction"),
    "Fairness": _or_dash("{:.2f}".format, "fairness"),
    "Retrans-\nmissions": _or_dash("{:,}".format, "retransmissions"),
    "Rules": lambda result: f"{result['control']['peak_rules']:,}",
}
_WHEN_FLOWS_FINISH: dict[str, Callable[[Row], str]] = {
    "Finished": lambda result: f"{result['flows_finished']:,}/{result['flows']:,}",
    "Mean\nFCT": _or_dash(format_time, "fct_mean_s"),
    "p99\nFCT": _or_dash(format_time, "fct_p99_s"),
}


def describe_optimum(optimum: Row) -> str:
    shortest, any_path = optimum["shortest_paths_bps"], optimum["all_paths_bps"]
    known = f"{format_rate(shortest)} on shortest paths, " if shortest is not None else ""
    if any_path is not None:
        return f"Bound: {known}{format_rate(any_path)} on all paths."
    return (
        f"Bound: {known}{format_rate(optimum['bound_bps'])} by the hosts' and racks' links. The "
        "program for all paths is not solved at this size; --optimum full tries larger ones."
    )


def describe_conditions(summary: Row) -> str:
    hosts = _HOSTS.get(summary["tcp"], summary["tcp"])
    links = format_rate(summary["rate_bps"]) if summary["rate_bps"] else "unshaped"
    where = "Switch" if summary["engine"] == "lab" else "Engine"
    return (
        f"Hosts: {'max-min fair' if summary['engine'] == 'flow' else hosts}. Links: {links}, "
        f"{format_time(summary['rtt_s'])} round trip. {where}: {summary[where.lower()]}."
    )


def notes(summary: Row) -> Iterator[str]:
    for result in summary["results"]:
        name, control = result["scheduler"], result["control"]
        if result["fell_behind"] and summary["rate_bps"] is not None:
            yield (
                f"{name}: the machine fell behind ({result['cpu_busy']:.0%} busy), so this result "
                "may measure it rather than the scheduler; lower --rate."
            )
        if (cost := result.get("network_cost")) and cost["lower_bound"]:
            yield (
                f"{name}: network cost {cost['cost'] / cost['lower_bound']:.2f} times its lower "
                f"bound (duality gap {cost['duality_gap']:.1%})."
            )
        if control["overruns"]:
            yield f"{name}: {control['overruns']} of {control['steps']} steps overran the interval."
        if control["failed_updates"]:
            yield f"{name}: the switches refused {control['failed_updates']:,} table updates."
        if result["flows_unreachable"]:
            yield f"{name}: {result['flows_unreachable']:,} flows were left without a path."


def print_summary(summary: Row) -> None:
    results, console = summary["results"], _console()
    columns = dict(_ALWAYS)
    if any(result["flows_finished"] for result in results):
        columns.update(_WHEN_FLOWS_FINISH)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("Scheduler", overflow="fold")
    for heading in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for result in results:
        table.add_row(result["scheduler"], *(cell(result) for cell in columns.values()))
    console.print(table)
    console.print(describe_conditions(summary))
    if summary["optimum"]:
        console.print(describe_optimum(summary["optimum"]))
    for note in notes(summary):
        console.print(note)
    console.print(f"Saved in {summary['directory']}", soft_wrap=True)
