"""Hears from netlink when an interface goes up or down. P4Runtime does not report it."""

import asyncio
import socket
import struct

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
                    states[socket.if_indextoname(index)] = is_up
                data = data[length + -length % 4 :]
            try:
                data = self._socket.recv(2**16)
            except BlockingIOError:
                return states
