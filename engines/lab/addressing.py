"""A lab host's addresses and routes, and how it finds its gateway."""

import asyncio
import contextlib
import time
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from flowloom.base.errors import FlowloomError
from flowloom.control import addresses
from flowloom.engines.lab.isolation import network_of
from flowloom.engines.lab.link_state import interface
from flowloom.engines.lab.nodes import run_batch
from flowloom.topo.fabric import Fabric, Host
from flowloom.topo.mininet_topo import format_mac

LEAST_IPV6_MTU = 1280
_RESOLVING_SECONDS = 20
_A_DAY_MS = 86_400_000
_ATF_COM = 0x2  # in /proc/net/arp, of an entry that has its address


def set_sysctl(name: str, value: int) -> None:
    Path("/proc/sys/net", name).write_text(str(value))


def turn_ipv6_off(name: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        set_sysctl(f"ipv6/conf/{name}/disable_ipv6", 1)


def can_have_ipv6(fabric: Fabric) -> bool:
    return fabric.mtu >= LEAST_IPV6_MTU and Path("/proc/sys/net/ipv6").exists()


def address_of(fabric: Fabric, node: str, version: int = 4) -> str:
    if node in fabric.ports:
        find = addresses.switch_ipv4 if version == 4 else addresses.switch_ipv6
        number = find(fabric, node)
    else:
        host = fabric.host_by_name[node]
        number = host.address if version == 4 else addresses.host_ipv6(fabric, node)
    return str(IPv4Address(number) if version == 4 else IPv6Address(number))


def hosts_file(fabric: Fabric) -> str:
    """Lines for /etc/hosts."""
    named = fabric.labels.items()
    return "".join(f"{address_of(fabric, n, v)} {label}\n" for n, label in named for v in (4, 6))


def _gateway(fabric: Fabric, host: Host) -> IPv4Address:
    return IPv4Address(fabric.gateways.get(host.name, addresses.GATEWAY))


def give_addresses(
    fabric: Fabric, host: Host, congestion_control: str, is_interactive: bool
) -> None:
    """In the host's network. An experiment's hosts send nothing of their own accord."""
    name, tcp = interface(fabric, host.name, 0), f"congctl {congestion_control}"
    commands = [
        "link set lo up",
        f"address add {address_of(fabric, host.name)}/32 dev {name}",
        f"link set dev {name} gso_max_segs 1 up",
        f"route add default via {_gateway(fabric, host)} dev {name} onlink {tcp}",
    ]
    if is_interactive:
        set_sysctl(f"ipv4/conf/{name}/arp_notify", 1)  # it tells of a new MAC address
        set_sysctl("ipv4/icmp_ratelimit", 0)  # or traceroute would miss answers
    else:
        set_sysctl(f"ipv4/neigh/{name}/base_reachable_time_ms", _A_DAY_MS)
    if is_interactive and can_have_ipv6(fabric):
        for setting in ("accept_dad", "accept_ra", "router_solicitations", "disable_ipv6"):
            set_sysctl(f"ipv6/conf/{name}/{setting}", 0)
        set_sysctl("ipv6/icmp/ratelimit", 0)
        commands += [
            f"address add {address_of(fabric, host.name, 6)}/128 dev {name}",
            f"route add ::/0 via {IPv6Address(addresses.GATEWAY6)} dev {name} {tcp}",
        ]
    else:
        turn_ipv6_off(name)
    run_batch("ip", commands)


class Neighbours:
    """Each host's entry for its gateway."""

    def __init__(self, fabric: Fabric, host_pids: Mapping[str, int]) -> None:
        self._fabric, self._pids, self._are_static = fabric, host_pids, False

    def _run(self, host: Host, verb: str, rest: str = "") -> None:
        entry = f"{_gateway(self._fabric, host)} dev {interface(self._fabric, host.name, 0)}"
        with network_of(self._pids[host.name]):
            run_batch("ip", [f"neighbour {verb} {entry} {rest}"])

    def make_static(self, are_static: bool) -> None:
        """For a P4 program that does not pass ARP to the controller."""
        for host in self._fabric.hosts if are_static != self._are_static else ():
            mac = format_mac(self._fabric.mac(host.switch, host.port))
            if are_static:
                self._run(host, "replace", f"lladdr {mac} nud permanent")
            else:
                self._run(host, "delete")
        self._are_static = are_static

    def _has_gateway(self, host: Host) -> bool:
        rows = Path(f"/proc/{self._pids[host.name]}/net/arp").read_text().splitlines()[1:]
        return any(int(row.split()[2], 16) & _ATF_COM for row in rows)

    async def resolve(self) -> None:
        """Makes each host ask now, so that no flow's time includes it. A controller must answer."""
        deadline, asked_at = time.monotonic() + _RESOLVING_SECONDS, 0.0
        while waiting := [host for host in self._fabric.hosts if not self._has_gateway(host)]:
            if time.monotonic() > deadline:
                raise FlowloomError(
                    f"{waiting[0].name} gets no answer to its ARP; check that the P4 program "
                    "still sends it to the controller"
                )
            if time.monotonic() > asked_at + 1:
                for host in waiting:
                    self._run(host, "replace", "use")
                    await asyncio.sleep(0)
                asked_at = time.monotonic()
            await asyncio.sleep(0.02)
