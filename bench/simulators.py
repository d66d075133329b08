"""The simulators against the lab, and at scale."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from bench.harness import SEEDS, header, mean, results_of, row, run_once, timed_flowloom
from flowloom.base.units import format_rate, format_size
from flowloom.control.schedulers import SCHEDULERS
from flowloom.study.measuring.comparisons import paired_change
from flowloom.study.storing.run_directory import StoredRun

_FABRICS = ("fattree:k=4", "leafspine", "hyperx:l=2,s=3,t=2")
_SECONDS = {"duration": 8, "warmup": 3}
# LetFlow is a random search, which takes hundreds of round trips to settle.
_LETFLOW_SECONDS = {"duration": 32, "warmup": 12}


def agreement(switches: Sequence[str]) -> None:
    """The same flows, ports, hash seeds, rates, queues and intervals on all three engines."""
    timed_ones = ("localflow", "dahu", "hedera", "micetrap", "mincost")
    names = [f"{name}:interval=1s" if name in timed_ones else name for name in SCHEDULERS]
    names.remove("letflow")
    header("Fabric", "Scheduler", "Lab", "Packet", "Flow")
    for topo in _FABRICS:
        more = ["dahu:interval=1s,balance=none"] * topo.startswith("hyperx")
        for own, seconds in ((names + more, _SECONDS), (["letflow"], _LETFLOW_SECONDS)):
            runs = _on_each_engine(topo, own, seconds, SEEDS)
            for name in own:
                simulated = (f"{mean(of_engine, name):.2f}" for of_engine in runs[1:])
                row(topo, _label(name), _in_lab(runs[0], name), *simulated)


def disagreements(switches: Sequence[str]) -> None:
    """Two cases that three seeds leave over 10% from the lab, with twelve."""
    header("Fabric", "Scheduler", "Lab", "Packet, against the lab", "Flow, against the lab")
    for topo, name, seconds in (
        ("leafspine", "hedera:interval=1s", _SECONDS),
        ("fattree:k=4", "letflow", _LETFLOW_SECONDS),
    ):
        lab, *simulated = _on_each_engine(topo, [name], seconds, range(1, 13))
        changes = (_against(runs, lab, name) for runs in simulated)
        row(topo, _label(name), _in_lab(lab, name), *changes)


def _on_each_engine(
    topo: str, schedulers: list[str], seconds: dict[str, int], seeds: Sequence[int]
) -> list[list[StoredRun]]:
    scenario = {"topo": topo, "rate": "3Mbps", "switch": "embedded", "schedulers": schedulers}
    return [
        [run_once(None, engine=engine, seed=seed, **scenario, **seconds) for seed in seeds]
        for engine in ("lab", "packet", "flow")
    ]


def _label(name: str) -> str:
    return name.replace(":interval=1s,", ":").removesuffix(":interval=1s")


def _in_lab(runs: list[StoredRun], name: str) -> str:
    behind = sum(result["fell_behind"] for result in results_of(runs, name))
    return f"{mean(runs, name):.2f}" + f"; {behind} behind" * bool(behind)


def _against(runs: list[StoredRun], lab: list[StoredRun], name: str) -> str:
    pairs = zip(runs, lab, strict=True)
    change = paired_change([(mean([run], name), mean([real], name)) for run, real in pairs])
    return "{:+.1%} ({:+.1%} to {:+.1%})".format(*change)


def large_fabric(switches: Sequence[str]) -> None:
    """A point of the Dahu paper's figure 8, for all of its 5 s."""
    words = (
        "run --engine flow --topo hyperx:l=3,s=14,t=48 -s dahu --duration 5s --drain 0 "
        "--controller real "
        "--out run --traffic"
    )
    with tempfile.TemporaryDirectory() as folder:
        traffic = "poisson:cliques=64,load=37.5%,sizes=exponential,mean=1.5MB"
        summary, taken = timed_flowloom(f"{words} {traffic}", folder)
        page = Path(folder, "run", "report.html").stat().st_size
    header("Hosts", "Flows", "Goodput", "Time", "Memory", "Report")
    (result,) = summary["results"]
    cost = f"{taken.seconds:.0f} s", format_size(taken.peak_bytes), format_size(page)
    row("131,712", f"{result['flows']:,}", format_rate(result["goodput_bps"]), *cost)


def scaling(switches: Sequence[str]) -> None:
    """Ten times the flows, by ten times the duration at one load. Start-up is left out."""
    header("Engine", "Flows", "Time", "Memory", "Flows", "Time", "Memory", "Ratio of times")
    traffic = "poisson:sizes=exponential,mean=30KB,load=0.3"
    for engine in ("packet", "flow"):
        cells, times = [], []
        for duration in ("0.1s", "1s"):
            words = f"run --engine {engine} --topo fattree:k=8 -s ecmp --traffic {traffic}"
            with tempfile.TemporaryDirectory() as folder:
                summary, taken = timed_flowloom(
                    f"{words} --duration {duration} --optimum off", folder
                )
            times.append(summary["results"][0]["wall_s"])
            cells += [
                f"{summary['results'][0]['flows']:,}",
                f"{times[-1]:.1f} s",
                format_size(taken.peak_bytes),
            ]
        row(engine, *cells, f"{times[1] / times[0]:.1f}×")
