"""The packet engine beside uet-htsim, on its own matrices.

UET_HTSIM names the `htsim/sim/datacenter` folder of a built ultraethernet/uet-htsim.
"""

import json
import os
import re
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bench.harness import Timed, header, row, timed, timed_flowloom
from flowloom.base.units import format_size
from flowloom.topo.generators import load_fabric

_PERMUTATION = "perm_1024n_1024c_0u_2000000b.cm"
_BALANCERS = {"spray": "oblivious", "bitmap": "bitmap", "reps": "reps"}
_OWN_SEED, _OTHER_SEEDS = 13, (1, 2, 3, 4)
_SLOW_CORES = [f"c{core}-a0" for core in range(8)]
_SLOW_QUEUE = 43 // 4


class _Pair:
    def __init__(self, peer: Path, folder: str) -> None:
        self._peer, self.folder = peer, folder

    def theirs(self, matrix: str, flags: str, seed: int = _OWN_SEED) -> tuple[float, Timed]:
        """The last finish in microseconds."""
        words = f"-sender_cc_only -end 30000 -seed {seed} {flags} -tm".split()
        matrix_path = self._peer / "connection_matrices" / matrix
        taken = timed([str(self._peer / "htsim_uec"), *words, str(matrix_path)], self.folder)
        return max(map(float, re.findall(r"finished at ([\d.]+)", taken.output))), taken

    def ours(self, matrix: str, topo: str, flags: str) -> tuple[float, Timed]:
        traffic = self._peer / "connection_matrices" / matrix
        words = f"run --engine packet --tcp nscc --mtu 4136 --topo {topo} --traffic {traffic}"
        summary, taken = timed_flowloom(f"{words} --optimum off {flags}", self.folder)
        (result,) = summary["results"]
        assert result["flows_finished"] == result["flows"]
        return 1e6 * result["last_finish_s"], taken


@contextmanager
def _pair() -> Iterator[_Pair]:
    with tempfile.TemporaryDirectory() as folder:
        yield _Pair(Path(os.environ["UET_HTSIM"]), folder)


def _is_skipped() -> bool:
    if "UET_HTSIM" not in os.environ:
        print("Skipped: UET_HTSIM is not set")
    return "UET_HTSIM" not in os.environ


def _with_short_queues(folder: str) -> str:
    """The k=16 fat-tree as a file, in which the slow links' queues are a quarter as long."""
    fabric = load_fabric("fattree:k=16")
    links = (
        f'{{a = "{one.a}", b = "{one.b}"'
        + (f", queue = {_SLOW_QUEUE}}}" if f"{one.b}-{one.a}" in _SLOW_CORES else "}")
        for one in fabric.links
    )
    hosts, switches = json.dumps(list(fabric.host_index)), json.dumps(fabric.switches)
    text = f'rate = "100Gbps"\nhosts = {hosts}\nswitches = {switches}\nlinks = [{", ".join(links)}]'
    Path(folder, "short.toml").write_text(text)
    return "short.toml"


def _line(name: str, theirs: Sequence[float], ours: Sequence[float]) -> None:
    def shown(values: Sequence[float]) -> str:
        spread = f" ({min(values):,.1f} to {max(values):,.1f})" * (len(values) > 1)
        return f"{statistics.fmean(values):,.1f}{spread}"

    gap = statistics.fmean(ours) / statistics.fmean(theirs) - 1
    row(name, shown(theirs), shown(ours), f"{gap:+.1%}")


def uet_agreement(switches: Sequence[str]) -> None:
    """Last finishes, in microseconds."""
    if _is_skipped():
        return
    header("Run", "uet-htsim", "Ours", "Gap")
    with _pair() as pair:
        for name, matrix, k in (
            ("A lone flow", "one.cm", 4),
            ("Incast, 15 to 1", "incast.cm", 4),
            ("Incast, 127 to 1", "incast_128.cm", 8),
        ):
            theirs = pair.theirs(matrix, "-load_balancing_algo reps")[0]
            _line(name, [theirs], [pair.ours(matrix, f"fattree:k={k}", "-s reps:entropies=64")[0]])
        seeds = (_OWN_SEED, *_OTHER_SEEDS)
        _line(
            "Permutation, ECMP, five seeds",
            [pair.theirs(_PERMUTATION, "-paths 1", seed)[0] for seed in seeds],
            [pair.ours(_PERMUTATION, "fattree:k=16", f"-s ecmp --seed {n}")[0] for n in seeds],
        )
        one_way = " ".join(f"--fail {link}@0s:25%,oneway" for link in _SLOW_CORES)
        short = _with_short_queues(pair.folder)
        for name, theirs_name in _BALANCERS.items():
            flags, ours = (
                f"-paths 128 -load_balancing_algo {theirs_name}",
                f"-s {name}:entropies=128",
            )
            even = pair.ours(_PERMUTATION, "fattree:k=16", ours)[0]
            _line(f"Permutation, {name}", [pair.theirs(_PERMUTATION, flags)[0]], [even])
            slow = [pair.theirs(_PERMUTATION, f"{flags} -failed 8")[0]]
            for label, topo in (("slow links", "fattree:k=16"), ("and short queues", short)):
                _line(f"... {label}", slow, [pair.ours(_PERMUTATION, topo, f"{ours} {one_way}")[0]])


def uet_speed(switches: Sequence[str]) -> None:
    """REPS on a permutation of 2 MB flows: whole processes, on one core."""
    if _is_skipped():
        return
    header("Hosts", "Simulator", "Last finish", "Time", "Ratio", "Memory")
    with _pair() as pair:
        ours = "-s reps:entropies=128"
        pair.ours(_PERMUTATION, "fattree:k=16", ours)  # compiles
        for k, matrix in ((16, _PERMUTATION), (32, "perm_8192n_8192c_2MB.cm")):
            runs = {
                "uet-htsim": pair.theirs(matrix, "-paths 128 -load_balancing_algo reps"),
                "Ours": pair.ours(matrix, f"fattree:k={k}", ours),
            }
            for name, (finish, taken) in runs.items():
                ratio = f"{runs['uet-htsim'][1].seconds / taken.seconds:.1f}×"
                cost = f"{taken.seconds:.1f} s", ratio, format_size(taken.peak_bytes)
                row(f"{k**3 // 4:,}", name, f"{finish:.1f} µs", *cost)
