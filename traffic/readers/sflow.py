"""sFlow's packet samples as flows. A sample stands for as many packets as the sampling rate.

Each switch on a path samples for itself, so a flow over three is three times as likely to be seen.
To keep one switch's samples of each flow would still count small flows too often. A sample's weight
is instead divided by the number of hops that sample between its two subnets, which the TTLs tell.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.traffic.readers.export_rows import (
    Addresses,
    FiveTuple,
    Layout,
    amount,
    five_tuple,
    moment,
    rows_of,
)
from flowloom.traffic.readers.records import Record, subnet_of

_FIRST_TTLS = (32, 64, 128, 255)
_NO_ADDRESS = ("-", "0.0.0.0")


@dataclass(slots=True)
class _Sampled:
    first: float
    last: float
    size: float = 0.0
    agents: set[str] = field(default_factory=set)


def _hop(ttl: float) -> float:
    return next((first for first in _FIRST_TTLS if first >= ttl), ttl) - ttl


def _subnets(key: FiveTuple) -> tuple[str, str]:
    return subnet_of(key.src), subnet_of(key.dst)


def read(text: str, path: Path, layout: Layout) -> list[Record]:
    """Without times, a sample's line stands in for its time."""
    flows, addresses, not_ip = dict[FiveTuple, _Sampled](), Addresses(), 0
    hops = defaultdict[tuple[str, str], set[float]](set)
    for number, row in rows_of(text, path, layout):
        if row.get("dst", "-") in _NO_ADDRESS:
            not_ip += 1
            continue
        try:
            key, size = five_tuple(row, addresses), amount(row, "bytes")
            time = moment(row, "start") if "start" in layout.places else number
            if (rate := amount(row, "sampling")) < 1:
                raise ValueError("its sampling rate is 0; remove the row, or export it again")
            hops[_subnets(key)].add(_hop(amount(row, "ttl", 0.0)))
        except ValueError as error:
            raise BadInputError(f"{path}:{number}: {error}") from None
        flow = flows.setdefault(key, _Sampled(time, time))
        flow.first, flow.last = min(flow.first, time), max(flow.last, time)
        flow.size += size * rate
        flow.agents.add(row.get("exporter", ""))
    if not_ip:
        assume(f"{path}: {not_ip:,} samples are not of IP, and are left out")
    records = []
    for key, flow in flows.items():
        if (witnesses := len(hops[_subnets(key)])) > 1:
            assume(f"{path}: several hops sampled the same traffic, which is counted once")
        elif (witnesses := len(flow.agents)) > 1:
            assume(
                f"{path}: a flow that several switches sampled is counted once, but without TTLs "
                "that differ, flows of few samples may be counted too often"
            )
        size, seconds = flow.size / witnesses, flow.last - flow.first
        records.append(Record(key.src, key.dst, size, flow.first, seconds, key.protocol == "tcp"))
    return [record for record in records if record.size]
