"""One flow, what its headers cost on the wire, and what became of it."""

from typing import Literal, NamedTuple, Protocol

from flowloom.topo.fabric import Fabric

Transport = Literal["tcp", "udp"]

FRAME_BYTES = 1514
# What a full frame carries after Ethernet, IPv4, and TCP with timestamps or UDP.
PAYLOAD_BYTES: dict[Transport, int] = {"tcp": 1448, "udp": 1472}
IP_PROTOCOL: dict[Transport, int] = {"tcp": 6, "udp": 17}
MAX_FLOWS = 5_000_000


class Flow(NamedTuple):
    src: str
    dst: str
    size: int | None = None  # bytes; None sends until the run ends
    start: float = 0.0
    transport: Transport = "tcp"
    rate: float | None = None  # a UDP flow's bits per second on the wire
    src_port: int = 0
    dst_port: int = 0

    @property
    def efficiency(self) -> float:
        """Payload per byte on the wire, in full frames."""
        return PAYLOAD_BYTES[self.transport] / FRAME_BYTES


class FlowOutcome(NamedTuple):
    delivered: int = 0  # bytes that reached the application
    delivered_in_warmup: int = 0
    finish: float | None = None
    retransmissions: int = 0
    longest_stall: float = 0.0  # seconds without a delivery


class FlowSource(Protocol):
    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        """The flows, without ports. The same arguments give the same flows."""

    def mean_flow_bytes(self) -> float | None:
        """The exact mean, where sizes are drawn from a distribution."""
