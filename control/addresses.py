"""The addresses that real hosts and switches have, beside the hosts' IPv4 ones."""

import functools
import itertools
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address

from flowloom.topo.fabric import Fabric

# Every switch has these two, towards its own hosts.
GATEWAY, GATEWAY6 = int(IPv4Address("169.254.0.1")), int(IPv6Address("fe80::1"))
# Unless the topology gives it another, a node's IPv6 address is its IPv4 address after this.
EMBEDDING_PREFIX = (int(IPv6Address("fd00::")), 96)
_FIRST_SWITCH = int(IPv4Address("198.18.0.1"))  # RFC 2544 keeps the range for network devices


@functools.lru_cache(maxsize=4)
def _switch_addresses(fabric: Fabric) -> Mapping[str, int]:
    taken = {*fabric.host_by_address, *fabric.switch_ips.values(), *fabric.gateways.values()}
    free = itertools.filterfalse(taken.__contains__, itertools.count(_FIRST_SWITCH))
    return {**dict(zip(fabric.switches, free, strict=False)), **fabric.switch_ips}


def switch_ipv4(fabric: Fabric, name: str) -> int:
    return _switch_addresses(fabric)[name]


def switch_ipv6(fabric: Fabric, name: str) -> int:
    return fabric.ipv6.get(name, EMBEDDING_PREFIX[0] | switch_ipv4(fabric, name))


def host_ipv6(fabric: Fabric, name: str) -> int:
    return fabric.ipv6.get(name, EMBEDDING_PREFIX[0] | fabric.host_by_name[name].address)


def own_ipv4(fabric: Fabric, switch: str) -> set[int]:
    """All at which a switch answers."""
    gateways = (fabric.gateways.get(host.name, GATEWAY) for host in fabric.racks.get(switch, ()))
    return {switch_ipv4(fabric, switch), GATEWAY, *gateways}


def own_ipv6(fabric: Fabric, switch: str) -> set[int]:
    embedded = (EMBEDDING_PREFIX[0] | address for address in own_ipv4(fabric, switch))
    return {switch_ipv6(fabric, switch), GATEWAY6, *embedded}
