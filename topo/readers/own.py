"""Our own topology file, in TOML."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from flowloom.base.errors import unknown
from flowloom.base.spec import Parameters
from flowloom.base.text import blaming, parse_toml
from flowloom.base.units import Rate, Time
from flowloom.topo.fabric import HASHABLE, Endpoint
from flowloom.topo.readers.draft import Draft

_Table = dict[str, Any]


class _Topology(Parameters):
    # The first three are for links that give none.
    rate: Rate | None = None
    delay: Time | None = None
    queue: int | None = None
    hash: tuple[str, ...] | str = ()
    hosts: dict[str, _Table] | list[str]
    switches: dict[str, _Table] | list[str]
    links: list[_Table | tuple[str, str]]
    servers: list[_Table] = Field(default_factory=list)


class _Host(Parameters):
    ip: str | None = None
    mac: str | None = None
    ipv6: str | None = None
    gateway: str | None = None  # an IPv4 address at which its switch is to answer pings
    vlan: int | None = None  # the tag on its frames


class _Switch(Parameters):
    address: str | None = None  # of its P4Runtime server, for `flowloom control`
    device_id: Annotated[int, Field(ge=0, lt=2**64)] = 0
    # Those at which it answers pings, and from which it sends ICMP.
    ip: str | None = None
    ipv6: str | None = None


class _Link(Parameters):
    a: str
    b: str
    rate: Rate | None = None
    delay: Time | None = None  # one way
    queue: int | None = None  # packets, at each end
    a_port: int | None = None
    b_port: int | None = None
    lag: str | int | None = None  # its LAG's name


class _Server(Parameters):
    gpus: list[str]  # their hosts' names, by rail
    rate: Rate  # of each GPU's link inside the server
    delay: Time = 0.0  # from one GPU to another


def _tables(nodes: dict[str, _Table] | list[str]) -> list[tuple[str, _Table]]:
    return list(nodes.items()) if isinstance(nodes, dict) else [(name, {}) for name in nodes]


def read(text: str, path: Path) -> Draft:
    topology = _Topology.checked(str(path), parse_toml(text, path, 'hosts = ["h1", "h2"]'))
    draft = Draft(path)
    with blaming(path):
        hashed = topology.hash
        draft.hashes = frozenset([hashed] if isinstance(hashed, str) else hashed)
        for name in sorted(draft.hashes.difference(HASHABLE)):
            raise unknown("hash", name, HASHABLE)
        for name, values in _tables(topology.hosts):
            host = _Host.checked(f"host {name}", values)
            draft.add_host(name, host.ip, host.mac)
            draft.set_host_network(name, host.ipv6, host.gateway, host.vlan)
        for name, values in _tables(topology.switches):
            switch = _Switch.checked(f"switch {draft.add_switch(name)}", values)
            draft.set_switch_addresses(name, switch.ip, switch.ipv6)
            if switch.address is not None:
                draft.endpoints[name] = Endpoint(switch.address, switch.device_id)
            elif switch.device_id:
                draft.leave_unused(["the device_id of a switch without an address"])
        for number, given in enumerate(topology.links, 1):
            values = given if isinstance(given, dict) else dict(zip("ab", given, strict=True))
            link = _Link.checked(f"link {number}", values)
            queue = topology.queue if link.queue is None else link.queue
            with blaming(f"link {number}"):
                draft.connect(
                    *(link.a, link.b, link.rate or topology.rate, link.a_port, link.b_port),
                    delay=topology.delay if link.delay is None else link.delay,
                    queues=(queue, queue),
                    lag=None if link.lag is None else str(link.lag),
                )
        for number, values in enumerate(topology.servers, 1):
            server = _Server.checked(f"server {number}", values)
            draft.add_server(server.gpus, server.rate, server.delay)
    return draft
