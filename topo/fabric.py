"""Hosts, switches and the links between them."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Address
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError, unknown

DEFAULT_RATE = 1e9
DEFAULT_MTU = 1500
MAX_PORTS = 128
MAX_SWITCHES = 8192
MAX_HOSTS = 600_000
TEN_NET = 10 << 24
HASHABLE = ("queue_pair", "vxlan")


class Host(NamedTuple):
    """A machine or a GPU. One with several links has them on its NIC, which is its `switch`."""

    name: str
    address: int  # IPv4, as a number
    switch: str  # the name of its top-of-rack switch
    port: int  # the port of that switch to which it is cabled


class Server(NamedTuple):
    """GPUs with a fast network of their own between them, which does not block."""

    name: str
    gpus: tuple[str, ...]  # the names of their hosts. A GPU's index here is its rail
    speedup: float  # of a GPU's link in that network, over the first GPU's NIC
    delay: float  # seconds from one GPU to another


class Link(NamedTuple):
    """A full-duplex link between the nodes named `a` and `b`."""

    a: str
    a_port: int
    b: str
    b_port: int
    rate: float  # bits per second in each direction; 0 while the link is down


class Port(NamedTuple):
    """One end of a link, seen from its switch. Get it from `fabric.ports[switch][number]`."""

    peer: str  # the name of the neighbour, a switch or a host
    peer_port: int  # the neighbour's port on this link
    rate: float  # bits per second; 0 while the link is down
    link: int  # the link's index in `Fabric.links`
    to_host: bool  # whether the neighbour is a host


class Prefix(NamedTuple):
    address: int
    length: int


class Endpoint(NamedTuple):
    """Where a switch serves P4Runtime."""

    address: str
    device_id: int


class Wiring(NamedTuple):
    """A fabric in numbers. Nodes are its switches and then its hosts. Direction 2n is link n from
    `a` to `b`, and 2n + 1 the way back."""

    sources: NDArray[np.intp]  # by direction, the node...
    ports: NDArray[np.intp]  # ...and port that send
    targets: NDArray[np.intp]
    rates: NDArray[np.float64]
    uplinks: NDArray[np.intp]  # by host, the direction in which it sends
    switches: int
    nics: NDArray[np.intp] = np.empty(0, np.intp)  # the switches that are in `Fabric.nics`

    @property
    def is_between_switches(self) -> NDArray[np.bool_]:
        return (self.sources < self.switches) & (self.targets < self.switches)

    @property
    def switch_capacities(self) -> NDArray[np.float64]:
        """By switch, the sum of the rates of its links to other switches."""
        inner = self.is_between_switches
        return np.bincount(self.sources[inner], self.rates[inner], self.switches).astype(float)

    @property
    def is_inside_host(self) -> NDArray[np.bool_]:
        """Between a host and its NIC, where there is no cable."""
        nearer = np.minimum(self.sources, self.targets)
        return ~self.is_between_switches & np.isin(nearer, self.nics)

    @property
    def is_between_real_switches(self) -> NDArray[np.bool_]:
        """Without the links of NICs."""
        at_nic = np.isin(self.sources, self.nics) | np.isin(self.targets, self.nics)
        return self.is_between_switches & ~at_nic

    @property
    def host_switches(self) -> NDArray[np.intp]:
        return self.targets[self.uplinks]


@dataclass(frozen=True, eq=False)
class Fabric:
    """The topology: hosts, switches and links. A scheduler has it as `self.fabric`.

    Nodes go by their names, and a rack by the name of its switch. A fabric never changes. After a
    failure, `self.fabric` is a new one with the same names, ports and order of links.
    """

    hosts: tuple[Host, ...]
    switches: tuple[str, ...]  # their names
    links: tuple[Link, ...]  # a host is always its link's `a`
    host_macs: Mapping[str, int] = field(default_factory=dict)  # where a topology file gave them
    # The P4Runtime `address` and `device_id` of each switch, where a topology file gave them.
    endpoints: Mapping[str, Endpoint] = field(default_factory=dict)
    is_from_file: bool = False
    # One-way delays in seconds, by link index, where a topology file gave them.
    delays: Mapping[int, float] = field(default_factory=dict)
    # Buffer sizes in packets, where a topology file gave them. Key 2n is link n from `a` to `b`,
    # and 2n + 1 is the way back. `LocalScheduler.queue_size` gives any port's size.
    queues: Mapping[int, int] = field(default_factory=dict)
    mtu: int = DEFAULT_MTU  # bytes in the largest IP packet
    # Those of `queues` that the file gave in bytes, so that their packets follow the MTU.
    queue_bytes: Mapping[int, int] = field(default_factory=dict)
    idle_hosts: frozenset[str] = frozenset()  # hosts that the traffic never uses, if rates differ
    # Link aggregation groups: each is the indices of parallel links that make one next hop.
    lags: tuple[tuple[int, ...], ...] = ()
    # Where a topology file gave them: each host's or switch's IPv6 address, each switch's IPv4
    # address, and each host's gateway and VLAN.
    ipv6: Mapping[str, int] = field(default_factory=dict)
    switch_ips: Mapping[str, int] = field(default_factory=dict)
    gateways: Mapping[str, int] = field(default_factory=dict)
    vlans: Mapping[str, int] = field(default_factory=dict)
    hashes: frozenset[str] = frozenset()  # of HASHABLE, what switches hash beside the five-tuple
    servers: tuple[Server, ...] = ()
    groups: tuple[tuple[str, ...], ...] = ()  # a dragonfly's, each as its routers' names
    # The switches that are NICs with several links. No path leads through one.
    nics: frozenset[str] = frozenset()
    header_bytes: int = 66  # in each frame of a reliable flow
    is_roce: bool = False  # whether its hosts' reliable flows are RoCE, and not TCP

    @property
    def frame_bytes(self) -> int:
        """The size of a full frame, with its Ethernet header."""
        return self.mtu + 14

    @cached_property
    def labels(self) -> Mapping[str, str]:
        """Names that are safe in a command and short enough for an interface: the nodes' own,
        if all of them are."""
        names = [*self.host_by_name, *self.switches]
        if all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,7}", name) for name in names):
            return {name: name for name in names}
        hosts = {name: f"h{index}" for name, index in self.host_index.items()}
        return hosts | {name: f"s{index}" for name, index in self.switch_index.items()}

    @cached_property
    def host_by_name(self) -> Mapping[str, Host]:
        """Each `Host`, by its name."""
        return {host.name: host for host in self.hosts}

    @cached_property
    def host_by_address(self) -> Mapping[int, Host]:
        """Each `Host`, by its IPv4 address as a `FlowKey` has it."""
        return {host.address: host for host in self.hosts}

    @cached_property
    def switch_index(self) -> Mapping[str, int]:
        """Each switch's position in `switches`, by its name."""
        return {name: index for index, name in enumerate(self.switches)}

    @cached_property
    def racks(self) -> Mapping[str, list[Host]]:
        """The list of `Host`s on each switch that has any, by the switch's name."""
        racks: dict[str, list[Host]] = {}
        for host in self.hosts:
            racks.setdefault(host.switch, []).append(host)
        return racks

    @cached_property
    def leaves(self) -> Mapping[str, list[Host]]:
        """As `racks`, but a host with several links counts at the switch of its first."""
        if not self.nics:
            return self.racks
        leaves: dict[str, list[Host]] = {}
        for host in self.hosts:
            leaves.setdefault(self.cables(host.name)[0].peer, []).append(host)
        return leaves

    def cables(self, host_name: str) -> list[Port]:
        """The `Port` of each of this host's links, up or down, as the host sees it."""
        host = self.host_by_name[host_name]
        ports = self.ports[host.switch]
        if host.switch in self.nics:
            return [port for port in ports.values() if not port.to_host]
        return [ports[host.port]._replace(peer=host.switch, peer_port=host.port, to_host=False)]

    @cached_property
    def rack_index(self) -> Mapping[str, int]:
        """Each rack's position in `racks`, by its name."""
        return {name: index for index, name in enumerate(self.racks)}

    @cached_property
    def host_index(self) -> Mapping[str, int]:
        """Each host's position in `hosts`, by its name."""
        return {host.name: index for index, host in enumerate(self.hosts)}

    @cached_property
    def ports(self) -> Mapping[str, Mapping[int, Port]]:
        """`ports[switch][number]` is a `Port`, whose `peer` is the neighbour. Ports that are down
        are included."""
        ports: dict[str, dict[int, Port]] = {name: {} for name in self.switches}
        for index, (a, a_port, b, b_port, rate) in enumerate(self.links):
            if a in ports:
                ports[a][a_port] = Port(b, b_port, rate, index, b not in ports)
            if b in ports:
                ports[b][b_port] = Port(a, a_port, rate, index, a not in ports)
        return ports

    @cached_property
    def wiring(self) -> Wiring:
        switches = len(self.switches)
        node = {**self.switch_index, **{h: switches + n for h, n in self.host_index.items()}}
        ends = np.array([(node[link.a], node[link.b]) for link in self.links])
        ports = np.array([(link.a_port, link.b_port) for link in self.links])
        rates = np.repeat(np.array([link.rate for link in self.links], float), 2)
        uplinks = np.argsort(ends.ravel(), kind="stable")[-len(self.hosts) :]
        nics = np.array(sorted(node[name] for name in self.nics), np.intp)
        directions = ends.ravel(), ports.ravel(), ends[:, ::-1].ravel(), rates
        return Wiring(*directions, uplinks, switches, nics)

    @cached_property
    def link_delays(self) -> NDArray[np.float64]:
        """One-way seconds by direction; NaN where the file gave none."""
        return np.repeat(_filled(len(self.links), self.delays), 2)

    @cached_property
    def link_queues(self) -> NDArray[np.float64]:
        """The packets that may wait to be sent, by direction; NaN where the file gave none."""
        at_our_mtu = {at: max(1, size // self.mtu) for at, size in self.queue_bytes.items()}
        packets = {at: at_our_mtu.get(at, size) for at, size in self.queues.items()}
        return _filled(2 * len(self.links), packets)

    @cached_property
    def host_rate(self) -> float:
        """The speed of the fastest host, over all its links, which is what `--rate` sets."""
        return max(self.access_rate(host.name) for host in self.hosts)

    @cached_property
    def busy_host_rate(self) -> float:
        """The fastest link of a host that sends or receives. Defaults follow this one."""
        busy = (host.name for host in self.hosts if host.name not in self.idle_hosts)
        return max(map(self.cable_rate, busy), default=self.host_rate)

    def access_rate(self, host_name: str) -> float:
        """The speed of this host's link, or of all its links when intact, in bits per second."""
        host = self.host_by_name[host_name]
        return self.ports[host.switch][host.port].rate

    def cable_rate(self, host_name: str) -> float:
        """The speed of this host's fastest link: the most that a flow gets on one path."""
        if self.host_by_name[host_name].switch not in self.nics:
            return self.access_rate(host_name)
        return max(port.rate for port in self.cables(host_name))

    @cached_property
    def server_places(self) -> Mapping[str, tuple[int, int]]:
        """By the name of each host in a server: the server's index, and its own there."""
        return {
            name: (number, place)
            for number, server in enumerate(self.servers)
            for place, name in enumerate(server.gpus)
        }

    @cached_property
    def _fabric_ports(self) -> Mapping[str, Mapping[int, Port]]:
        return {
            switch: {n: port for n, port in ports.items() if port.rate and not port.to_host}
            for switch, ports in self.ports.items()
        }

    def fabric_ports(self, switch: str) -> Mapping[int, Port]:
        """By number, each `Port` of this switch that is up and leads to another switch."""
        return self._fabric_ports[switch]

    @cached_property
    def rack_prefixes(self) -> Mapping[str, list[Prefix]]:
        """Each rack's routes, as (address, length). A /24 that only one rack uses is one route;
        elsewhere each host has its own."""
        subnets = {rack: {h.address & ~0xFF for h in hosts} for rack, hosts in self.racks.items()}
        users = Counter(subnet for own in subnets.values() for subnet in own)
        return {
            rack: [Prefix(subnet, 24) for subnet in sorted(subnets[rack]) if users[subnet] == 1]
            + [Prefix(host.address, 32) for host in hosts if users[host.address & ~0xFF] > 1]
            for rack, hosts in self.racks.items()
        }

    def mac(self, node: str, port: int = 0) -> int:
        """The MAC address of a host, or of a switch's port. A switch leaves its low four bits
        for the derouting count."""
        if node in self.switch_index:
            return 0x06 << 40 | self.switch_index[node] << 16 | port << 8
        return self.host_macs.get(node, 0x02 << 40 | self.host_by_name[node].address)

    def find_host(self, text: str) -> Host:
        """The host with this name, in any letter case, or with this number or address."""
        if text in self.host_by_name:
            return self.host_by_name[text]
        if text in self.switch_index:
            raise BadInputError(f"{text} is a switch; name a host")
        for spelling in (text.lower(), text.upper()):
            if spelling in self.host_by_name:
                return self.host_by_name[spelling]
        if text.isascii() and text.isdecimal() and len(text) < 10:
            if int(text) < len(self.hosts):
                return self.hosts[int(text)]
            k = 2 * math.ceil(((int(text) + 1) / 2) ** (1 / 3) - 1e-9)
            raise BadInputError(
                f"there is no host {text} among {len(self.hosts):,}; use a larger fabric, "
                f"such as --topo fattree:k={k}"
            )
        if re.fullmatch(r"\d+(\.\d+){3}", text):
            with suppress(ValueError, KeyError):
                return self.host_by_address[int(IPv4Address(text))]
            raise BadInputError(
                f"no host has the address {text}, and {self.hosts[0].name} has "
                f"{IPv4Address(self.hosts[0].address)}; give each host its ip in the topology"
            )
        raise unknown("host", text, self.host_by_name)

    def select_switches(self, text: str) -> tuple[str, ...]:
        """Reads `l0`, `l0..l3` or `nics`, or several joined by `/`."""
        chosen: set[int] = set()
        for part in map(str.strip, text.split("/")):
            if part == "nics" and self.nics:
                chosen.update(self.wiring.nics.tolist())
                continue
            ends = [part] if part in self.switch_index else part.split("..", 1)
            for name in (name for name in ends if name not in self.switch_index):
                raise unknown("switch", name, self.switches)
            places = [self.switch_index[name] for name in ends]
            chosen.update(range(min(places), max(places) + 1))
        return tuple(self.switches[index] for index in sorted(chosen))

    @cached_property
    def bundled(self) -> "Fabric":
        """As routes and schedulers see it: a LAG's first link has the rate of all its members,
        and the others are down."""
        if not self.lags:
            return self
        rates = {link: 0.0 for lag in self.lags for link in lag}
        rates |= {lag[0]: sum(self.links[link].rate for link in lag) for lag in self.lags}
        return replace(self.with_rates(rates), lags=())

    def with_rates(self, rates: Mapping[int, float]) -> "Fabric":
        """The fabric with the links at these indices set to these rates."""
        links = list(self.links)
        for index, rate in rates.items():
            links[index] = links[index]._replace(rate=rate)
        return replace(self, links=tuple(links))

    def scaled_to(self, host_rate: float) -> "Fabric":
        """The fabric with every link sped up or slowed down alike."""
        if host_rate == self.host_rate:
            return self
        return self.with_rates(
            {index: link.rate / self.host_rate * host_rate for index, link in enumerate(self.links)}
        )


def _filled(count: int, values: Mapping[int, float]) -> NDArray[np.float64]:
    array = np.full(count, np.nan)
    array[list(values)] = list(values.values())
    return array


def refuse_if_huge(switches: int, hosts: int) -> None:
    if switches > MAX_SWITCHES or hosts > MAX_HOSTS:
        raise BadInputError(
            f"the fabric would have {switches:,} switches and {hosts:,} hosts; "
            f"keep it within {MAX_SWITCHES:,} and {MAX_HOSTS:,}"
        )


class FabricBuilder:
    """Numbers ports from 1 in the order of wiring, and gives each rack a /24 in 10.0.0.0/8."""

    def __init__(self) -> None:
        self._hosts: list[Host] = []
        self._links: list[Link] = []
        self._ports_used: dict[str, int] = {}
        self.host_rate = DEFAULT_RATE
        self._racks: dict[str, int] = {}
        self._servers: list[Server] = []
        self._lags: list[tuple[int, ...]] = []
        self.groups: tuple[tuple[str, ...], ...] = ()

    def add_switch(self, name: str, hosts: int = 0) -> str:
        self._ports_used[name] = 0
        for _ in range(hosts):
            self.add_host(name)
        return name

    def add_host(self, switch: str) -> str:
        """Before any of that switch's other links."""
        rack, port = self._racks.setdefault(switch, len(self._racks)), self._next_port(switch)
        host = Host(f"h{len(self._hosts)}", TEN_NET | rack << 8 | port, switch, port)
        self._hosts.append(host)
        self._links.append(Link(host.name, 0, switch, port, self.host_rate))
        return host.name

    def add_server(self, gpus: Sequence[str], speedup: float, delay: float) -> None:
        self._servers.append(Server(f"n{len(self._servers)}", tuple(gpus), speedup, delay))

    def connect(self, a: str, b: str, rate: float = DEFAULT_RATE, members: int = 1) -> None:
        """Several members make a LAG, in which each has this rate."""
        if members > 1:
            self._lags.append(tuple(range(len(self._links), len(self._links) + members)))
        for _ in range(members):
            self._links.append(Link(a, self._next_port(a), b, self._next_port(b), rate))

    def build(self) -> Fabric:
        if len(self._hosts) < 2:
            raise BadInputError("the fabric has under two hosts; give it more")
        parts = tuple(self._hosts), tuple(self._ports_used), tuple(self._links)
        lags, servers = tuple(self._lags), tuple(self._servers)
        return Fabric(*parts, lags=lags, servers=servers, groups=self.groups)

    def _next_port(self, switch: str) -> int:
        self._ports_used[switch] += 1
        if self._ports_used[switch] > MAX_PORTS:
            raise BadInputError(
                f"switch {switch} needs over {MAX_PORTS} ports, the most that the data plane "
                "has; use fewer hosts or links per switch"
            )
        return self._ports_used[switch]
