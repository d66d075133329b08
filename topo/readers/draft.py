"""A fabric as a file gives it: checks it, and fills in the ports, addresses and rates it omits."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import unknown
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import blaming
from flowloom.base.units import format_rate
from flowloom.topo.fabric import (
    DEFAULT_MTU,
    DEFAULT_RATE,
    MAX_PORTS,
    TEN_NET,
    Endpoint,
    Fabric,
    Host,
    Link,
    Server,
    refuse_if_huge,
)
from flowloom.topo.multihoming import HOST_PORT, nic_name
from flowloom.topo.paths import Paths

_RATE_RANGE = (1e3, 1e14)
_LONGEST_DELAY = 10.0
_LONGEST_QUEUE = 10**7
_VLANS = range(1, 4095)


def _ipv4(node: str, text: object, what: str = "address") -> int:
    try:
        address = IPv4Interface(str(text).strip()).ip
    except ValueError:
        raise ValueError(f"{node} has the {what} {text!r}; write it like 10.0.1.1") from None
    if address.is_loopback or not 1 <= int(address) >> 24 < 224:
        raise ValueError(f"{node} cannot have {address}; give it a unicast {what}")
    return int(address)


def _ipv6(node: str, text: str) -> int:
    try:
        address = IPv6Interface(text.strip()).ip
    except ValueError:
        raise ValueError(f"{node} has the ipv6 {text!r}; write it like 2001:db8:1::1") from None
    if address.is_multicast or address.is_link_local or address.is_reserved:
        raise ValueError(f"{address} is not routed; give {node} a global or unique local address")
    return int(address)


def _owners(addresses: Mapping[str, int | None], kind: Callable[[int], object]) -> dict[int, str]:
    owners: dict[int, str] = {}
    for name, address in addresses.items():
        if address is not None and owners.setdefault(address, name) != name:
            raise ValueError(f"{owners[address]} and {name} both have {kind(address)}; change one")
    return owners


class QueueBytes(int):
    """A queue's size in bytes, where a plain number is packets."""


class _Wire(NamedTuple):
    a: str
    b: str
    rate: float | None
    a_port: int | None
    b_port: int | None


