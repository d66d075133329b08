"""A capture as traffic: each five-tuple with payload becomes a flow, as large and as late."""

import itertools
from dataclasses import dataclass
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import IP_PROTOCOL, Flow
from flowloom.traffic.patterns import refuse_if_huge
from flowloom.traffic.readers.capture import Capture, totals_by_flow
from flowloom.traffic.readers.records import Record
from flowloom.traffic.readers.sequence_space import Stretch, stretches


@dataclass(slots=True)
class _Seen:
    src: int
    dst: int
    protocol: int
    first: float
    stretch: Stretch
    last: float = 0.0
    size: float = 0.0

    @property
    def is_tcp(self) -> bool:
        return self.protocol == IP_PROTOCOL["tcp"]


def _seen(path: Path) -> list[_Seen]:
    seen: dict[int, _Seen] = {}
    for chunk in Capture(path).chunks():
        records = chunk[chunk["payload_bytes"] > 0]
        if not len(records):
            continue
        firsts, _, sizes = totals_by_flow(records, "payload_bytes")
        lasts = totals_by_flow(records[::-1])[0]["time"]
        heads = firsts[["flow", "src", "dst", "protocol", "time"]].tolist()
        columns = heads, lasts.tolist(), sizes.tolist(), stretches(records)
        for (key, src, dst, protocol, time), last, size, stretch in zip(*columns, strict=True):
            if flow := seen.get(key):
                flow.stretch.extend(stretch)
            else:
                flow = seen[key] = _Seen(src, dst, protocol, time, stretch)
            flow.last, flow.size = last, flow.size + size
        refuse_if_huge(len(seen))
    if not seen:
        raise BadInputError(f"{path} has no IP packet with a payload; give another capture")
    return sorted(seen.values(), key=lambda flow: flow.first)


def _count_bytes_once(seen: list[_Seen], path: Path) -> None:
    carried = sum(flow.size for flow in seen)
    for flow in seen:
        flow.size = flow.stretch.distinct(flow.size) if flow.is_tcp else flow.size
    if resent := round(carried - sum(flow.size for flow in seen)):
        assume(f"{path}: {resent:,} bytes that TCP sent again are counted once")


def read(path: Path, fabric: Fabric) -> list[Flow]:
    seen, hosts, flows = _seen(path), list(fabric.host_by_name), []
    _count_bytes_once(seen, path)
    if others := sum(flow.protocol not in IP_PROTOCOL.values() for flow in seen):
        assume(f"{path}: {others:,} flows are neither TCP nor UDP, and run as UDP")
    # One host of each rack first, so that a few addresses do not share a switch.
    layers = itertools.zip_longest(*fabric.leaves.values())
    strangers = itertools.cycle([host.name for layer in layers for host in layer if host])
    names = {address: host.name for address, host in fabric.host_by_address.items()}
    for flow in seen:
        for address in (flow.src, flow.dst):
            if address not in names:
                names[address] = next(strangers)
        src, dst = names[flow.src], names[flow.dst]
        if src == dst:
            assume(f"{path}: a flow whose two ends fall on one host is sent to another")
            dst = hosts[(fabric.host_index[src] + len(hosts) // 2) % len(hosts)]
        times = flow.first - seen[0].first, flow.last - flow.first
        flows.append(Record(src, dst, flow.size, *times, flow.is_tcp).flow(fabric))
    if len(names) > len(hosts):
        assume(f"{path}: its {len(names) - len(hosts):,} addresses are dealt out over the hosts")
    return flows
