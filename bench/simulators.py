"""The simulators against the lab, and at scale."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.harness import header, mean, results_of, row, run_seeds, timed_flowloom
from flowloom.base.units import format_rate, format_size
from flowloom.control.schedulers import SCHEDULERS

_FABRICS = ("fattree:k=4", "leafspine", "hyperx:l=2,s=3,t=2")
# LetFlow is a random search, which takes hundreds of round trips to settle.
_LETFLOW_SECONDS = {"duration": 32, "warmup": 12}


def agreement(switches: Sequence[str]) -> None:
    """The same flows, ports, hash seeds, rates, queues and intervals on all three engines."""
    header("Fabric", "Scheduler", "Lab", "Packet", "Over lab", "Flow", "Over lab")
    for topo in _FABRICS:
        for cells in _agreement_on(topo):
            row(*cells)


def _agreement_on(topo: str) -> list[tuple[str, ...]]:
    timed_ones = ("localflow", "dahu", "hedera", "micetrap", "mincost")
    names = [f"{name}:interval=1s" if name in timed_ones else name for name in SCHEDULERS]
    names.remove("letflow")
    if topo.startswith("hyperx"):
        names.append("dahu:interval=1s,balance=none")
    return [
        *_compare(topo, names, duration=8, warmup=3),
        *_compare(topo, ["letflow"], **_LETFLOW_SECONDS),
    ]


def _compare(topo: str, schedulers: list[str], **scenario: object) -> Iterator[tuple[str, ...]]:
    scenario |= {"topo": topo, "rate": "3Mbps", "schedulers": schedulers}
    runs = [run_seeds("embedded", engine=one, **scenario) for one in ("lab", "packet", "flow")]
    for name in schedulers:
        lab, packet, flow = (mean(own, name) for own in runs)
        behind = sum(result["fell_behind"] for result in results_of(runs[0], name))
        yield (
            *(topo, name.replace(":interval=1s,", ":").removesuffix(":interval=1s")),
            f"{lab:.2f}" + f"; {behind} behind" * bool(behind),
            *(f"{packet:.2f}", f"{packet / lab - 1:+.0%}", f"{flow:.2f}", f"{flow / lab - 1:+.0%}"),
        )


def large_fabric(switches: Sequence[str]) -> None:
    """A point of the Dahu paper's figure 8, for all of its 5 s."""
    words = (
        "run --engine flow --topo hyperx:l=3,s=14,t=48 -s dahu --duration 5s --drain 0 "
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
