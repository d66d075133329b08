"""Follows interfaces as they go up, down or away. P4Runtime does not report it."""

import asyncio
import contextlib
import errno
import fcntl
import logging
import os
import socket
import struct
from collections.abc import Mapping
from typing import Literal, NoReturn

from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.log import log
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

_RTMGRP_LINK = 1
_SIOCGIFFLAGS = 0x8913
_WORKING = 0x1 | 0x40  # IFF_UP and IFF_RUNNING
_REQUEST = struct.Struct("16sH22x")  # an interface's name and flags
Fault = Literal["down", "silent"]
_NEWS: dict[Fault, str] = {"down": "down", "silent": "silent, so routes avoid it"}


class InterfaceMonitor:
    """Netlink only says when to look, so news that is lost or was never sent does no harm."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _RTMGRP_LINK))
        self._socket.setblocking(False)
        self._known: dict[str, bool] = {}

    def close(self) -> None:
        self._socket.close()

    def _look(self) -> dict[str, bool]:
        states = dict.fromkeys(self._known, False)
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):  # it has been deleted since
                request = _REQUEST.pack(os.fsencode(name), 0)
                flags = _REQUEST.unpack(fcntl.ioctl(self._socket, _SIOCGIFFLAGS, request))[1]
                states[name] = flags & _WORKING == _WORKING
        return states

    async def _await_news(self) -> None:
        try:
            await asyncio.get_running_loop().sock_recv(self._socket, 1)
            while True:
                self._socket.recv(1)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise

    async def changes(self) -> dict[str, bool]:
        """Whether each interface that has changed now works. At first, that is all of them."""
        while (states := self._look()) == self._known:
            await self._await_news()
        changed, self._known = dict(states.items() - self._known.items()), states
        return changed


def interface(fabric: Fabric, node: str, port: int) -> str:
    """As Mininet names it."""
    return f"{fabric.labels[node]}-eth{port}"


class LinkWatcher:
    """Stands in for a link-state protocol. It follows the interfaces that are in our network, and
    is told what else is wrong with a link."""

    def __init__(self, fabric: Fabric, controller: Controller) -> None:
        self.controller, self._fabric = controller, fabric
        self._speeds = [link.rate for link in fabric.links]  # while they are up
        self._ends = [
            [end for end in ((a, a_port), (b, b_port)) if end[0] in fabric.ports]
            for a, a_port, b, b_port, _ in fabric.links
        ]
        self._names = {
            switch: [interface(fabric, switch, port) for port in ports]
            for switch, ports in fabric.ports.items()
        }
        self._states: dict[str, bool] = {}  # of every interface that has been here
        self._faulty: dict[Fault, set[Hop]] = {fault: set() for fault in _NEWS}

    def successor(self, fabric: Fabric) -> "LinkWatcher":
        """For another topology of the same switches. What is known of each port goes on."""
        watcher = LinkWatcher(fabric, self.controller)
        watcher._states, watcher._faulty = self._states, self._faulty
        return watcher

    async def follow(self) -> NoReturn:
        with contextlib.closing(InterfaceMonitor()) as monitor:
            while True:
                self._states.update(await monitor.changes())
                await self.announce()

    def _is_down(self, link: int) -> bool:
        """A cable that was deleted before we started shows as a gap between two switches that
        have other interfaces here."""
        ends = {interface(self._fabric, *end): end[0] for end in self._ends[link]}
        if seen := [self._states[name] for name in ends if name in self._states]:
            return not all(seen)
        return len(ends) == 2 and all(
            not self._states.keys().isdisjoint(self._names[switch]) for switch in ends.values()
        )

    def fault_of(self, link: int) -> Fault | None:
        if self._is_down(link):
            return "down"
        ends = self._ends[link]
        return next((one for one, hops in self._faulty.items() if not hops.isdisjoint(ends)), None)

    def links_with(self, fault: Fault) -> set[int]:
        return {n for n, ends in enumerate(self._ends) if not self._faulty[fault].isdisjoint(ends)}

    def rates(self) -> dict[int, float]:
        return {n: 0.0 if self.fault_of(n) else speed for n, speed in enumerate(self._speeds)}

    def know_speeds(self, rates: Mapping[int, float]) -> None:
        for link, rate in rates.items():
            self._speeds[link] = rate or self._speeds[link]

    async def set_speeds(self, rates: Mapping[int, float]) -> None:
        """A new speed raises no netlink event."""
        self.know_speeds(rates)
        await self.announce()

    def presume_silent(self, links: set[int]) -> None:
        self._faulty["silent"].update(end for link in links for end in self._ends[link])

    async def set_silent(self, links: set[int]) -> None:
        self._faulty["silent"].clear()
        self.presume_silent(links)
        await self.announce()

    async def set_down(self, switch: str, ports: set[int]) -> None:
        """As the switch itself reports them."""
        others = {hop for hop in self._faulty["down"] if hop[0] != switch}
        self._faulty["down"] = others | {(switch, port) for port in ports}
        await self.announce()

    async def announce(self) -> None:
        known = self.controller.plane.fabric.links
        changed = {link: rate for link, rate in self.rates().items() if rate != known[link].rate}
        for link in (link for link, rate in changed.items() if not (rate and known[link].rate)):
            fault = self.fault_of(link)
            level, news = (logging.WARNING, _NEWS[fault]) if fault else (logging.INFO, "up")
            for end in self._ends[link]:
                log(level, end[0], f"the link of {interface(self._fabric, *end)} is {news}")
        if changed:
            await self.controller.change_links(changed)
