"""Ordinary hosts on a real switch, with the control plane's entries and its gateway's answers.

The switch is l0. Ports 1 and 2 have h0 and h1, and 3 and 4 the spines; h2 and h3 are on l1.
"""

import time
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPerror, UDPerror
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
    IPv6ExtHdrFragment,
)
from scapy.layers.l2 import ARP, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from flowloom.control.dataplane import DropReason, FlowKey, Learn
from flowloom.control.p4runtime.switch import PUNT_LIMITS
from flowloom.control.responders.gateway import Gateway
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.p4src.build import MAIN_SOURCE
from flowloom.testing.packets import address
from flowloom.topo.generators import load_fabric
from support.manual import ROOT

FABRIC = load_fabric("leafspine:leaves=2,spines=2,hosts=2")
H0, H1, H2, L0, S0 = "10.0.0.1", "10.0.0.2", "10.0.1.1", "198.18.0.1", "198.18.0.3"
OWN_MAC, PORT_MAC = "08:00:27:aa:bb:cc", "06:00:00:00:01:00"
ETHER = Ether(src=OWN_MAC, dst=PORT_MAC)
FROM_SPINE = Ether(src="06:00:00:02:01:00", dst="06:00:00:00:03:00")
CONGA = ROOT / "control" / "schedulers" / "conga" / "conga.p4"
SHARED = [MAIN_SOURCE, MAIN_SOURCE.with_name("tofino_twin.p4")]
# CONGA stands for the programs in slots, since it has a header of its own.
in_slots_too = pytest.mark.parametrize("source", [*SHARED, CONGA], ids=lambda path: path.stem)


def six(text):
    return str(ip_address(f"fd00::{text}"))


def as_scapy_would(packet):
    """With every length and checksum worked out again."""
    fresh = packet.copy()
    for layer in fresh.iterpayloads():
        if "error" in type(layer).__name__:
            break
        for field in {"chksum", "cksum"} & {one.name for one in layer.fields_desc}:
            delattr(layer, field)
    return bytes(fresh)


class Rack:
    def __init__(self, switch, **changes):
        fabric, limits = replace(FABRIC, **changes), switch.schema.limits
        choice = parse_choice("ecmp" if limits.has_rules else "conga")
        self.switch, self.plane = switch, ControlPlane(choice, fabric, Context(1), limits)
        self.gateway = Gateway(fabric, limits.table_sizes)
        self.write()

    def write(self):
        self.switch.replace(self.gateway.tables("l0", self.plane.tables("l0"), self.plane.paths))

    def send_out(self, packets):
        for packet in packets:
            self.switch.wait(self.switch.managed.send_packet(*packet))
        left = self.switch.process.receive(len(packets), 10)
        assert len(left) == len(packets)
        return [(port, Ether(data)) for port, data in left]

    def ask(self, packet, port=1):
        """What the controller has the switch send, as ports and packets."""
        assert self.switch.exchange([packet], port) == []
        (heard,) = self.switch.wait(self.switch.managed.next_report(), 10).packets
        answer = self.gateway.answer("l0", heard)
        if answer.has_learned:
            self.write()
        left = self.send_out(answer.packets)
        assert [as_scapy_would(one) for _, one in left] == [bytes(one) for _, one in left]
        return left

    def mac_of_h0(self):
        port, packet = self.switch.send(ETHER / IP(src=H1, dst=H0) / UDP(), 2)
        assert port == 1
        return packet.dst


def who_has(wanted, asker=H0):
    return Ether(src=OWN_MAC, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=OWN_MAC, psrc=asker, pdst=wanted)


@in_slots_too
def test_arp_is_answered_for_a_gateway_or_a_neighbour_and_teaches_the_hosts_mac(switch):
    rack = Rack(switch)
    assert rack.mac_of_h0() != OWN_MAC
    for wanted in ("169.254.0.1", "10.0.0.254", H1):
        ((port, reply),) = rack.ask(who_has(wanted))
        assert (port, reply.dst, reply.src) == (1, OWN_MAC, PORT_MAC)
        arp = reply[ARP]
        assert (arp.op, arp.hwsrc, arp.psrc, arp.hwdst, arp.pdst) == (
            2,
            PORT_MAC,
            wanted,
            OWN_MAC,
            H0,
        )
    assert rack.mac_of_h0() == OWN_MAC
    assert switch.drops() == {}


