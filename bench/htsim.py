"""The packet engine beside htsim's TCP, and on one core against two."""

import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet as pq

from bench.harness import Timed, header, row, timed, timed_flowloom
from flowloom.base.errors import FlowloomError
from flowloom.base.units import format_size
from flowloom.engines.packet.engine import PacketNetwork
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario

_HTSIM_PACKET, PAYLOAD, _OUR_FRAME = 1500, 1448, 1514
SECONDS, _ALL_LINKS = 0.2, 1024 * 1e9
RUN = (
    "run --engine packet --topo fattree:k=16 --queue 100 --delay 1us --warmup 0 --optimum off "
    "--controller real --duration"
)
_RENO = "reno:min_rto=200ms"
DIRECT = f"{_RENO},reverse=direct"
_SECONDS_TO_COMPILE = 0.06  # past LocalFlow's first step
_ROWS = [
    ("ecmp", "htsim:recovery=steady,min_rto=250ms", "Direct, from hosts like htsim's"),
    *(
        (scheduler, tcp, acks)
        for scheduler in ("ecmp", "scatter", "localflow")
        for tcp, acks in ((DIRECT, "Direct"), (_RENO, "Through the fabric"))
    ),
]


def _htsim_deliveries(sim: Path, folder: str) -> dict[tuple[str, str], int]:
    """Bytes by sender and receiver, at the last sample."""
    log = Path(folder, "logout.dat")
    names = re.findall(rb"mtcp_sink_(\d+)_0_(\d+)\(0\)=(\d+)", log.read_bytes())
    text = subprocess.check_output([sim / "parse_output", log, "-ascii"], text=True)
    acknowledged = dict(re.findall(r"Type TCP_SINK ID (\d+) .*CAck (\d+)", text))
    return {(src.decode(), dst.decode()): int(acknowledged[n.decode()]) for src, dst, n in names}


def _compile(flags: str, folder: str) -> None:
    """The program is specialised to what its packets do, so it takes the same scenario."""
    timed_flowloom(f"{RUN} {_SECONDS_TO_COMPILE} {flags}", folder)


def htsim(switches: Sequence[str]) -> None:
    """HTSIM names htsim's sim/ folder, built with the settings that docs/results.md gives."""
    if "HTSIM" not in os.environ:
        print("Skipped: HTSIM is not set")
        return
    sim = Path(os.environ["HTSIM"])
    header("Run", "ACKs", "Of line rate", "Packets delivered", "Time", "Ratio", "Memory")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-nodes", "1024", "-conns", "1024", "UNCOUPLED"]
        theirs = timed([str(sim / "datacenter" / "htsim_tcp"), *flags], folder)
        delivered = _htsim_deliveries(sim, folder)
        their_packets = sum(delivered.values()) / _HTSIM_PACKET

        def show(name: str, acks: str, packets: float, frame: int, taken: Timed) -> None:
            share = 8 * packets * frame / (_ALL_LINKS * SECONDS)
            ratio = packets / taken.seconds / (their_packets / theirs.seconds)
            cost = f"{taken.seconds:.1f} s", f"{ratio:.1f}×", format_size(taken.peak_bytes)
            row(name, acks, f"{share:.3f}", f"{packets:,.0f}", *cost)

        show("htsim", "Direct", their_packets, _HTSIM_PACKET, theirs)
        rows = "".join(f"{src},{dst},inf,0\n" for src, dst in delivered)
        Path(folder, "pairs.csv").write_text(f"src,dst,bytes,start\n{rows}")
        for scheduler, tcp, acks in _ROWS:
            ours = f"--traffic pairs.csv -s {scheduler} --tcp {tcp}"
            _compile(ours, folder)
            summary, taken = timed_flowloom(f"{RUN} {SECONDS} {ours}", folder)
            packets = summary["results"][0]["goodput_bps"] * SECONDS / 8 / PAYLOAD
            show(f"`{scheduler}`", acks, packets, _OUR_FRAME, taken)


def threads(switches: Sequence[str]) -> None:
    """One run of the same size, with a permutation."""
    header("Scheduler", "One core", "Two cores", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for scheduler in ("scatter", "localflow"):
            _compile(f"-s {scheduler}", folder)
            seconds, flows = [], []
            for cores in (1, 2):
                out = Path(folder, f"{scheduler}-{cores}")
                words = f"{RUN} {SECONDS} -s {scheduler} --threads {cores} --out {out}"
                seconds.append(timed_flowloom(words, folder, cores)[1].seconds)
                flows.append(pq.read_table(out / "flows.parquet"))
            if not flows[0].equals(flows[1]):
                raise FlowloomError(f"{scheduler} gave other flows on two cores than on one")
            times = (f"{one:.1f} s" for one in seconds)
            row(f"`{scheduler}`", *times, f"{seconds[0] / seconds[1]:.2f}×")


def shards(switches: Sequence[str]) -> None:
    """What more cores could gain, if each window lasted as long as its busiest shard's events."""
    header("Shards", "Events over the busiest shard's")
    close, counts = PacketNetwork.close, []

    def count_and_close(network: PacketNetwork) -> None:
        counts.append(network.work_done())
        close(network)

    settings = {"engine": "packet", "topo": "fattree:k=16", "queue": 100, "delay": "1us"}
    settings |= {"schedulers": "scatter", "optimum": "off", "duration": 0.02}
    for count in (2, 4, 8, 16):
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.object(PacketNetwork, "close", count_and_close),
        ):
            run_scenario(load_scenario(None, settings), Path(folder), report=False, threads=count)
        events, in_a_row = counts[-1]
        row(count, f"{events / in_a_row:.1f}×")
