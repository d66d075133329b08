"""A run on the terminal: progress on stderr, and the table on stdout."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.table import Table

from flowloom.base.units import format_rate, format_time
from flowloom.engines.interface import Conditions
from flowloom.study.checking.scenario import Scenario
from flowloom.study.measuring.metrics import Row
from flowloom.study.runner import Observer
from flowloom.study.showing.activity import Activity, new_console
from flowloom.study.showing.doubts import sweep_notes
from flowloom.study.showing.remarks import describe_conditions as describe_conditions
from flowloom.study.showing.remarks import describe_optimum as describe_optimum
from flowloom.study.showing.remarks import in_all_seeds
from flowloom.study.showing.remarks import notes as notes
from flowloom.study.showing.tables import (
    SLOWDOWN_LEGEND,
    Text,
    cost_table,
    fitting_tables,
    traffic_kinds,
)
from flowloom.study.showing.tables import comparison_table as comparison_table
from flowloom.study.showing.tables import field_table as field_table
from flowloom.study.showing.tables import result_table as result_table
from flowloom.study.showing.tables import show_change as show_change
from flowloom.study.showing.tables import size_table as size_table
from flowloom.study.showing.tables import sweep_table as sweep_table
from flowloom.topo.fabric import Fabric

_RUNS_ON = {
    ("lab", "bmv2"): "BMv2",
    ("lab", "embedded"): "the embedded switch",
    ("packet", "embedded"): "the packet engine",
    ("flow", "arrays"): "the flow engine",
}
_COMPARED_ON_TERMINAL = {
    "endless": ("goodput_bps",),
    "sized": ("fct_mean_s", "slowdown_mean", "slowdown_p99"),
    "matrix": ("peak_utilisation",),
    "batch": ("last_finish_s",),
    "collective": ("collective_s",),
}


class TerminalObserver(Activity, Observer):
    """Use it as a context manager."""

    def __init__(self) -> None:
        super().__init__()
        self._has_seeds, self._duration = False, 0.0

    def starting(self, scenario: Scenario, fabric: Fabric) -> None:
        self.phase(f"Starting the {scenario.engine} engine")

    def started(self, scenario: Scenario, conditions: Conditions) -> None:
        self._duration, fabric = scenario.duration or 0.0, conditions.fabric
        self._has_seeds = (scenario.seeds or 1) > 1
        then = f", and {format_time(scenario.drain)} more to drain" if scenario.drain else ""
        switches = len(fabric.switches) - len(fabric.nics)
        self.say(
            f"{scenario.topo}: {len(fabric.hosts):,} hosts and {switches:,} switches, "
            f"on {_RUNS_ON[scenario.engine, conditions.switch]}. "
            f"Up to {format_time(self._duration)} per scheduler{then}."
        )
        for spec, in_full in scenario.chosen.items():
            self.say(f"  {spec} runs as {in_full}")

    def seeded(self, seed: int) -> None:
        if self._has_seeds:
            self.say(f"Seed {seed}")

    def progress(self, scheduler: str, seconds: float) -> None:
        duration, finished = self._duration, getattr(seconds, "finished", 0.0)
        if not seconds:
            self.phase(f"Setting up the switches for {scheduler}")
        elif seconds > duration:
            waited = format_time(seconds - duration)
            self.phase(f"{scheduler} has waited {waited} for unfinished flows")
        elif finished > seconds / duration:
            self.phase(f"{scheduler} has finished {finished:.0%} of the flows", finished)
        else:
            ran = f"{format_time(seconds)} of {format_time(duration)}"
            self.phase(f"{scheduler} has run {ran}", seconds / duration)

    def finished(self, result: Row) -> None:
        goodput = format_rate(result["goodput_bps"])
        self.say(f"  {result['scheduler']} has finished, with a goodput of {goodput}.")
        for fault in list(result["control"]["faults"])[:1]:
            self.say(f"    {fault}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(header[0], overflow="fold")
    for heading in header[1:]:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    new_console().print(table)


def print_summary(summary: Row) -> None:
    for table in fitting_tables(summary["results"]):
        print_table(*table)
    kinds = traffic_kinds(summary["results"])
    metrics = [metric for kind in kinds for metric in _COMPARED_ON_TERMINAL[kind]]
    shown = [
        one
        for one in summary.get("comparisons", ())
        if one["metric"] in (["iteration_s"] if one.get("job") else metrics)
    ]
    if shown and summary["seeds"] > 1:
        print_table(*comparison_table(shown))
    if any(
        result["control"]["steps"] or result["control"]["peak_rules"]
        for result in summary["results"]
    ):
        print_table(*cost_table(summary["results"]))
    console = new_console()
    if "sized" in kinds:
        first = summary["results"][0]
        console.print(f"Flows: {in_all_seeds(first, first['flows']):,}. {SLOWDOWN_LEGEND}")
    console.print(describe_conditions(summary))
    if summary["optimum"] and "endless" in kinds:
        console.print(describe_optimum(summary["optimum"]))
    for note in notes(summary):
        console.print(note)
    console.print(f"Report: {summary['directory']}/report.html", soft_wrap=True)


def print_answer(tables: Iterable[Text], notes: Iterable[str], verdict: str, report: Path) -> None:
    for table in tables:
        print_table(*table)
    console = new_console()
    for line in (*notes, "", verdict):
        console.print(line)
    console.print(f"Report: {report}", soft_wrap=True)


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


def print_sweep(rows: Sequence[Row], axes: Sequence[str]) -> None:
    print_table(*sweep_table(rows, axes))
    if "sized" in traffic_kinds(rows):
        print(SLOWDOWN_LEGEND)
    for note in sweep_notes(rows, axes):
        print(note)