def test_a_host_that_tests_or_announces_its_address_hears_of_no_conflict(switch):
    rack = Rack(switch)
    assert rack.ask(who_has(H0, asker="0.0.0.0")) == []
    assert rack.ask(ETHER / IPv6(src="::", dst="ff02::1:ff00:1") / ICMPv6ND_NS(tgt=six(H0))) == []
    rack.ask(who_has("10.0.0.254", asker=H1))
    assert rack.mac_of_h0() != OWN_MAC, "it is learned only from the host's own address"
    assert rack.ask(who_has(H0)) == []
    assert rack.mac_of_h0() == OWN_MAC


def test_a_silent_host_is_asked_until_it_answers_and_the_next_controller_remembers(switch):
    rack = Rack(switch)
    asked = dict(rack.send_out(rack.gateway.inquiries("l0")))
    assert {port: (one[ARP].op, one[ARP].pdst) for port, one in asked.items()} == {
        1: (1, H0),
        2: (1, H1),
    }
    rack.ask(ETHER / ARP(op=2, hwsrc=OWN_MAC, psrc=H0, hwdst=PORT_MAC, pdst=asked[1][ARP].psrc))
    assert [packet.port for packet in rack.gateway.inquiries("l0")] == [2]
    rack.gateway = Gateway(FABRIC, switch.schema.limits.table_sizes)
    rack.gateway.resume("l0", switch.managed.installed)
    rack.write()
    assert rack.mac_of_h0() == OWN_MAC


@in_slots_too
def test_a_solicitation_is_answered_whether_it_is_multicast_or_not(switch):
    rack = Rack(switch)
    for dst, wanted in (("ff02::1:ff00:1", "fe80::1"), (six(H1), six(H1))):
        asking = ICMPv6ND_NS(tgt=wanted) / ICMPv6NDOptSrcLLAddr(lladdr=OWN_MAC)
        ((port, reply),) = rack.ask(ETHER / IPv6(src=six(H0), dst=dst) / asking)
        assert (port, reply.dst, reply[IPv6].dst, reply[IPv6].hlim) == (1, OWN_MAC, six(H0), 255)
        assert (reply[ICMPv6ND_NA].tgt, reply[ICMPv6ND_NA].S) == (wanted, 1)
        assert reply[ICMPv6NDOptDstLLAddr].lladdr == PORT_MAC
    assert rack.mac_of_h0() == OWN_MAC


@in_slots_too
def test_a_switch_answers_a_ping_from_near_or_far_and_passes_on_one_for_another(switch):
    rack = Rack(switch, gateways={"h0": address("10.0.0.254")})
    ping = ICMP(id=7, seq=9) / b"odd"
    for own, ttl in ((L0, 64), ("169.254.0.1", 1), ("10.0.0.254", 64)):
        ((port, reply),) = rack.ask(ETHER / IP(src=H0, dst=own, ttl=ttl) / ping)
        assert (port, reply[IP].src, reply[IP].dst, reply[ICMP].type) == (1, own, H0, 0)
        assert (reply[ICMP].id, reply[ICMP].seq, reply.load) == (7, 9, b"odd")
    for asker, own in (("fe80::99", "fe80::1"), (six(H0), six(L0))):
        ((_, reply),) = rack.ask(ETHER / IPv6(src=asker, dst=own) / ICMPv6EchoRequest(data=b"odd"))
        assert (reply[IPv6].src, reply[IPv6].dst, reply[ICMPv6EchoReply].data) == (
            own,
            asker,
            b"odd",
        )
    ((port, reply),) = rack.ask(FROM_SPINE / IP(src=H2, dst=L0) / ping, 3)
    assert port in (3, 4)
    routed = IP(bytes(reply)[bytes(reply).index(b"\x45\x00", 14) :])  # past any scheme's header
    assert (routed.src, routed.dst, routed.ttl) == (L0, H2, 64)
    assert switch.send(ETHER / IP(src=H0, dst=S0) / ping)[0] == 3


