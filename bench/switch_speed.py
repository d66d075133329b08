"""What the lab can carry: on unshaped links under each switch, and on shaped ones."""

import statistics
from collections.abc import Sequence

from bench.harness import SEEDS, header, resident_bytes, row, run_once
from flowloom.base.units import format_rate, format_size
from flowloom.study.runner import Observer


class _SwitchMemory(Observer):
    """The resident memory of all switch processes, read once, halfway through."""

    bytes = 0

    def progress(self, scheduler: str, seconds: float) -> None:
        if not self.bytes and seconds >= 2.5:
            self.bytes = sum(resident_bytes(b"--grpc-server-addr"))


def switch_speed(switches: Sequence[str]) -> None:
    samples: dict[str, list[tuple[float, int]]] = {switch: [] for switch in switches}
    for seed in SEEDS:
        for switch in switches:
            memory = _SwitchMemory()
            run = run_once(
                memory, switch=switch, seed=seed, rate="unshaped", duration=5, schedulers="ecmp"
            )
            samples[switch].append((run.summary["results"][0]["goodput_bps"], memory.bytes))
    goodputs = {s: statistics.fmean(goodput for goodput, _ in samples[s]) for s in switches}
    header("Switch", "Goodput", "Over BMv2", "Memory, 20 switches", "Lab up in")
    for switch, goodput in goodputs.items():
        ratio = f"{goodput / goodputs['bmv2']:.1f}×" if "bmv2" in goodputs else "BMv2 is absent"
        most_memory = format_size(max(size for _, size in samples[switch]))
        startup = run_once(switch=switch, duration=1, schedulers="ecmp").summary["startup_s"]
        row(switch, format_rate(goodput), ratio, most_memory, f"{startup:.1f} s")


def lab_rates(switches: Sequence[str]) -> None:
    """LocalFlow on the embedded switch: at the rate that the lab picks, and at faster ones. The
    last row is what the hosts cost with no fabric between them."""
    header("Fabric", "Links", "Of non-blocking", "Cores busy")
    one_switch = {"topo": "leafspine:leaves=1,spines=1,hosts=16", "rtt": 0, "rate": "20Mbps"}
    for scenario in ({}, {"rate": "10Mbps"}, {"rate": "20Mbps"}, one_switch):
        run = run_once(None, switch="embedded", schedulers="localflow", duration=8, **scenario)
        (result,) = run.summary["results"]
        fabric = "One switch, no delay" if scenario is one_switch else "k=4"
        links = format_rate(run.summary["rate_bps"]) + ("" if scenario else ", the lab's choice")
        row(fabric, links, f"{result['nonblocking_fraction']:.2f}", f"{result['cpu_busy']:.0%}")
