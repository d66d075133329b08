"""Running scenarios over seeds, and printing Markdown tables."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import FlowloomError
from flowloom.base.units import format_rate
from flowloom.engines.lab.cpu import descendants
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.measuring.metrics import Row
from flowloom.study.runner import Observer, run_scenario
from flowloom.study.storing.run_directory import StoredRun, open_run

SEEDS = (1, 2, 3)
# BMv2's links are slower, so it needs longer for as many round trips.
SECONDS = {"embedded": 12, "bmv2": 20}


def run_once(observer: Observer | None = None, **scenario: object) -> StoredRun:
    with tempfile.TemporaryDirectory() as directory:
        run_scenario(load_scenario(None, scenario), Path(directory), observer, report=False)
        return open_run(directory)


class Timed(NamedTuple):
    output: str
    seconds: float
    peak_bytes: int


def timed(command: list[str], directory: str | Path, cores: int = 1) -> Timed:
    """A whole process."""
    begun, allowed = time.monotonic(), sorted(os.sched_getaffinity(0))[-cores:]
    with subprocess.Popen(
        command,
        cwd=directory,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise FlowloomError(f"{command[0]} failed; see above")
    return Timed(output, time.monotonic() - begun, 1024 * usage.ru_maxrss)


def timed_flowloom(words: str, directory: str | Path, cores: int = 1) -> tuple[Row, Timed]:
    command = [str(Path(sys.executable).with_name("flowloom")), *words.split(), "--json"]
    taken = timed(command, directory, cores)
    return json.loads(taken.output), taken


def resident_bytes(in_command: bytes) -> Iterator[int]:
    """Of each process that we have started with this in its command line."""
    for pid in descendants(os.getpid()):
        with contextlib.suppress(OSError):
            if in_command in Path(f"/proc/{pid}/cmdline").read_bytes():
                pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
                yield pages * os.sysconf("SC_PAGE_SIZE")


def run_seeds(switch: str, **scenario: object) -> list[StoredRun]:
    settings = {"switch": switch, "duration": SECONDS[switch], **scenario}
    return [run_once(None, seed=seed, **settings) for seed in SEEDS]


def results_of(runs: Iterable[StoredRun], scheduler: str) -> list[Row]:
    return [r for run in runs for r in run.summary["results"] if r["scheduler"] == scheduler]


def mean(runs: Iterable[StoredRun], scheduler: str, key: str = "nonblocking_fraction") -> float:
    return statistics.fmean(result[key] for result in results_of(runs, scheduler))


def with_range(runs: list[StoredRun], scheduler: str) -> str:
    values = [result["nonblocking_fraction"] for result in results_of(runs, scheduler)]
    return f"{statistics.fmean(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def links(runs: list[StoredRun]) -> str:
    """The link rates that the lab picked, and how many results fell behind."""
    rates = ", ".join(map(format_rate, sorted({run.summary["rate_bps"] for run in runs})))
    behind = sum(result["fell_behind"] for run in runs for result in run.summary["results"])
    return f"{rates}; {behind} behind" if behind else rates


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*columns: str) -> None:
    row(*columns)
    print("|" + "---|" * len(columns))