@in_slots_too
def test_traceroute_hears_which_switch_its_probe_ended_at(switch):
    rack, probe = Rack(switch), UDP(sport=4000, dport=33434) / b"probe"
    for dst, ttl, wanted in ((H2, 1, (11, 0)), ("10.9.9.9", 5, (3, 1)), (L0, 1, (3, 3))):
        sent = ETHER / IP(src=H0, dst=dst, ttl=ttl) / probe
        ((port, reply),) = rack.ask(sent)
        assert (port, reply[IP].src, reply[ICMP].type, reply[ICMP].code) == (1, L0, *wanted)
        assert (bytes(reply[IPerror]), reply[UDPerror].dport) == (bytes(sent[IP]), 33434)
    for dst, hops, kind in (
        (six(H2), 1, ICMPv6TimeExceeded),
        ("2001:db8::1", 5, ICMPv6DestUnreach),
    ):
        sent = ETHER / IPv6(src=six(H0), dst=dst, hlim=hops) / probe
        ((port, reply),) = rack.ask(sent)
        assert (port, reply[IPv6].src, bytes(reply[kind].payload)) == (
            1,
            six(L0),
            bytes(sent[IPv6]),
        )
    assert switch.drops() == {"TTL_EXPIRED": 3, "NO_ROUTE": 2}


@pytest.mark.parametrize("source", SHARED[:1], ids=["flowloom"])
def test_no_error_answers_an_error_a_later_fragment_or_a_multicast(switch):
    rack = Rack(switch)
    for packet in (
        IP(src=H0, dst=H2, ttl=1) / ICMP(type=11),
        IP(src=H0, dst=H2, ttl=1, frag=100, proto=17) / bytes(8),
        IP(src=H0, dst="224.0.0.251", ttl=1) / UDP(),
        IP(src="0.0.0.0", dst="255.255.255.255") / UDP(),
        IP(src=H0, dst=L0) / ICMP(chksum=1),
        IPv6(src=six(H0), dst=six(H2), hlim=1) / ICMPv6TimeExceeded(),
    ):
        assert rack.ask(ETHER / packet) == []


@in_slots_too
def test_a_packet_over_the_mtu_is_counted_and_its_sender_told(switch):
    rack = Rack(switch, mtu=1400)
    four, sixth = IP(src=H0, dst=H1, flags="DF") / UDP(), IPv6(src=six(H0), dst=six(H1)) / UDP()
    for packet in (four, sixth):
        assert switch.send(ETHER / packet / bytes(1400 - len(packet)))[0] == 2
    ((_, reply),) = rack.ask(ETHER / four / bytes(1401 - len(four)))
    assert (reply[ICMP].type, reply[ICMP].code, reply[ICMP].nexthopmtu) == (3, 4, 1400)
    assert (len(reply[IP]), reply[IPerror].ttl) == (576, 64)
    ((_, reply),) = rack.ask(ETHER / sixth / bytes(8900))
    assert (reply[ICMPv6PacketTooBig].mtu, len(reply[IPv6])) == (1400, 1280)
    assert rack.ask(ETHER / IP(src=H0, dst=H1) / UDP() / bytes(2000)) == []
    assert switch.drops() == {"TOO_BIG": 3}


def test_a_flood_from_one_port_is_cut_to_its_rate_and_leaves_room_for_the_others(switch):
    Rack(switch)
    (rate, burst), start = PUNT_LIMITS["punts_by_port"], time.monotonic()
    switch.exchange([bytes(who_has(H1))] * 640)
    most = burst + rate * (time.monotonic() - start)
    switch.exchange([who_has(H0, asker=H1)], 2)
    heard = Counter(packet.port for packet in switch.packet_ins())
    assert burst <= heard[1] <= most + 1
    assert heard[2] == 1
    assert switch.drops() == {"NEIGHBOUR_DISCOVERY": 640 - heard[1]}


@in_slots_too
def test_lldp_goes_to_the_controller_with_its_port_and_a_host_cannot_send_an_envelope(switch):
    Rack(switch, vlans={"h1": 20})
    lldp = bytes(Ether(src=OWN_MAC, dst="01:80:c2:00:00:0e", type=0x88CC) / bytes(46))
    envelope = bytes([3, *bytes(11), 0x90, 0x01]) + lldp
    assert switch.exchange([lldp], 2) == switch.exchange([envelope], 1) == []
    assert switch.packet_ins() == [(2, DropReason.LLDP, lldp, pytest.approx(0, abs=1500))]
    assert switch.drops() == {"NOT_IPV4": 1}


