"""Hears from netlink when an interface goes up or down. P4Runtime does not report it."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Mapping
from typing import NoReturn

from flowloom.control.controller import Controller
from flowloom.topo.fabric import Fabric

_RTMGRP_LINK = 1
_RTM_NEWLINK = 16
_WORKING = 0x1 | 0x40  # IFF_UP and IFF_RUNNING
_MESSAGE = struct.Struct("IH10x4xiI")  # its length and type, the interface's index and flags


class InterfaceMonitor:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self._socket.bind((0, _RTMGRP_LINK))
        self._socket.setblocking(False)

    def close(self) -> None:
        self._socket.close()

    async def changes(self) -> dict[str, bool]:
        """Waits for news, and gives the latest state of each interface that it names."""
        data = await asyncio.get_running_loop().sock_recv(self._socket, 2**16)
        states: dict[str, bool] = {}
        while True:
            while len(data) >= _MESSAGE.size:
                length, kind, index, flags = _MESSAGE.unpack_from(data)
                if kind == _RTM_NEWLINK:
                    is_up = flags & _WORKING == _WORKING
                    with contextlib.suppress(OSError):  # it has been deleted since
                        states[socket.if_indextoname(index)] = is_up
                data = data[length + -length % 4 :]
            try:
                data = self._socket.recv(2**16)
            except BlockingIOError:
                return states


def interface(fabric: Fabric, node: str, port: int) -> str:
    """As Mininet names it."""
    return f"{fabric.labels[node]}-eth{port}"


class LinkWatcher:
    """Stands in for a link-state protocol, for switches whose interfaces are in our network."""

    def __init__(self, fabric: Fabric, controller: Controller) -> None:
        self.controller = controller
        self._speeds = [link.rate for link in fabric.links]  # while they are up
        self._interfaces = [
            {interface(fabric, *end) for end in (link[:2], link[2:4]) if end[0] in fabric.ports}
            for link in fabric.links
        ]
        self._down: set[str] = set()

    async def follow(self) -> NoReturn:
        with contextlib.closing(InterfaceMonitor()) as monitor:
            while True:
                for name, is_up in (await monitor.changes()).items():
                    (self._down.discard if is_up else self._down.add)(name)
                await self.announce()

    async def set_speeds(self, rates: Mapping[int, float]) -> None:
        """A new speed raises no netlink event."""
        for link, rate in rates.items():
            self._speeds[link] = rate or self._speeds[link]
        await self.announce()

    async def announce(self) -> None:
        known, changed = self.controller.plane.paths.fabric.links, {}
        for link, (speed, names) in enumerate(zip(self._speeds, self._interfaces, strict=True)):
            if (rate := speed if self._down.isdisjoint(names) else 0.0) != known[link].rate:
                changed[link] = rate
        if changed:
            await self.controller.change_links(changed)
