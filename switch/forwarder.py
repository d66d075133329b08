"""Joins pipelines to network interfaces, through threads that never enter Python."""

import functools
import os
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.native import build_library, read_sources
from flowloom.switch.pipeline import C_DIRECTORY, CData, Pipeline, ffi
from flowloom.switch.rings import Ring, close_all, interface_index, open_sender

_RING_FRAMES = 4096
_IDLE_FRAME_BYTES = 128
_PCAP_HEADER = struct.pack("IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1)


@functools.cache
def forwarder_library() -> CData:
    headers = ("packet.h", "ring.h", "ecn.h", "port_queues.h", "forwarder.h")
    sources = read_sources(C_DIRECTORY, *headers, "forwarder.c")
    ffi.cdef(sources["forwarder.h"])
    return ffi.dlopen(str(build_library("forwarder", sources)))


@dataclass(frozen=True)
class Wiring:
    interfaces: Mapping[int, str]  # by port
    cpu_port: int | None = None
    pcap_directory: Path | None = None
    mark_depth: int = 0  # waiting packets from which a port marks ECN; 0 if none does


def _open_pcap(path: Path) -> int:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    except OSError as error:
        raise BadInputError(f"cannot write {path}: {error.strerror}; check --pcap") from None
    os.write(descriptor, _PCAP_HEADER)
    return descriptor


def _open_sent_count(interface: str) -> int:
    path = Path("/sys/class/net", interface)
    with suppress(OSError):
        if int((path / "ifindex").read_text()) == interface_index(interface):
            return os.open(path / "statistics" / "tx_packets", os.O_RDONLY)
    raise FlowloomError(f"marking ECN needs {path}; mount this network namespace's sysfs on /sys")


class Datapath:
    """One switch's ports. Packets for the CPU port can be read from `punted`."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._library = forwarder_library()
        self.node = ffi.new("struct node *")
        self.node.mark_depth = wiring.mark_depth
        self.worker: CData = None
        self._pipeline: Pipeline | None = None
        self.punted, punt_sender = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.punted.setblocking(False)
        self.sockets = [self.punted, punt_sender]
        if wiring.cpu_port is not None:
            self.node.ports[wiring.cpu_port].fd = punt_sender.fileno()
            self.node.ports[wiring.cpu_port].is_cpu = 1
        self._senders: dict[int, socket.socket] = {}
        for port, interface in wiring.interfaces.items():
            self._senders[port] = open_sender(interface)
            self.sockets.append(self._senders[port])
            output = self.node.ports[port]
            output.fd = self.sockets[-1].fileno()
            if wiring.mark_depth:
                output.sent_count_fd = _open_sent_count(interface)
            if wiring.pcap_directory is not None:
                output.pcap_in_fd = _open_pcap(wiring.pcap_directory / f"{interface}_in.pcap")
                output.pcap_out_fd = _open_pcap(wiring.pcap_directory / f"{interface}_out.pcap")

    def reopen_ports(self) -> bool:
        """Those whose interfaces were deleted and are back. Returns whether there were any."""
        has_reopened = False
        for port, interface in self.wiring.interfaces.items():
            if not self._senders[port].getsockname()[0]:
                with suppress(OSError, FlowloomError):  # it is still away
                    self._senders[port].bind((interface, 0))
                    has_reopened, output = True, self.node.ports[port]
                    if output.sent_count_fd:
                        os.dup2(fresh := _open_sent_count(interface), output.sent_count_fd)
                        os.close(fresh)
                        output.taken = 0
        return has_reopened

    def attach(self, pipeline: Pipeline) -> None:
        process = pipeline.library.pipeline_process_locked
        self._library.worker_attach(self.worker, self.node, process, pipeline.pointer)
        self._pipeline = pipeline  # keeps its memory alive

    def set_queue(self, port: int, rate: float, limit: int) -> None:
        """Bits per second, and the packets that may wait. Rate 0 takes the queue away."""
        self._library.worker_set_queue(self.worker, self.node, port, rate and 8e9 / rate, limit)

    def inject(self, frame: bytes) -> None:
        self._library.worker_inject(self.worker, self.node, self.wiring.cpu_port, frame, len(frame))


class Forwarder:
    """One thread and one ring for some switches, so that a batch spans all their ports."""

    def __init__(self, datapaths: Sequence[Datapath]) -> None:
        self._datapaths = datapaths  # the thread uses their memory
        self._owners = inputs = {
            interface: (datapath.node, port)
            for datapath in datapaths
            for port, interface in datapath.wiring.interfaces.items()
        }
        self._inputs = self._by_index({interface_index(name): name for name in inputs})
        self._sockets = [opened for datapath in datapaths for opened in datapath.sockets]
        if inputs:
            self._ring = ring = Ring(inputs, _RING_FRAMES)
            self._sockets.append(ring.socket)
            self._frames = ffi.from_buffer(ring.memory)
            source = (ring.socket.fileno(), self._frames, ring.frame_bytes, ring.frame_count)
        else:
            # A ring that stays empty: a switch with only a CPU port needs no privilege.
            self._frames = ffi.new("char[]", _IDLE_FRAME_BYTES)
            source = (-1, self._frames, _IDLE_FRAME_BYTES, 1)
        self._worker = forwarder_library().worker_start(*source, self._inputs, len(self._inputs))
        if not self._worker:
            raise FlowloomError("cannot start a forwarding thread; check `ulimit -u` and -n")
        for datapath in datapaths:
            datapath.worker = self._worker

    def _by_index(self, names: Mapping[int, str]) -> CData:
        inputs = ffi.new("struct input[]", 1 + max(names, default=0))
        for index, name in names.items():
            inputs[index] = self._owners[name]
        return inputs

    def reopen_ports(self) -> None:
        """An interface that is made again has a new index."""
        if sum(datapath.reopen_ports() for datapath in self._datapaths):
            names = {index: name for index, name in socket.if_nameindex() if name in self._owners}
            inputs = self._by_index(names)
            forwarder_library().worker_set_inputs(self._worker, inputs, len(inputs))
            self._inputs = inputs
            with suppress(OSError):  # one has gone again
                self._ring.listen_to(names)

    def stop(self) -> None:
        forwarder_library().worker_stop(self._worker)
        close_all(self._sockets)