@in_slots_too
def test_a_tag_comes_off_at_its_own_port_and_goes_on_at_the_receivers(switch):
    rack = Rack(switch, vlans={"h0": 10, "h1": 20})
    for packet in (IP(src=H0, dst=H1) / TCP(), IPv6(src=six(H0), dst=six(H1)) / TCP()):
        port, left = switch.send(ETHER / Dot1Q(vlan=10) / packet)
        assert (port, left[Dot1Q].vlan, left[Dot1Q].payload.dst) == (2, 20, packet.dst)
        assert len(left) == 18 + len(packet)
    packet = IP(src=H0, dst=H2) / TCP()
    assert switch.send(ETHER / Dot1Q(vlan=10) / packet)[1].type in (0x0800, 0x88B5)
    assert switch.exchange([ETHER / packet, ETHER / Dot1Q(vlan=20) / packet]) == []
    assert switch.drops() == {"WRONG_VLAN": 2}
    ((_, reply),) = rack.ask(ETHER / Dot1Q(vlan=10) / who_has(H1)[ARP])
    assert (reply[Dot1Q].vlan, reply[ARP].op) == (10, 2)


@in_slots_too
def test_an_ipv6_hop_changes_only_the_macs_and_the_hop_limit(switch):
    Rack(switch, ipv6={"h1": int(ip_address("2001:db8:1::5"))})
    header = IPv6(src=six(H0), dst="2001:db8:1::5", tc=0xB9, fl=0xABCDE, hlim=9)
    for inner in (
        TCP() / bytes(1400),
        UDP(),
        ICMPv6EchoRequest(),
        IPv6ExtHdrFragment() / b"12345678",
    ):
        port, left = switch.send(ETHER / header / inner)
        wanted = header / inner
        wanted.hlim = 8
        assert (port, left.type, bytes(left.payload)) == (2, 0x86DD, bytes(wanted))


def ports_of(switch, packets):
    return [switch.exchange([packet])[0][0] for packet in packets]


def test_the_flow_label_enters_the_hash(switch):
    Rack(switch)
    packets = [ETHER / IPv6(src=six(H0), dst=six(H2), fl=label) / TCP() for label in range(64)]
    ports = ports_of(switch, packets)
    assert ports == ports_of(switch, packets)
    assert Counter(ports) == pytest.approx({3: 32, 4: 32}, abs=16)


def test_an_ipv6_flow_is_reported_and_split_under_its_hosts_ipv4_addresses(switch):
    Rack(switch)
    switch.configure(learn=Learn.FLOWS)
    key = FlowKey(address(H0), address(H2), 6, 20, 80)
    packets = [ETHER / IPv6(src=six(H0), dst=six(H2)) / TCP(seq=n << 11) for n in range(4)]
    switch.send(packets[0])
    assert switch.wait(switch.managed.next_report()).flows == [key]
    switch.add("flows", key, "split_flow", 3, 0)
    switch.add("subflows", [*key, (1 << 11, 1 << 11)], "pin_subflow", 4, priority=1)
    assert ports_of(switch, packets) == [3, 4, 3, 4]


def tunnelled(inner):
    outer = ETHER / IP(src=H0, dst=H2) / UDP(sport=5000, dport=4789)
    return outer / VXLAN(vni=9) / Ether(src=OWN_MAC, dst=OWN_MAC) / inner


@pytest.mark.parametrize("guest", [IP(src="192.168.0.1"), IPv6(src="fd01::1")], ids=["4", "6"])
def test_vxlan_is_hashed_and_split_by_its_inner_flow_only_when_asked(switch, guest):
    Rack(switch)
    guest = guest.copy()
    guest.dst = guest.src + "0"
    flows = [tunnelled(guest / TCP(sport=sport)) for sport in range(2000, 2064)]
    assert len(set(switch.ports(flows))) == 1
    switch.configure(hashes=["vxlan"])
    assert Counter(switch.ports(flows)) == pytest.approx({3: 32, 4: 32}, abs=16)
    key = FlowKey(address(H0), address(H2), 6, 20, 80)
    switch.add("flows", key, "split_flow", 3, 0)
    switch.add("subflows", [*key, (1 << 11, 1 << 11)], "pin_subflow", 4, priority=1)
    assert switch.ports([tunnelled(guest / TCP(seq=n << 11)) for n in range(4)]) == [3, 4, 3, 4]
    for packet in (flows[0], tunnelled(ARP(hwsrc=OWN_MAC, psrc=H0)), bytes(flows[0])[:70]):
        assert switch.exchange([packet])[0][1][34:] == bytes(packet)[34:]
