"""What the embedded switch does at its interfaces, outside any program."""

import subprocess

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from flowloom.base.tools import require_tool
from flowloom.control.addresses import EMBEDDING_PREFIX
from flowloom.control.dataplane import DropReason
from flowloom.control.entries.rack import PUNTS
from flowloom.p4src.build import current_program
from flowloom.testing.dataplane import Dataplane
from flowloom.testing.packets import DST, SRC, frame, udp
from flowloom.testing.process import SwitchProcess


@pytest.fixture(scope="module")
def marking():
    switch = Dataplane(SwitchProcess("embedded", "--ecn-depth", "3"), current_program())
    yield switch
    switch.close()


def run_inside(switch, tool, words):
    subprocess.run([*switch.process.inside(), require_tool(tool), *words.split()], check=True)


def test_a_queue_marks_capable_ipv6_packets_with_or_without_a_tag(marking):
    marking.reset()
    marking.route([3])
    marking.add("ipv6_destinations", [EMBEDDING_PREFIX], "destination_is_embedded")
    run_inside(marking, "tc", "qdisc add dev port3 root handle 1: htb default 1")
    run_inside(marking, "tc", "class add dev port3 parent 1: classid 1:1 htb rate 1mbit")
    header = IPv6(src=f"fd00::{SRC}", dst=f"fd00::{DST}", fl=0xFFFFF)
    packets = [frame() / header / UDP() / bytes(1000) for _ in range(16)]
    for number, packet in enumerate(packets):
        packet[IPv6].tc = 0xFC + 2 * (number != 14)
    for _ in ("untagged", "tagged"):
        left = [Ether(data)[IPv6] for _, data in marking.exchange(packets)]
        assert [one.tc for one in (left[0], *left[13:])] == [0xFE, 0xFF, 0xFC, 0xFF]
        assert {(one.version, one.fl) for one in left} == {(6, 0xFFFFF)}
        marking.add("egress_tags", [3], "add_tag", 9)


def test_a_frame_too_long_for_the_ring_is_counted_and_never_sent_cut_short(marking):
    """As when a host's offloads are on."""
    marking.reset()
    marking.route([4])
    for interface in ("port1", "wire1", "port4", "wire4"):
        run_inside(marking, "ip", f"link set {interface} mtu 65000")
    assert marking.copies(udp(size=40_000)) == {}
    marking.install({"punts": PUNTS})
    marking.add("port_mtus", [4], "set_mtu", 1500)
    assert marking.exchange([udp(size=40_000)]) == []
    assert marking.drops() == {"TOO_BIG": 1}
    (heard,) = marking.packet_ins()
    assert (heard.reason, Ether(heard.frame)[IP].len) == (DropReason.TOO_BIG, 40_028)
