"""A link's packets as a capture that Wireshark opens."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowloom.engines.tracing import NONE, Kind, Trace

# Times in nanoseconds, version 2.4, Ethernet.
_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 262144, 1)
# Simulated TCP headers have room for options, and do not hold them.
_TCP_OPTIONS = b"\x01" * 12
# Nor does a RoCE answer hold its extended header: an ACK without credits, or a sequence error.
_AETH = {Kind.ACK: b"\x1f\0\0\0", Kind.NACK: b"\x60\0\0\0"}


def _as_tcp_counts(headers: bytes, record: Any) -> bytes:
    """A real SYN takes up a sequence number, and a simulated one does not."""
    if record["kind"] not in (Kind.SYN, Kind.SYN_ACK):
        return headers
    sequence = (int.from_bytes(headers[-16:-12], "big") - 1) % 2**32
    return headers[:-16] + sequence.to_bytes(4, "big") + headers[-12:]


def _whole(headers: bytes, record: Any, is_roce: bool) -> bytes:
    if record["flow"] == NONE or record["kind"] == Kind.DATAGRAM:
        return headers
    if is_roce:
        return headers + _AETH.get(record["kind"], b"")
    return _as_tcp_counts(headers, record) + _TCP_OPTIONS


def captures(trace: Trace, is_roce: bool = False) -> Iterator[tuple[int, bytes]]:
    """For each link that carried anything, both of its directions. Only headers are captured."""
    frames = trace.frames
    records = trace.records[frames["record"]]
    for link in np.unique(records["link"] // 2).tolist():
        own = np.flatnonzero(records["link"] // 2 == link)
        parts = [_HEADER]
        for index in own[np.argsort(records["values"][own, 0], kind="stable")]:
            record, headers = records[index], frames["headers"][index, : frames["length"][index]]
            data = _whole(headers.tobytes(), record, is_roce)[: record["bytes"]]
            time = divmod(round(1e9 * float(record["values"][0])), 10**9)
            parts += [struct.pack("<IIII", *time, len(data), record["bytes"]), data]
        yield link, b"".join(parts)
