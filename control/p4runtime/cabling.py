"""Finds where each cable really leads, and names those that differ from the topology.

Every port that leads to a switch sends LLDP (IEEE 802.1AB), with its switch's name and its number.
A host shows where it is by its ARP.
"""

import asyncio
import logging
import math
import struct
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, NoReturn

from flowloom.control.dataplane import DropReason, PacketIn
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.responders.frames import Frame
from flowloom.control.responders.neighbours import read_greeting
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

_NEAREST_BRIDGE, _ETHERTYPE = bytes.fromhex("0180c200000e"), bytes.fromhex("88cc")
_END, _CHASSIS, _PORT, _TIME_TO_LIVE = range(4)
_LOCALLY_ASSIGNED = b"\x07"  # the subtype of both ids
_ETHERNET_BYTES, _LONGEST_ID = 14, 256
_ROUNDS_REMEMBERED = 4


def _chassis_id(switch: str) -> bytes:
    return (_LOCALLY_ASSIGNED + switch.encode())[:_LONGEST_ID]


def lldp_frame(fabric: Fabric, switch: str, port: int, seconds: float) -> bytes:
    fields = {
        _CHASSIS: _chassis_id(switch),
        _PORT: _LOCALLY_ASSIGNED + str(port).encode(),
        _TIME_TO_LIVE: struct.pack("!H", min(math.ceil(seconds), 2**16 - 1)),
        _END: b"",
    }
    body = b"".join(struct.pack("!H", kind << 9 | len(one)) + one for kind, one in fields.items())
    source = fabric.mac(switch, port).to_bytes(6, "big")
    return (_NEAREST_BRIDGE + source + _ETHERTYPE + body).ljust(60, b"\0")


def _fields(frame: bytes) -> Iterator[tuple[int, bytes]]:
    place = _ETHERNET_BYTES
    while head := int.from_bytes(frame[place : place + 2], "big"):
        kind, length = divmod(head, 2**9)
        yield kind, frame[place + 2 : (place := place + 2 + length)]


class _Sighting(NamedTuple):
    peer: Hop  # a host's port is 0
    until: float


def _place(fabric: Fabric, hop: Hop) -> str:
    return hop[0] if hop[0] in fabric.host_by_name else f"{hop[0]} port {hop[1]}"


def _stated_end(fabric: Fabric, hop: Hop) -> str | None:
    """Where the topology says that this port's cable leads."""
    if (host := fabric.host_by_name.get(hop[0])) is not None:
        return _place(fabric, (host.switch, host.port))
    port = fabric.ports[hop[0]].get(hop[1])
    return None if port is None else _place(fabric, (port.peer, port.peer_port))


def _mistake(fabric: Fabric, here: Hop, peer: Hop) -> str | None:
    """A cable between two ports that the topology leaves out does no harm."""
    for one, other in ((here, peer), (peer, here)):
        if (stated := _stated_end(fabric, one)) not in (None, real := _place(fabric, other)):
            return f"{_place(fabric, one)} is cabled to {real}, but the topology says {stated}"
    return None


class Cabling:
    def __init__(self, controller: Controller, period: float) -> None:
        self._controller, self._period = controller, period
        self._seen: dict[Hop, _Sighting] = {}  # by the port at which it arrived
        self._said: dict[Hop, str] = {}
        self._by_id: dict[bytes, str] = {}

    def hear(self, switch: str, packet: PacketIn) -> None:
        """Any other device's LLDP, such as a host's, is passed over."""
        here = switch, packet.port
        if packet.reason is DropReason.LLDP:
            fields = dict(_fields(packet.frame))
            peer, port = self._by_id.get(fields.get(_CHASSIS, b"")), fields.get(_PORT, b"")[1:]
            if peer is not None and port.isdigit():
                until = time.monotonic() + _ROUNDS_REMEMBERED * self._period
                self._seen[here] = _Sighting((peer, int(port)), until)
        elif packet.reason is DropReason.NEIGHBOUR_DISCOVERY:
            greeting = read_greeting(Frame.read(packet.frame))
            hosts = self._controller.plane.fabric.host_by_address
            if greeting and greeting.version == 4 and (host := hosts.get(greeting.address)):
                # Hosts seldom speak, so each is where it was last heard.
                self._seen = {at: one for at, one in self._seen.items() if one.peer[0] != host.name}
                self._seen[here] = _Sighting((host.name, 0), math.inf)

    def mistakes(self, fabric: Fabric, of_hosts: bool = True) -> dict[Hop, str]:
        """By our port, each cable that this topology has otherwise."""
        now, peers = time.monotonic(), fabric.labels if of_hosts else fabric.ports
        found = {
            here: _mistake(fabric, here, peer)
            for here, (peer, until) in sorted(self._seen.items())
            if now < until and here[0] in fabric.ports and peer[0] in peers
        }
        return {here: mistake for here, mistake in found.items() if mistake}

    async def _send(self, name: str, switch: ManagedSwitch) -> None:
        fabric = self._controller.plane.fabric
        for number in (n for n, port in fabric.ports[name].items() if not port.to_host):
            frame = lldp_frame(fabric, name, number, _ROUNDS_REMEMBERED * self._period)
            await switch.send_packet(number, frame)

    async def run(self) -> NoReturn:
        controller = self._controller
        self._by_id = {_chassis_id(name): name for name in controller.plane.fabric.switches}
        while True:
            for name in controller.sessions.switches:
                await controller.ask(name, partial(self._send, name))
            await asyncio.sleep(self._period)
            found = self.mistakes(controller.plane.fabric)
            for here in (here for here in found if found[here] != self._said.get(here)):
                log(logging.ERROR, here[0], f"{found[here]}; move the cable, or correct the file")
            for switch, port in self._said.keys() - found.keys():
                log(logging.INFO, switch, f"port {port} is no longer miswired")
            self._said = found
