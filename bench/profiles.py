"""Where the packet engine's time goes, by perf; and what a packet costs, by Valgrind's model."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bench.harness import header, row, run_once, timed
from bench.htsim import DIRECT, PAYLOAD, RUN, SECONDS
from flowloom.engines.packet.core import engine_sources
from flowloom.study.runner import Observer

_PARTS = {
    "Python": (),
    "P4 program": ("switch",),
    "Events": ("core",),
    "Queues": ("port", "fast"),
    "Hosts": ("host", "recovery", "congestion", "simulator"),
}
_QUEUES_IN_OTHER_ROOMS = ("carry_out", "run_switches", "run_batch", "run_in_rounds", "adopt")
_REPS = "run --engine packet --tcp nscc --mtu 4136 --topo fattree:k=16 --optimum off"
_RUNS = {
    "scatter": f"{RUN} {SECONDS} --tcp {DIRECT} -s scatter",
    "localflow": f"{RUN} {SECONDS} --tcp {DIRECT} -s localflow",
    "reps": f"{_REPS} --traffic permutation:bytes=2MB -s reps:entropies=128",
}
# This machine's first and second caches.
_CALLGRIND = (
    "valgrind -q --tool=callgrind --instr-atstart=no --cache-sim=yes --branch-sim=yes "
    "--D1=49152,12,64 --LL=1048576,16,64"
)
_COUNTED_FROM, _COUNTED_UNTIL = 0.0125, 0.016


def _part_of(library: str, function: str) -> str:
    """A function that has been inlined counts with its caller."""
    if "pipeline" in library:
        return "P4 program"
    if library.startswith(("congestion-control", "balancer")):
        return "Hosts"
    if not library.startswith("packet-engine"):
        return "Python"
    name = function.partition(".")[0]
    if name.startswith(_QUEUES_IN_OTHER_ROOMS):
        return "Queues"
    definition = re.compile(
        rf"^\w[^;(]*?(\(\(.*\)\))?[^;(]*\b{re.escape(name)}\([^;]*?\{{", re.MULTILINE
    )
    rooms = (
        file.partition("/")[0] for file, text in engine_sources().items() if definition.search(text)
    )
    room = next(rooms, "core")
    return next((part for part, own in _PARTS.items() if room in own), "P4 program")


def packet_profile(switches: Sequence[str]) -> None:
    """Python's share has the kernel's and the C library's too."""
    if not shutil.which("perf"):
        print("Skipped: perf is not on PATH")
        return
    header("Run", *_PARTS)
    flowloom = str(Path(sys.executable).with_name("flowloom"))
    for name, words in _RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            timed([flowloom, *words.split(), "--json"], folder)  # compiles
            timed(
                ["perf", "record", "-q", "-o", "perf.data", flowloom, *words.split(), "--json"],
                folder,
            )
            report = "perf report -i perf.data -q --stdio -n --sort dso,sym -F sample,dso,sym -t |"
            lines = subprocess.check_output(report.split(), cwd=folder, text=True).splitlines()
        samples = Counter[str]()
        for count, library, symbol in (line.split("|")[:3] for line in lines if "|" in line):
            samples[_part_of(library.strip(), symbol.split()[1])] += int(count)
        row(f"`{name}`", *(f"{samples[part] / samples.total():.0%}" for part in _PARTS))


class _Counting(Observer):
    """Has Callgrind count from once the flows have settled, and the program is specialised."""

    began = 0.0

    def progress(self, scheduler: str, seconds: float) -> None:
        control = ["callgrind_control", "--instr=off" if self.began else "--instr=on"]
        if seconds >= (_COUNTED_UNTIL if self.began else _COUNTED_FROM):
            self.began = self.began or seconds
            subprocess.run([*control, str(os.getpid())], capture_output=True, check=False)


def _count() -> None:
    """Prints the packets that were delivered meanwhile."""
    counting = _Counting()
    settings = {"engine": "packet", "topo": "fattree:k=16", "queue": 100, "delay": "1us"}
    settings |= {"schedulers": "scatter", "tcp": DIRECT, "optimum": "off", "drain": 0}
    stored = run_once(counting, **settings, warmup=_COUNTED_FROM, duration=_COUNTED_UNTIL)
    goodput = stored.summary["results"][0]["goodput_bps"]
    print(goodput * (_COUNTED_UNTIL - counting.began) / 8 / PAYLOAD)


def packet_cost(switches: Sequence[str]) -> None:
    """For each packet that `scatter` delivers at k=16. The model knows nothing of prefetching."""
    if not shutil.which("valgrind"):
        print("Skipped: valgrind is not on PATH")
        return
    command = [sys.executable, "-c", "import bench.profiles; bench.profiles._count()"]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "counts")
        timed(command, Path.cwd())  # compiles
        words = [*_CALLGRIND.split(), f"--callgrind-out-file={out}", *command]
        packets = float(timed(words, Path.cwd()).output)
        fields = dict(re.findall(r"^(events|totals): (.*)", out.read_text(), re.MULTILINE))
    totals = dict(zip(fields["events"].split(), map(int, fields["totals"].split()), strict=False))
    header("Instructions", "Misses of L1", "Misses of L2", "Branches mispredicted")
    counted = (("Ir",), ("D1mr", "D1mw"), ("DLmr", "DLmw"), ("Bcm", "Bim"))
    row(*(f"{sum(totals[name] for name in names) / packets:,.0f}" for names in counted))
