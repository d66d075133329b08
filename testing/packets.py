"""Scapy packets for the `switch` fixture, and the addresses that it uses."""

from ipaddress import IPv4Address
from typing import Any

from scapy.contrib.roce import BTH
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.packet import Packet

from flowloom.control.dataplane import ROCE_PORT, FlowKey

SRC, DST = "10.0.0.1", "10.0.9.1"


def address(text: str) -> int:
    """An IPv4 address as tables hold it."""
    return int(IPv4Address(text))


def port_mac(port: int) -> int:
    return 0x06_00_00_00_00_00 | port << 8


def peer_mac(port: int) -> int:
    return 0x02_00_00_00_00_00 | port


def frame(deroutes: int = 0) -> Packet:
    """An Ethernet header from a neighbour, with the count of detours that the packet has taken."""
    return Ether(src=f"06:00:00:01:01:0{deroutes:x}", dst="06:00:00:00:01:00")


def tcp(sport: int = 1000, seq: int = 0, size: int = 0, deroutes: int = 0, **ip: Any) -> Packet:
    """A segment from SRC to port 80 of DST, with `size` bytes. `ip` sets its IP fields."""
    segment = TCP(sport=sport, dport=80, seq=seq) / bytes(size)
    return frame(deroutes) / IP(**{"src": SRC, "dst": DST, **ip}) / segment


def udp(sport: int = 1000, size: int = 0, **ip: Any) -> Packet:
    """A datagram, likewise."""
    return frame() / IP(**{"src": SRC, "dst": DST, **ip}) / UDP(sport=sport, dport=80) / bytes(size)


def roce(sport: int = 1000, psn: int = 0, queue_pair: int = 1, size: int = 0, **ip: Any) -> Packet:
    """A RoCEv2 packet, likewise, to port 4791."""
    datagram = UDP(sport=sport, dport=ROCE_PORT) / BTH(dqpn=queue_pair, psn=psn) / bytes(size)
    return frame() / IP(**{"src": SRC, "dst": DST, **ip}) / datagram


def flow_key(sport: int = 1000, protocol: int = 6, dport: int = 80) -> FlowKey:
    """The match for those packets in the table `flows`."""
    return FlowKey(address(SRC), address(DST), protocol, sport, dport)