class Draft:
    """Its methods raise ValueError; the reader adds the place."""

    def __init__(self, path: Path, unrated: float = 1.0) -> None:
        """A link without a rate gets `unrated` times the fastest that the file gives."""
        self.path, self._unrated = path, unrated
        self.hosts: dict[str, int | None] = {}  # their addresses
        self.switches: dict[str, set[int]] = {}  # the ports that the file has numbered
        self.endpoints: dict[str, Endpoint] = {}
        self.switch_of: dict[str, str] = {}
        self.unused: dict[str, None] = {}  # what the file states in vain, in its order
        self._delays: dict[int, float] = {}
        self._queues: dict[int, int] = {}
        self._queue_bytes: dict[int, int] = {}
        self._macs: dict[str, int] = {}
        self._ipv6: dict[str, int] = {}
        self._switch_ips: dict[str, int] = {}
        self._gateways: dict[str, int] = {}
        self._vlans: dict[str, int] = {}
        self.hashes: frozenset[str] = frozenset()
        self._lags: dict[tuple[str, ...], list[int]] = defaultdict(list)
        self._wires: list[_Wire] = []
        self._cables: dict[str, list[int]] = defaultdict(list)  # by host, its wires' indices
        self._servers: list[tuple[tuple[str, ...], float, float]] = []
        self._server_of: dict[str, int] = {}
        self._degrees: dict[str, int] = defaultdict(int)

    def leave_unused(self, parts: Iterable[str]) -> None:
        self.unused.update(dict.fromkeys(parts))

    def _claim(self, name: str) -> None:
        if not (0 < len(name) <= 100 and name.isprintable()):
            raise ValueError(f"{name[:40]!r} cannot be a name; use 1 to 100 printable characters")
        if name in self.hosts or name in self.switches:
            raise ValueError(f"two nodes are named {name}; rename one")
        refuse_if_huge(len(self.switches), len(self.hosts))

    def add_switch(self, name: str) -> str:
        self._claim(name)
        self.switches[name] = set()
        return name

    def add_host(self, name: str, ip: object = None, mac: object = None) -> str:
        self._claim(name)
        self.hosts[name] = None
        self.set_addresses(name, ip, mac)
        return name

    def add_hosts_to(self, switches: Iterable[str], hosts: int, names: Iterable[str]) -> None:
        """Gives each switch that many hosts, under those of `names` that are free."""
        free = (name for name in names if name not in self.hosts and name not in self.switches)
        for switch in list(switches):
            for name in itertools.islice(free, hosts):
                self.connect(self.add_host(name), switch)

    def add_server(self, gpus: Sequence[str], rate: float, delay: float) -> None:
        """`rate` is of each GPU's link inside it, and `delay` is from one GPU to another."""
        if not gpus:
            raise ValueError("a server has no GPUs; name its hosts")
        for gpu in gpus:
            if gpu not in self.hosts:
                raise unknown("host", gpu, self.hosts)
            if gpu in self._server_of:
                raise ValueError(f"{gpu} is named twice as a GPU; put it in one server")
            self._server_of[gpu] = len(self._servers)
        if not (_RATE_RANGE[0] <= rate <= _RATE_RANGE[1] and 0 <= delay <= _LONGEST_DELAY):
            raise ValueError(
                f"the server of {gpus[0]} has {rate:g} bit/s and {delay:g} s; give 1 kbps to "
                "100 Tbps, and 0 to 10 s"
            )
        self._servers.append((tuple(gpus), rate, delay))

    def set_addresses(self, host: str, ip: object = None, mac: object = None) -> None:
        if ip is not None:
            self.hosts[host] = _ipv4(host, ip)
        if mac is not None:
            if not re.fullmatch(r"[0-9a-f][02468ace]([:-][0-9a-f]{2}){5}", str(mac), re.I):
                raise ValueError(f"{host} has the MAC {mac!r}; write it like 08:00:00:00:01:11")
            self._macs[host] = int(re.sub("[:-]", "", str(mac)), 16)

    def set_host_network(
        self, host: str, ipv6: str | None, gateway: str | None, vlan: int | None
    ) -> None:
        if ipv6 is not None:
            self._ipv6[host] = _ipv6(host, ipv6)
        if gateway is not None:
            self._gateways[host] = _ipv4(host, gateway, "gateway")
        if vlan is not None:
            if vlan not in _VLANS:
                raise ValueError(f"{host} has the VLAN {vlan}; give 1 to {_VLANS[-1]}")
            self._vlans[host] = vlan

    def set_switch_addresses(self, switch: str, ip: str | None, ipv6: str | None) -> None:
        if ip is not None:
            self._switch_ips[switch] = _ipv4(switch, ip)
        if ipv6 is not None:
            self._ipv6[switch] = _ipv6(switch, ipv6)

    def connect(
        self,
        a: str,
        b: str,
        rate: float | None = None,
        a_port: int | None = None,
        b_port: int | None = None,
        *,
        delay: float | None = None,
        queues: tuple[int | None, int | None] = (None, None),
        lag: str | None = None,
    ) -> None:
        """`queues` are the one at `a` and the one at `b`, in packets or as QueueBytes. The links
        between two switches that name one `lag` are its members."""
        for name in (a, b):
            if name not in self.hosts and name not in self.switches:
                raise unknown("node", name, [*self.hosts, *self.switches])
        if b in self.hosts:
            a, b, a_port, b_port, queues = b, a, b_port, a_port, queues[::-1]
        if a != b and b in self.hosts:
            lack = "" if self.switches else ", and the file has no switches"
            raise ValueError(
                f"a link joins {b} and {a}, which are both hosts{lack}; link each host to a switch"
            )
        if a == b:
            raise ValueError(f"a link joins {a} and {b}; link each node to another switch")
        if rate is not None and not _RATE_RANGE[0] <= rate <= _RATE_RANGE[1]:
            raise ValueError(f"the link {a}-{b} has {rate:g} bit/s; give 1 kbps to 100 Tbps")
        if a in self.hosts:
            self.switch_of.setdefault(a, b)
            self._cables[a].append(len(self._wires))
            if len(self._cables[a]) >= MAX_PORTS:
                raise ValueError(f"{a} has {MAX_PORTS} links or more; give it fewer")
            a_port = 0
        else:
            self._take_port(a, a_port)
        self._take_port(b, b_port)
        if delay is not None:
            if not 0 <= delay <= _LONGEST_DELAY:
                raise ValueError(f"the link {a}-{b} has a delay of {delay:g} s; give 0 to 10 s")
            self._delays[len(self._wires)] = delay
        for direction, queue in enumerate(queues, 2 * len(self._wires)):
            if queue is not None:
                self._set_queue(direction, queue, f"the link {a}-{b}")
        if lag is not None:
            if a in self.hosts:
                raise ValueError(f"a LAG joins two switches, and {a} is a host; leave out its lag")
            self._lags[(*sorted((a, b)), lag)].append(len(self._wires))
        self._wires.append(_Wire(a, b, rate, a_port, b_port))

    def _set_queue(self, direction: int, size: int, link: str) -> None:
        if isinstance(size, QueueBytes):
            self._queue_bytes[direction], size = int(size), max(1, size // DEFAULT_MTU)
        if not 1 <= size <= _LONGEST_QUEUE:
            raise ValueError(f"{link} queues {size:,} packets; give 1 to {_LONGEST_QUEUE:,}")
        self._queues[direction] = size

    def _take_port(self, switch: str, port: int | None) -> None:
        self._degrees[switch] += 1
        if self._degrees[switch] > MAX_PORTS:
            raise ValueError(f"{switch} has over {MAX_PORTS} links; give it fewer")
        if port is not None:
            if not 1 <= port <= MAX_PORTS:
                raise ValueError(f"{switch} has a port {port}; number them from 1 to {MAX_PORTS}")
            if port in self.switches[switch]:
                raise ValueError(f"port {port} of {switch} has two links; move one")
            self.switches[switch].add(port)

    def _default_rate(self) -> float:
        given = [wire.rate for wire in self._wires if wire.rate is not None]
        rate = self._unrated * max(given) if given else DEFAULT_RATE
        if len(given) < len(self._wires):
            assume(
                f"{self.path}: {len(self._wires) - len(given):,} links have no rate and get "
                f"{format_rate(rate)}; set it with {self.path.name}:rate=..."
            )
        return rate

    def _links(self, rate: float) -> tuple[Link, ...]:
        free = {
            switch: iter(sorted(set(range(1, MAX_PORTS + 1)) - taken))
            for switch, taken in self.switches.items()
        }
        return tuple(
            Link(
                *(a, next(free[a]) if a_port is None else a_port),
                *(b, next(free[b]) if b_port is None else b_port),
                own_rate or rate,
            )
            for a, b, own_rate, a_port, b_port in self._wires
        )

    def _addresses(self) -> dict[str, int]:
        """A rack's hosts without one share a /24 that nothing else uses."""
        _owners(self._ipv6, IPv6Address)
        owners = _owners({**self.hosts, **self._switch_ips}, IPv4Address)
        for host, gateway in self._gateways.items():
            if owners.get(gateway, self.switch_of[host]) != self.switch_of[host]:
                raise ValueError(
                    f"{host}'s gateway is the address of {owners[gateway]}; give it one that is "
                    "free, or its own switch's"
                )
        used = {address & ~0xFF for address in (*owners, *self._gateways.values())}
        subnets = (net for net in itertools.count(TEN_NET, 256) if net not in used)
        unused = defaultdict[str, "itertools.count[int]"](
            lambda: itertools.count(next(subnets) + 1)
        )
        return {
            name: address or next(unused[self.switch_of[name]])
            for name, address in self.hosts.items()
        }

    def _add_nic(self, host: str, links: list[Link]) -> str:
        """It takes over the host's links."""
        nic, cables = self.add_switch(nic_name(host)), self._cables[host]
        for port, index in enumerate(cables, HOST_PORT + 1):
            links[index] = links[index]._replace(a=nic, a_port=port)
        if cables[0] in self._delays:
            self._delays[len(links)] = 0.0
        links.append(Link(host, 0, nic, HOST_PORT, sum(links[index].rate for index in cables)))
        return nic

    def build(self, rate: float | None) -> Fabric:
        with blaming(self.path):
            if len(self.hosts) < 2:
                raise ValueError("the fabric has under two hosts; give it more")
            for name in self.hosts.keys() - self.switch_of.keys():
                raise ValueError(f"the host {name} has no link; link it to a switch")
            addresses, links = self._addresses(), list(self._links(rate or self._default_rate()))
            nics = [self._add_nic(name, links) for name in self.hosts if self._cables[name][1:]]
        own = {link.a: link for link in links}
        hosts = (Host(name, addresses[name], own[name].b, own[name].b_port) for name in self.hosts)
        servers = (
            Server(f"n{number}", gpus, inside / own[gpus[0]].rate, delay)
            for number, (gpus, inside, delay) in enumerate(self._servers)
        )
        fabric = Fabric(
            *(tuple(hosts), tuple(self.switches), tuple(links), self._macs, self.endpoints),
            is_from_file=True,
            delays=self._delays,
            queues=self._queues,
            queue_bytes=self._queue_bytes,
            lags=tuple(tuple(links) for links in self._lags.values() if len(links) > 1),
            ipv6=self._ipv6,
            switch_ips=self._switch_ips,
            gateways=self._gateways,
            vlans=self._vlans,
            hashes=self.hashes,
            servers=tuple(servers),
            nics=frozenset(nics),
        )
        if rate is not None and all(wire.rate for wire in self._wires):
            assume(f"{self.path}: rate= is not used, since each link has its own; use --rate")
        name_unused(self.path, self.unused)
        if (parts := len(set(Paths(fabric).parts[fabric.wiring.host_switches]))) > 1:
            assume(f"{self.path}: its hosts lie in {parts} parts that no link joins")
        return fabric
