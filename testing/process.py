"""A real switch process in a network namespace of its own, with a wire on each port."""

import array
import select
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from flowloom.base.tools import answer_to, require_tool
from flowloom.control.dataplane import CPU_PORT as CPU_PORT
from flowloom.engines.lab.cpu import descendants
from flowloom.engines.lab.engine import BMV2
from flowloom.engines.lab.isolation import isolating_prefix
from flowloom.engines.lab.switches import side_channel_flags

# The ends of both halves of the bitmap, and of Tofino's.
PORTS = (1, 2, 3, 4, 5, 6, 32, 64, 65, 128)
DEVICE_ID = 1
MTU = 9216
_SOL_PACKET, _PACKET_AUXDATA, _VLAN_VALID = 263, 8, 0x10
_AUXDATA = struct.Struct("I12xHH")  # the status, and a tag's value and type


def _next_frame(wire: socket.socket) -> bytes:
    """The kernel takes a VLAN tag out of the frame, and hands it over apart."""
    frame, ((_, _, about),), _, _ = wire.recvmsg(2**16, socket.CMSG_SPACE(_AUXDATA.size))
    status, tag, kind = _AUXDATA.unpack(about)
    return (
        frame[:12] + struct.pack("!HH", kind, tag) + frame[12:] if status & _VLAN_VALID else frame
    )


def send_signal(name: str, pid: int) -> None:
    """To a process in our namespaces, which is root's where they took sudo."""
    as_its_owner = ["sudo"] if "sudo" in isolating_prefix() else []
    subprocess.run([*as_its_owner, "sh", "-c", f"kill -{name} {pid}"], check=True)


def _command(kind: str) -> list[str]:
    if kind.endswith(".py"):
        return [sys.executable, kind]
    if kind == "embedded":
        return [sys.executable, "-m", "flowloom.switch"]
    return [BMV2, *side_channel_flags(answer_to(BMV2, "--help"), 0)]


class SwitchProcess:
    """`wires` are raw sockets by port; `address` reaches its P4Runtime server.

    `kind` is embedded, bmv2, or the path of a Python program that takes the same flags.
    """

    def __init__(
        self,
        kind: str,
        *more_flags: str,
        address: str | None = None,
        server_flags: Sequence[str] = (),
    ) -> None:
        self.kind = kind
        self._directory = tempfile.TemporaryDirectory()
        path = Path(self._directory.name)
        self.address = address or f"unix:{path}/p4runtime"
        flags = [word for port in PORTS for word in ("-i", f"{port}@port{port}")]
        flags += [
            *more_flags,
            "--no-p4",
            "--device-id",
            str(DEVICE_ID),
            "--",
            "--cpu-port",
            str(CPU_PORT),
        ]
        flags += ["--grpc-server-addr", self.address, *server_flags]
        with socket.socket(socket.AF_UNIX) as door:
            door.bind(str(path / "door"))
            door.listen()
            door.settimeout(30)
            inside = [
                sys.executable,
                str(Path(__file__).with_name("wiring.py")),
                str(path / "door"),
            ]
            inside += [require_tool("ip"), ",".join(map(str, PORTS)), str(MTU)]
            inside += [*_command(kind), *flags]
            self._process = subprocess.Popen(
                [*isolating_prefix(), *inside], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
            )
            with door.accept()[0] as visitor:
                _, ((_, _, data),), _, _ = visitor.recvmsg(1, socket.CMSG_SPACE(4 * len(PORTS)))
        descriptors = array.array("i", data)
        self.wires = {p: socket.socket(fileno=fd) for p, fd in zip(PORTS, descriptors, strict=True)}
        for wire in self.wires.values():
            wire.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)

    def close(self) -> None:
        for wire in self.wires.values():
            wire.close()
        assert self._process.stdin is not None
        self._process.stdin.close()
        self._process.wait()
        self._directory.cleanup()

    def signal(self, name: str) -> None:
        *_, switch = (
            pid
            for pid in sorted(descendants(self._process.pid))
            if b"--grpc-server-addr" in Path(f"/proc/{pid}/cmdline").read_bytes()
        )
        send_signal(name, switch)

    def inside(self) -> list[str]:
        """The words that run a command in its network."""
        prefix = isolating_prefix()
        user = ["--user", "--preserve-credentials"] if "--user" in prefix else []
        target = str(max(descendants(self._process.pid)))
        return [
            *["sudo"] * ("sudo" in prefix),
            require_tool("nsenter"),
            "-t",
            target,
            "--net",
            *user,
        ]

    def receive(self, count: int, timeout: float) -> list[tuple[int, bytes]]:
        """Up to `count` of the frames that leave the switch, each with its port."""
        frames: list[tuple[int, bytes]] = []
        deadline = time.monotonic() + timeout
        while len(frames) < count:
            wait = max(0, deadline - time.monotonic())
            ready, _, _ = select.select(self.wires.values(), [], [], wait)
            if not ready:
                break
            frames += [(p, _next_frame(wire)) for p, wire in self.wires.items() if wire in ready]
        return frames
