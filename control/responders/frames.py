"""Ethernet frames and IP packets of either family, as far as a gateway reads and writes them."""

import struct
from typing import NamedTuple

ETHERTYPE_IPV4, ETHERTYPE_ARP, ETHERTYPE_VLAN, ETHERTYPE_IPV6 = 0x0800, 0x0806, 0x8100, 0x86DD
ICMP, ICMPV6 = 1, 58
BROADCAST = 2**48 - 1
_SHORTEST_FRAME = 60
_IPV4, _IPV6 = struct.Struct("!BBHHHBBHII"), struct.Struct("!IHBB16s16s")
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF
_IPV6_FRAGMENT = 44


def number(data: bytes) -> int:
    return int.from_bytes(data, "big")


class Frame(NamedTuple):
    dst: int
    src: int
    ether_type: int
    payload: bytes

    @classmethod
    def read(cls, data: bytes) -> "Frame":
        return cls(number(data[:6]), number(data[6:12]), number(data[12:14]), data[14:])

    def written(self, vlan: int | None = None) -> bytes:
        types = (self.ether_type,) if vlan is None else (ETHERTYPE_VLAN, vlan, self.ether_type)
        macs = (self.dst << 48 | self.src).to_bytes(12, "big")
        header = macs + struct.pack(f"!{len(types)}H", *types)
        return (header + self.payload).ljust(_SHORTEST_FRAME, b"\0")


def _checksum(data: bytes) -> int:
    """RFC 1071. Adding 16-bit words with their carries is arithmetic modulo 65,535."""
    return -number(data + b"\0" * (len(data) % 2)) % 0xFFFF


def _summed(data: bytes, at: int, before: bytes = b"") -> bytes:
    return data[:at] + _checksum(before + data).to_bytes(2, "big") + data[at + 2 :]


def _pseudo_header(version: int, src: int, dst: int, length: int) -> bytes:
    """What ICMP's checksum covers beside the message."""
    if version == 4:
        return b""
    return (src << 128 | dst).to_bytes(32, "big") + struct.pack("!II", length, ICMPV6)


class IpPacket(NamedTuple):
    version: int
    src: int
    dst: int
    protocol: int
    ttl: int
    payload: bytes
    whole: bytes  # with its header, and without the frame's padding
    may_fragment: bool = False
    is_fragment: bool = False
    is_later_fragment: bool = False

    @classmethod
    def inside(cls, frame: Frame) -> "IpPacket | None":
        data = frame.payload
        if frame.ether_type == ETHERTYPE_IPV4 and len(data) >= _IPV4.size:
            first, _, length, _, flags, ttl, protocol, _, src, dst = _IPV4.unpack_from(data)
            return cls(
                *(4, src, dst, protocol, ttl, data[4 * (first & 15) : length], data[:length]),
                may_fragment=not flags & _DONT_FRAGMENT,
                is_fragment=bool(flags & (_MORE_FRAGMENTS | _OFFSET)),
                is_later_fragment=bool(flags & _OFFSET),
            )
        if frame.ether_type == ETHERTYPE_IPV6 and len(data) >= _IPV6.size:
            _, length, protocol, ttl, src, dst = _IPV6.unpack_from(data)
            whole = data[: _IPV6.size + length]
            return cls(
                *(6, number(src), number(dst), protocol, ttl, whole[_IPV6.size :], whole),
                is_fragment=protocol == _IPV6_FRAGMENT,
            )
        return None

    @property
    def icmp_type(self) -> int | None:
        is_icmp = self.protocol == (ICMP if self.version == 4 else ICMPV6)
        return self.payload[0] if is_icmp and self.payload and not self.is_later_fragment else None

    @property
    def has_sound_icmp(self) -> bool:
        """Whether it holds a whole message, with the right checksum."""
        before = _pseudo_header(self.version, self.src, self.dst, len(self.payload))
        is_whole = self.icmp_type is not None and not self.is_fragment and len(self.payload) >= 8
        return is_whole and not _checksum(before + self.payload)


class Icmp(NamedTuple):
    """A message to send, with its IP header's addresses."""

    version: int
    src: int
    dst: int
    kind: int
    code: int
    body: bytes  # all that follows the checksum

    def in_frame(self, dst_mac: int, src_mac: int, ttl: int) -> Frame:
        message = bytes([self.kind, self.code, 0, 0]) + self.body
        before = _pseudo_header(self.version, self.src, self.dst, len(message))
        message = _summed(message, 2, before)
        if self.version == 6:
            ends = (address.to_bytes(16, "big") for address in (self.src, self.dst))
            header = _IPV6.pack(6 << 28, len(message), ICMPV6, ttl, *ends)
            return Frame(dst_mac, src_mac, ETHERTYPE_IPV6, header + message)
        length = _IPV4.size + len(message)
        header = _IPV4.pack(0x45, 0, length, 0, _DONT_FRAGMENT, ttl, ICMP, 0, self.src, self.dst)
        return Frame(dst_mac, src_mac, ETHERTYPE_IPV4, _summed(header, 10) + message)
