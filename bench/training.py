"""Training jobs: beside ATLAHS's htsim on the same GOAL files, at scale, and merged or not.

SPCL_HTSIM names the `htsim/sim/datacenter` folder of a built spcl/HTSIM, and TRAINING_FILES
a folder with incast_1024_8.bin, storage_financial_10.goal and simai_moe_9216gpu.txt.

The predictions:

- The peer ends a receive only when its sender has the last ACK. With receive=ack, our times are
  within 5% of its own on every file. By default they are shorter wherever small messages wait for
  each other: by over 5% on the ring and on the storage trace.
  The first of these failed on the storage trace, so a row was added that moves its computation off
  the cpu of its sends and receives.
- Merged rings are within 5% of unmerged ones. Merged layers under ECMP take longer than unmerged
  ones, by under 10% of an iteration, since groups that collide cannot drift apart within a round.
"""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.goal_files import as_binary, pipelines, ring_allreduce
from bench.harness import Timed, header, row, run_once, timed, timed_flowloom
from flowloom.base.notes import collected_notes
from flowloom.base.units import format_size, format_time
from flowloom.study.measuring.comparisons import paired_change
from flowloom.traffic.readers.goal import read_goal_text

_TOPOLOGY = "topologies/fat_tree_1024_1os.topo"
_SEEDS = range(1, 6)
_SPEED_CASE = "Pipelines and all-reduce, 128 ranks"
_PIPELINED = "training:params=175B,tp=8,pp=8,dp=16"
_MOE = "training:params=8B,layers=16,tp=2,ep=8,microbatches=2"
_MERGED = {
    "A ring of 128, 2 MB": ("fattree:k=8", "allreduce:placement=random,compute=1ms"),
    "A ring of 128, 32 MB": ("fattree:k=8", "allreduce:bytes=32MB,placement=random,compute=1ms"),
    "A ring of 128, 1 GB": ("fattree:k=8", "allreduce:bytes=1GB,placement=random,compute=1ms"),
    "Two rings on rails, 256 MB": (
        "rails:segment=4",
        "allreduce:bytes=256MB,jobs=2,placement=random",
    ),
    "Experts on rails, 64 GPUs": ("rails:servers=8", _MOE),
    "Tensor groups in the network, 32 GPUs": (
        "leafspine:leaves=8,spines=4",
        "training:params=1B,tp=8,pp=2",
    ),
}


def _folder(variable: str) -> Path | None:
    if variable not in os.environ:
        print(f"Skipped in part or whole: {variable} is not set")
    return Path(os.environ[variable]) if variable in os.environ else None


def _goal_files(folder: Path) -> Iterator[tuple[str, Path]]:
    texts = {
        "Ring all-reduce of 32 ranks, 8 MB": ring_allreduce(32, 8_000_000),
        _SPEED_CASE: pipelines(8, 16, 8, 4_000_000, 64_000_000),
    }
    if shared := _folder("TRAINING_FILES"):
        yield "Incast, 8 to 1", shared / "incast_1024_8.bin"
        storage = texts["Storage, 77 ranks"] = (shared / "storage_financial_10.goal").read_text()
        texts["The same, computing on another cpu"] = re.sub(r"calc \d+", r"\g<0> cpu 1", storage)
    for number, (name, text) in enumerate(texts.items()):
        (source := folder / f"{number}.goal").write_text(text)
        (binary := source.with_suffix(".bin")).write_bytes(as_binary(read_goal_text(source)))
        yield name, binary


def _theirs(peer: Path, file: Path, folder: str) -> tuple[float, Timed]:
    words = "-sender_cc_only -nodes 1024 -end 10000000 -linkspeed 200000 -paths 128"
    command = [str(peer / "htsim_uec"), *words.split(), "-load_balancing_algo", "reps"]
    taken = timed([*command, "-topo", str(peer / _TOPOLOGY), "-goal", str(file)], folder)
    (nanoseconds,) = re.findall(r"Maximum finishing time at host \d+: (\d+)", taken.output)
    return int(nanoseconds) * 1e-9, taken


