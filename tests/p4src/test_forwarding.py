"""Routes, rewrites, options, fragments and drops."""

import pytest
from scapy.layers.inet import ICMP, IP, IPOption_NOP, IPOption_RR, fragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q

from flowloom.control.dataplane import Selection
from flowloom.testing.packets import DST, SRC, address, flow_key, frame, tcp, udp


def route_to(switch, port, prefix="10.0.9.0", length=24):
    switch.add("routes", [(address(prefix), length)], "to_port", port)


def as_forwarded(packet, port):
    """What a router must send, with the checksum by scapy."""
    expected = packet.copy()
    expected.src, expected.dst = f"06:00:00:00:{port:02x}:00", f"02:00:00:00:00:{port:02x}"
    expected[IP].ttl -= 1
    del expected[IP].chksum
    return bytes(expected)


@pytest.mark.parametrize("port", [2, 3, 32])
def test_a_hop_rewrites_addresses_ttl_and_checksum_and_nothing_else(switch, port):
    route_to(switch, port)
    packets = [tcp(size=1460), udp(size=7), frame() / IP(src=SRC, dst=DST, ttl=2) / ICMP()]
    assert switch.exchange(packets) == [(port, as_forwarded(p, port)) for p in packets]


def test_the_longest_prefix_wins(switch):
    route_to(switch, 3, "0.0.0.0", 0)
    route_to(switch, 5, "10.0.9.1", 32)
    route_to(switch, 4, "10.0.9.0", 24)
    packets = [tcp(dst=dst) for dst in ("10.0.9.1", "10.0.9.2", "10.0.8.1")]
    assert switch.ports(packets) == [5, 4, 3]


@pytest.mark.parametrize("options", [[IPOption_NOP()] * 4, [IPOption_RR(routers=[SRC] * 9)]])
def test_options_are_kept_and_the_ports_behind_them_are_found(switch, options):
    route_to(switch, 3)
    switch.add("flows", flow_key(), "pin_flow", 4)
    packet = tcp(options=options, size=10)
    assert switch.exchange([packet]) == [(4, as_forwarded(packet, 4))]


@pytest.mark.parametrize("selection", list(Selection))
def test_all_fragments_of_a_datagram_take_one_path(switch, selection):
    switch.configure(selection=selection)
    switch.route([3, 4, 5, 6])
    # Only the first fragment could match this rule.
    switch.add("flows", flow_key(protocol=17), "pin_flow", 32)
    used = set()
    for host in range(1, 13):
        pieces = fragment(udp(size=4000, dst=f"10.0.9.{host}"), 800)
        left = switch.exchange(pieces)
        (port,) = {port for port, _ in left}
        assert [data for _, data in left] == [as_forwarded(piece, port) for piece in pieces]
        used.add(port)
    assert 1 < len(used) <= 4
    assert 32 not in used


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (frame() / ARP(psrc=SRC, pdst=DST, hwsrc="02:00:00:00:00:01"), "NEIGHBOUR_DISCOVERY"),
        (bytes(12) + b"\x88\x47" + bytes(46), "NOT_IPV4"),
        (frame() / IPv6(src="fd00::1", dst="fd00::10.0.9.1"), "NO_ROUTE"),
        (frame() / IPv6(src="fd00::1", dst="ff02::16"), "MULTICAST"),
        (frame() / IPv6(src="fd00::1", dst="fd00::2", hlim=1), "TTL_EXPIRED"),
        (frame() / IPv6(src="fd00::1", dst="fd00::2", version=4), "MALFORMED"),
        (frame() / Dot1Q(vlan=7) / tcp()[IP], "WRONG_VLAN"),
        (tcp(version=6), "MALFORMED"),
        (tcp(ihl=4), "MALFORMED"),
        (tcp(ihl=15), "MALFORMED"),
        (bytes(tcp())[:40], "MALFORMED"),
        (tcp(chksum=0x1234), "BAD_CHECKSUM"),
        (tcp(ttl=1), "TTL_EXPIRED"),
        (tcp(ttl=0), "TTL_EXPIRED"),
        (tcp(dst="10.1.0.1"), "NO_ROUTE"),
        (tcp(dst="10.0.1.1"), "NO_ALLOWED_PORT"),
        (tcp(dst="10.0.7.1"), "PORT_DOWN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_drop_is_counted_under_its_reason(switch, packet, reason):
    route_to(switch, 3)
    route_to(switch, 1, "10.0.1.0")
    route_to(switch, 7, "10.0.7.0")
    assert switch.exchange([packet]) == []
    assert switch.drops() == {reason: 1}


def test_ports_count_what_they_send(switch):
    route_to(switch, 3)
    switch.exchange([tcp(size=100), tcp(size=200), tcp(ttl=1)])
    counts = switch.rule_counts("egress_ports")
    assert counts[3,] == (2, 2 * 54 + 300)
    assert counts[4,] == (0, 0)
