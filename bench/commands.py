"""How long a user waits for `inspect` and for `reproduce`."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench.harness import header, row, timed, timed_flowloom
from flowloom.base.units import format_size

_ROWS, _HOSTS = 1_000_000, 1024
_FIVE_PAPERS = ("localflow", "dahu", "hedera", "mincost", "micetrap")


def _write_flows(folder: str) -> None:
    """Row by row: a child's peak memory counts that of the process it was forked from."""
    rng = np.random.default_rng(1)
    src = rng.integers(_HOSTS, size=_ROWS)
    dst = (src + rng.integers(1, _HOSTS, size=_ROWS)) % _HOSTS
    sizes, starts = rng.integers(1, 10**6, size=_ROWS), np.sort(rng.random(_ROWS))
    with Path(folder, "flows.csv").open("w") as csv, Path(folder, "hpcc.txt").open("w") as hpcc:
        csv.write("src,dst,bytes,start\n")
        hpcc.write(f"{_ROWS}\n")
        for a, b, size, start in zip(src, dst, sizes, starts, strict=True):
            csv.write(f"h{a},h{b},{size},{start:.9f}\n")
            hpcc.write(f"{a} {b} 3 100 {size} {start:.9f}\n")


def inspect(switches: Sequence[str]) -> None:
    header("Reader", "Time", "Ratio", "Memory")
    with tempfile.TemporaryDirectory() as folder:
        _write_flows(folder)
        peer = timed([sys.executable, "-c", "import pandas; pandas.read_csv('flows.csv')"], folder)
        runs = {"pandas, which checks nothing": peer}
        for name, file in (("CSV", "flows.csv"), ("HPCC's format", "hpcc.txt")):
            summary, taken = timed_flowloom(f"inspect --topo fattree:k=16 --traffic {file}", folder)
            assert summary["flows"] == _ROWS
            runs[f"`inspect`, {name}"] = taken
    for name, taken in runs.items():
        ratio = f"{taken.seconds / peer.seconds:.1f}×"
        row(name, f"{taken.seconds:.1f} s", ratio, format_size(taken.peak_bytes))


def reproduce(switches: Sequence[str]) -> None:
    """The five papers without a flag, on two cores."""
    header("Paper", "Time")
    total = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for paper in _FIVE_PAPERS:
            seconds = timed_flowloom(f"reproduce {paper}", folder, cores=2)[1].seconds
            total += seconds
            row(paper, f"{seconds:.0f} s")
    row("All five", f"{total:.0f} s")
