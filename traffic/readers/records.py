"""Flows that were seen between addresses, and their place on a fabric."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.topo.fabric import Fabric, Host
from flowloom.traffic.flow import Flow

_SLOWEST_UDP = 1e3


class Record(NamedTuple):
    src: str  # an address, or once it is placed a host's name
    dst: str
    size: float  # bytes
    start: float
    seconds: float
    is_tcp: bool

    def flow(self, fabric: Fabric) -> Flow:
        """Anything but TCP runs as UDP, at its mean rate."""
        made = Flow(self.src, self.dst, max(round(self.size), 1), self.start)
        if self.is_tcp:
            return made
        mean = 8 * self.size / made.efficiency / max(self.seconds, 1e-9)
        rate = min(max(mean, _SLOWEST_UDP), fabric.access_rate(self.src))
        return made._replace(transport="udp", rate=rate)


def subnet_of(address: str) -> str:
    """Its /24, which a rack mostly has to itself; or near enough its IPv6 /64."""
    return address.rpartition(":" if ":" in address else ".")[0]


def _known(addresses: Iterable[str], fabric: Fabric) -> dict[str, str]:
    """Hosts' own addresses, and others in a /24 that only one rack uses."""
    users: dict[int, dict[str, None]] = {}
    for leaf, hosts in fabric.leaves.items():
        for host in hosts:
            users.setdefault(host.address & ~0xFF, {})[leaf] = None
    racks = {
        subnet: itertools.cycle(fabric.leaves[leaf])
        for subnet, (leaf, *others) in users.items()
        if not others
    }
    names = {}
    for address in addresses:
        with suppress(ValueError, KeyError):
            number = int(IPv4Address(address))
            names[address] = (
                fabric.host_by_address.get(number) or next(racks[number & ~0xFF])
            ).name
    return names


def _dealt_out(addresses: Sequence[str], fabric: Fabric) -> Mapping[str, str]:
    """Each subnet to a rack. Where subnets are too few to use every rack, each address."""
    racks = itertools.cycle([itertools.cycle(hosts) for hosts in fabric.leaves.values()])
    rack_of = defaultdict[str, Iterator[Host]](lambda: next(racks))
    by_subnet = len(set(map(subnet_of, addresses))) >= len(fabric.leaves)
    return {one: next(rack_of[subnet_of(one) if by_subnet else one]).name for one in addresses}


def placed(records: Sequence[Record], fabric: Fabric, path: Path) -> list[Record]:
    """Between the fabric's hosts. A fabric that has some of the addresses is the one that was
    measured, and the others lie outside it."""
    addresses = list(dict.fromkeys(end for one in records for end in one[:2]))
    names = _known(addresses, fabric)
    strangers = [one for one in addresses if one not in names]
    if strangers and not (fabric.is_from_file and any(names.keys() >= {*r[:2]} for r in records)):
        assume(
            f"{path}: {len(strangers):,} of its {len(addresses):,} addresses are not the fabric's, "
            "and are dealt out over the racks; give each host its ip in the topology"
        )
        names |= _dealt_out(strangers, fabric)
    kept, left_out = [], defaultdict[str, list[float]](list)
    for one in records:
        src, dst = names.get(one.src), names.get(one.dst)
        if src is None or dst is None:
            left_out["have an end outside the fabric"].append(one.size)
        elif src == dst:
            left_out["have both ends on one host"].append(one.size)
        else:
            kept.append(one._replace(src=src, dst=dst))
    for reason, sizes in left_out.items():
        share = sum(sizes) / sum(one.size for one in records)
        assume(
            f"{path}: {len(sizes):,} flows, with {share:.1%} of the bytes, {reason}, "
            "and are left out"
        )
    if not kept:
        raise BadInputError(f"{path} has no flow between two of the fabric's hosts; check --topo")
    return kept