def _ours(peer: Path, traffic: str, folder: str) -> tuple[float, Timed]:
    words = f"run --engine packet --tcp nscc --mtu 4136 --topo {peer / _TOPOLOGY} --optimum off"
    summary, taken = timed_flowloom(f"{words} -s reps:entropies=128 --traffic {traffic}", folder)
    return summary["results"][0]["collective_s"], taken


def goal_agreement(switches: Sequence[str]) -> None:
    """REPS and NSCC on 1,024 hosts at 200 Gbps."""
    if (peer := _folder("SPCL_HTSIM")) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        files = list(_goal_files(Path(folder)))
        header("GOAL file", "Its htsim", "Ours", "Gap", "With `receive=ack`", "Gap")
        for name, file in files:
            theirs = _theirs(peer, file, folder)[0]
            ours = (_ours(peer, f"{file}:receive={end}", folder)[0] for end in ("arrival", "ack"))
            cells = (
                cell for one in ours for cell in (format_time(one), f"{one / theirs - 1:+.1%}")
            )
            row(name, format_time(theirs), *cells)


def goal_speed(switches: Sequence[str]) -> None:
    """Whole processes, on one core."""
    if (peer := _folder("SPCL_HTSIM")) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        files = dict(_goal_files(Path(folder)))
        _ours(peer, str(next(iter(files.values()))), folder)  # compiles
        theirs, ours = (
            _theirs(peer, files[_SPEED_CASE], folder)[1],
            _ours(peer, str(files[_SPEED_CASE]), folder)[1],
        )
    header("Simulator", "Time", "Ratio", "Memory")
    for name, taken in (("Its htsim", theirs), ("Ours", ours)):
        row(
            name,
            f"{taken.seconds:.1f} s",
            f"{theirs.seconds / taken.seconds:.1f}×",
            format_size(taken.peak_bytes),
        )


def large_jobs(switches: Sequence[str]) -> None:
    """One iteration at flow level, as a whole process on one core."""
    cases = {
        "1,024 GPUs, ECMP and LocalFlow": f"rails:servers=128 --traffic {_PIPELINED}",
        "A ring of 16,384, ECMP": "rails:servers=2048 --traffic allreduce:bytes=1GB -s ecmp",
    }
    if shared := _folder("TRAINING_FILES"):
        workload = shared / "simai_moe_9216gpu.txt"
        cases["SimAI's 9,216 GPUs, ECMP"] = f"rails:servers=1152 --traffic {workload} -s ecmp"
    header("Job", "Flows", "Iteration", "Its bound", "Time", "Memory")
    for name, words in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            summary, taken = timed_flowloom(f"run --engine flow --topo {words}", folder)
        result = summary["results"][0]
        times = map(format_time, (result["iteration_s"], result["iteration_bound_s"]))
        row(
            name,
            f"{result['flows']:,}",
            *times,
            f"{taken.seconds:.0f} s",
            format_size(taken.peak_bytes),
        )


def merging(switches: Sequence[str]) -> None:
    """Merged against unmerged under ECMP at 400 Gbps, paired over five seeds."""
    header("Job", "Iteration", "95% interval", "Exposed communication", "95% interval")
    for name, (topo, traffic) in _MERGED.items():
        settings = {"topo": topo, "engine": "flow", "schedulers": "ecmp", "rate": "400Gbps"}
        with collected_notes():
            merged, listed = (
                run_once(
                    None,
                    traffic=f"{traffic},merge={merge}",
                    seeds=len(_SEEDS),
                    optimum="off",
                    **settings,
                ).summary["runs"]
                for merge in ("true", "false")
            )
        cells = []
        for key in ("iteration_s", "exposed_s"):
            pairs = [
                (one["results"][0][key], other["results"][0][key])
                for one, other in zip(merged, listed, strict=True)
            ]
            change, low, high = paired_change(pairs)
            cells += [f"{change:+.1%}", f"{low:+.1%} to {high:+.1%}"]
        row(name, *cells)
