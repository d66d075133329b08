"""ARP (RFC 826) and IPv6's neighbour discovery (RFC 4861), in the terms that they share."""

import struct
from ipaddress import IPv6Address
from typing import NamedTuple

from flowloom.control.responders.frames import (
    BROADCAST,
    ETHERTYPE_ARP,
    ETHERTYPE_IPV4,
    Frame,
    Icmp,
    IpPacket,
    number,
)

_ARP = struct.Struct("!6sH6sI6sI")
_IPV4_OVER_ETHERNET = struct.pack("!HHBB", 1, ETHERTYPE_IPV4, 6, 4)
_REQUEST, _REPLY = 1, 2
_SOLICITATION, _ADVERTISEMENT = 135, 136
_SOURCE_MAC, _TARGET_MAC = 1, 2  # options
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20
_UNROUTED = 255  # a hop limit that shows that the packet comes from this link
_SOLICITED_NODES, _SOLICITED_MAC = int(IPv6Address("ff02::1:ff00:0")), 0x3333FF000000


class Greeting(NamedTuple):
    """A neighbour says who it is, and may ask who has another address."""

    version: int
    address: int  # 0 while it tests whether the address that it asks for is free
    mac: int
    wanted: int | None


def read_greeting(frame: Frame) -> Greeting | None:
    if frame.ether_type == ETHERTYPE_ARP and len(frame.payload) >= _ARP.size:
        kind, operation, mac, address, _, wanted = _ARP.unpack_from(frame.payload)
        if kind == _IPV4_OVER_ETHERNET:
            return Greeting(4, address, number(mac), wanted if operation == _REQUEST else None)
    packet = IpPacket.inside(frame)
    if packet and packet.ttl == _UNROUTED and packet.has_sound_icmp and len(packet.payload) >= 24:
        target = number(packet.payload[8:24])
        if packet.icmp_type == _SOLICITATION:
            return Greeting(6, packet.src, frame.src, target)
        if packet.icmp_type == _ADVERTISEMENT:
            return Greeting(6, target, frame.src, None)
    return None


def _arp(operation: int, mac: int, address: int, their_mac: int, theirs: int) -> Frame:
    ends = (mac.to_bytes(6, "big"), address, their_mac.to_bytes(6, "big"), theirs)
    message = _ARP.pack(_IPV4_OVER_ETHERNET, operation, *ends)
    return Frame(their_mac or BROADCAST, mac, ETHERTYPE_ARP, message)


def _about(target: int, flags: int, option: int, mac: int) -> bytes:
    target_bytes = bytes([flags, 0, 0, 0]) + target.to_bytes(16, "big")
    return target_bytes + bytes([option, 1]) + mac.to_bytes(6, "big")


def question(version: int, wanted: int, address: int, mac: int) -> Frame:
    """Asks who has `wanted`, from this address and MAC."""
    if version == 4:
        return _arp(_REQUEST, mac, address, 0, wanted)
    low, body = wanted & 0xFFFFFF, _about(wanted, 0, _SOURCE_MAC, mac)
    message = Icmp(6, address, _SOLICITED_NODES | low, _SOLICITATION, 0, body)
    return message.in_frame(_SOLICITED_MAC | low, mac, _UNROUTED)


def answer(asker: Greeting, address: int, mac: int) -> Frame:
    """Says that `address` is at this MAC."""
    if asker.version == 4:
        return _arp(_REPLY, mac, address, asker.mac, asker.address)
    body = _about(address, _ROUTER | _SOLICITED | _OVERRIDE, _TARGET_MAC, mac)
    message = Icmp(6, address, asker.address, _ADVERTISEMENT, 0, body)
    return message.in_frame(asker.mac, mac, _UNROUTED)
