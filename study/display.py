"""A run on the terminal: progress on stderr, and the table on stdout."""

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

_SWITCHES = {"bmv2": "BMv2", "embedded": "the embedded switch"}
_HOSTS = {"paper": "Reno without SACK, duplicate-ACK threshold 10", "reno": "Reno, Linux defaults"}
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
            TextColumn("{task.completed:.0f} s"),
        )
        self._bars = Progress(*columns, console=self._console, transient=True, refresh_per_second=4)
        self._task: TaskID | None = None
        self._duration = 0.0

    def __enter__(self) -> "TerminalObserver":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def starting(self, scenario: Scenario, fabric: Fabric) -> None:
        if self._console.is_terminal:
            self._bars.start()
            self._task = self._bars.add_task(f"Starting the {scenario.engine}", total=None)

    def started(self, scenario: Scenario, conditions: Conditions) -> None:
        self._duration, fabric = scenario.duration, conditions.fabric
        self._console.print(
            f"{scenario.topo}: {len(fabric.hosts)} hosts and {len(fabric.switches)} switches, on "
            f"{_SWITCHES[conditions.switch]}. Up to {format_time(scenario.duration)} per scheduler."
        )

    def progress(self, scheduler: str, seconds: float) -> None:
        if self._task is not None:
            self._bars.update(
                self._task, description=scheduler, completed=seconds, total=self._duration
            )

    def finished(self, result: Row) -> None:
        self._console.print(f"  {result['scheduler']}: {format_rate(result['goodput_bps'])}")


def _or_dash(show: Callable[[Any], str], key: str) -> Callable[[Row], str]:
    return lambda result: "-" if result[key] is None else show(result[key])


_ALWAYS: dict[str, Callable[[Row], str]] = {
    "Goodput": _or_dash(format_rate, "goodput_bps"),
    "Of non-\nblocking": _or_dash("{:.0%}".format, "nonblocking_fraction"),
    "Fairness": _or_dash("{:.2f}".format, "fairness"),
    "Retrans-\nmissions": _or_dash("{:,}".format, "retransmissions"),
    "Rules": lambda result: f"{result['control']['peak_rules']:,}",
}
_WHEN_FLOWS_FINISH: dict[str, Callable[[Row], str]] = {
    "Finished": lambda result: f"{result['flows_finished']:,}/{result['flows']:,}",
    "Mean\nFCT": _or_dash(format_time, "fct_mean_s"),
    "p99\nFCT": _or_dash(format_time, "fct_p99_s"),
}


def _notes(summary: Row) -> Iterator[str]:
    for result in summary["results"]:
        name, control = result["scheduler"], result["control"]
        if result["fell_behind"] and summary["rate_bps"] is not None:
            yield (
                f"{name}: the machine fell behind ({result['cpu_busy']:.0%} busy), so this result "
                "may measure it rather than the scheduler; lower --rate."
            )
        if control["overruns"]:
            yield f"{name}: {control['overruns']} of {control['steps']} steps overran the interval."
        if control["failed_updates"]:
            yield f"{name}: the switches refused {control['failed_updates']:,} table updates."
        if result["flows_unreachable"]:
            yield f"{name}: failures left {result['flows_unreachable']:,} flows without a path."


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
    links = format_rate(summary["rate_bps"]) if summary["rate_bps"] else "unshaped"
    console.print(
        f"Hosts: {_HOSTS.get(summary['tcp'], summary['tcp'])}. Links: {links}, "
        f"{format_time(summary['rtt_s'])} round trip. Switch: {summary['switch']}."
    )
    for note in _notes(summary):
        console.print(note)
    console.print(f"Saved in {summary['directory']}", soft_wrap=True)
