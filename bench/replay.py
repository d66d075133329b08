"""`flowloom replay` against scapy's raw reader, on a synthetic capture."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench.harness import header, row, timed, timed_flowloom
from flowloom.base.units import format_size

_PACKETS, _CHUNK, _PER_SECOND, _FLOWS = 10_000_000, 500_000, 100_000, 300
_FILE_HEADER = bytes.fromhex("d4c3b2a1 02000400 00000000 00000000 36000000 01000000")
_FRAME = bytes.fromhex("0800 450005dc 00000000 40060000 0a000001 0a000100").rjust(34, b"\0")
_SCAPY = "from scapy.utils import RawPcapReader as R; print(sum(1 for _ in R('big.pcap')))"


def _write(path: Path) -> None:
    """A full 1 Gbps link, cut to the headers. Flows are of Zipf size, and change each second."""
    rng = np.random.default_rng(1)
    with path.open("wb") as file:
        file.write(_FILE_HEADER)
        for first in range(0, _PACKETS, _CHUNK):
            seconds, rest = np.divmod(np.arange(first, first + _CHUNK), _PER_SECOND)
            rank, records = rng.zipf(1.2, _CHUNK) % _FLOWS, np.zeros((_CHUNK, 70), np.uint8)
            heads = np.stack([seconds, rest * 10, 0 * rest + 54, 0 * rest + 1514], 1).astype("<u4")
            records[:, :16], records[:, 16:50] = heads.view(np.uint8), list(_FRAME)
            records[:, 49], records[:, 50], records[:, 51] = rank % 50, rank // 50, seconds
            records[:, 62] = 0x50
            file.write(records.tobytes())


def replay(switches: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder, "big.pcap"))
        found, ours = timed_flowloom("replay big.pcap", folder)
        peer = timed([sys.executable, "-c", _SCAPY], folder)
    header("Reader", "Packets a second", "Ratio", "Memory")
    for name, taken in (
        (f"replay ({found['flows']:,} flows)", ours),
        ("scapy, counting only", peer),
    ):
        speed, ratio = found["packets"] / taken.seconds, peer.seconds / taken.seconds
        row(name, f"{speed:,.0f}", f"{ratio:.1f}×", format_size(taken.peak_bytes))
