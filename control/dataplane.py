"""The data plane's vocabulary, as p4src/shared/ defines it."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

PORTS = 128
GROUPS = 64
VIRTUAL_PORTS = 1024
ROW_LENGTH = 16
BUCKETS = 1024
MAX_DEROUTES = 15
TCP, UDP = 6, 17
ROCE_PORT, VXLAN_PORT = 4791, 4789  # of UDP
PSN_STEP = 1025  # what each RoCE packet adds to the position that subflow rules match
CPU_PORT = 255  # by which a switch's own probes enter it
# The tables of p4src/rack/, which only a controller of real switches fills.
RACK_TABLES = (
    "port_mtus",
    "ingress_tags",
    "egress_tags",
    "punts",
    "ipv6_sources",
    "ipv6_destinations",
)


class DropReason(IntEnum):
    NOT_IPV4 = 1
    MALFORMED = 2
    BAD_CHECKSUM = 3
    TTL_EXPIRED = 4
    NO_ROUTE = 5
    NO_ALLOWED_PORT = 6
    PORT_DOWN = 7
    TOO_BIG = 8
    WRONG_VLAN = 9
    MULTICAST = 10
    FOR_SWITCH = 11
    NEIGHBOUR_DISCOVERY = 12  # ARP too
    LLDP = 13


# Packets that are meant for the controller, and are drops only if they do not go to it.
HANDED_OVER = (DropReason.FOR_SWITCH, DropReason.NEIGHBOUR_DISCOVERY, DropReason.LLDP)
# Drops that it hears of, so that it can tell their senders.
REPORTED_DROPS = (DropReason.TTL_EXPIRED, DropReason.NO_ROUTE, DropReason.TOO_BIG)


class Selection(IntEnum):
    """How a packet picks its virtual port."""

    FLOW_HASH = 0
    ROUND_ROBIN = 1
    RANDOM = 2
    FLOWLET = 3


class Learn(IntEnum):
    """What a switch reports when it has no rule for it."""

    NOTHING = 0
    FLOWS = 1  # each flow, wherever the route offers a choice
    DESTINATIONS = 2  # each destination address, wherever the route offers a choice
    HOST_FLOWS = 3  # each flow, at the switch where it enters from a host
    MARKED_HOST_FLOWS = 4  # as HOST_FLOWS, but only flows that carry the elephant mark
    FAST_HOST_FLOWS = 5  # as HOST_FLOWS, but only once a flow exceeds `Needs.fast_rate`


class FlowKey(NamedTuple):
    """A flow's five-tuple. Fragments, and protocols other than TCP and UDP, have ports 0."""

    src: int
    dst: int
    protocol: int
    src_port: int
    dst_port: int

    @property
    def is_roce(self) -> bool:
        """Whether it is RoCEv2."""
        return self.protocol == UDP and self.dst_port == ROCE_PORT

    @property
    def is_sequenced(self) -> bool:
        """Whether its packets have a sequence number that subflow rules can match."""
        return self.protocol == TCP or self.is_roce

    def reverse(self) -> "FlowKey":
        return FlowKey(self.dst, self.src, self.protocol, self.dst_port, self.src_port)


class Metaflow(NamedTuple):
    """The flows to one address whose source ports match `value` under `mask`."""

    dst: int
    value: int = 0
    mask: int = 0


class Count(NamedTuple):
    """What a counter holds."""

    packets: int
    bytes: int


class PacketIn(NamedTuple):
    """A frame that a switch has sent to the controller."""

    port: int  # by which it came, even within a LAG
    reason: DropReason
    frame: bytes  # without any VLAN tag
    mtu: int = 0  # that it exceeds, if it is TOO_BIG


class PacketOut(NamedTuple):
    """A frame for a switch to send."""

    port: int | None  # None has the switch route it
    frame: bytes


def bitmap(ports: Iterable[int]) -> int:
    """These ports as the data plane's `bitmap_t` has them: bit p - 1 for port p."""
    return sum(1 << port - 1 for port in ports)


def group_counter_index(group: int, port: int) -> int:
    return group * PORTS + port - 1
