"""A router's ICMP: RFC 1812, section 4.3, and for IPv6 RFC 4443."""

from collections.abc import Container, Mapping
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from flowloom.control.dataplane import TCP, UDP, DropReason
from flowloom.control.responders.frames import Icmp, IpPacket


class _Family(NamedTuple):
    echo_request: int
    echo_reply: int
    queries: Container[int]  # the types that are not errors, and so may cause one
    errors: Mapping[DropReason, tuple[int, int]]  # types and codes
    most_quoted: int  # bytes of a packet, so that the error crosses any link


_FAMILIES = {
    4: _Family(
        *(8, 0, (0, 8, 13, 14)),
        errors={
            DropReason.TTL_EXPIRED: (11, 0),
            DropReason.NO_ROUTE: (3, 1),
            DropReason.FOR_SWITCH: (3, 3),
            DropReason.TOO_BIG: (3, 4),
        },
        most_quoted=576 - 28,
    ),
    6: _Family(
        *(128, 129, range(128, 256)),
        errors={
            DropReason.TTL_EXPIRED: (3, 0),
            DropReason.NO_ROUTE: (1, 0),
            DropReason.FOR_SWITCH: (1, 4),
            DropReason.TOO_BIG: (2, 0),
        },
        most_quoted=1280 - 48,
    ),
}


def _is_one_node(version: int, address: int) -> bool:
    one = IPv4Address(address) if version == 4 else IPv6Address(address)
    is_broadcast = version == 4 and one.is_reserved
    return not (one.is_multicast or one.is_unspecified or one.is_loopback or is_broadcast)


def reply_to(packet: IpPacket, reason: DropReason, mtu: int, source: int) -> Icmp | None:
    """What to tell the sender of a packet that went no further, if anything."""
    version, family = packet.version, _FAMILIES[packet.version]
    if not (_is_one_node(version, packet.src) and _is_one_node(version, packet.dst)):
        return None
    if reason is DropReason.FOR_SWITCH:
        source = packet.dst
        if packet.icmp_type == family.echo_request and packet.has_sound_icmp:
            return Icmp(version, source, packet.src, family.echo_reply, 0, packet.payload[4:])
        if packet.protocol not in (TCP, UDP):
            return None
    is_error = packet.icmp_type is not None and packet.icmp_type not in family.queries
    is_too_big = reason is DropReason.TOO_BIG
    if is_error or packet.is_later_fragment or (is_too_big and packet.may_fragment):
        return None
    body = (mtu * is_too_big).to_bytes(4, "big") + packet.whole[: family.most_quoted]
    return Icmp(version, source, packet.src, *family.errors[reason], body)
