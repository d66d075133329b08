"""The five papers' schemes on IPv6, through the real tables of a whole fabric."""

from dataclasses import replace
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6

from flowloom.control.dataplane import CPU_PORT
from flowloom.control.responders.gateway import Gateway
from flowloom.control.schedulers import SCHEDULERS
from flowloom.testing.fabric import RATE, TableFabric
from flowloom.testing.packets import frame
from flowloom.topo.generators import load_fabric

MESH = "hyperx:l=1,s=4,t=3"


def network(topo, scheduler, **context):
    """Every second host has an address that does not follow from its IPv4 one."""
    fabric, first = load_fabric(topo), int(IPv6Address("2001:db8::"))
    own = {host.name: first + (n << 64) + 1 for n, host in enumerate(fabric.hosts) if n % 2}
    return TableFabric(replace(fabric, ipv6=own), scheduler, **context)


def test_localflow_spreads_one_flow_over_both_spines():
    net = network("leafspine", "localflow:interval=1s")
    loads = net.run([net.sender("h0", "h15", ipv6=True)], seconds=3)
    assert [loads["l0", "s0"], loads["l0", "s1"]] == pytest.approx([0.5, 0.5], abs=0.05)


def test_hedera_pins_four_elephants_to_a_spine_each():
    net = network("leafspine:leaves=2,spines=4,hosts=4", "hedera:interval=1s")
    senders = [net.sender(f"h{n}", f"h{n + 4}", share=0.3, ipv6=True) for n in range(4)]
    net.run(senders, seconds=2)
    assert {action for action, _ in net.rules("flows")["l0"].values()} == {"pin_flow"}
    assert sorted(net.path(sender)[1] for sender in senders) == ["s0", "s1", "s2", "s3"]


def test_dahu_deroutes_what_the_direct_link_cannot_carry():
    net = network(MESH, "dahu:cautious=false")
    flows = [net.sender(f"h{n % 3}", f"h{3 + n % 3}", 2000 + n, 0.1, ipv6=True) for n in range(24)]
    loads = net.run(flows, seconds=8)
    # 2.4 links' worth, over three paths.
    assert max(loads["s0", other] for other in ("s1", "s2", "s3")) <= 1.01


def test_micetrap_sees_the_mark_and_keeps_mice_off_the_elephants_path():
    net = network("leafspine:leaves=3,spines=2,hosts=2", "micetrap")
    elephant = net.sender("h2", "h4", share=0.96, dscp=8, ipv6=True)
    mice = [
        net.sender("h0", f"h{4 + n % 2}", 2000 + n, share=0.001, size=151, ipv6=True)
        for n in range(300)
    ]
    loads = net.run([elephant, *mice], seconds=8)
    # With w of the mice's 0.3 on it: w = 0.6 (1 - w) / (0.96 + 0.6), so w = 0.6 / 2.16.
    assert loads["l0", net.path(elephant)[1]] / 0.3 == pytest.approx(0.6 / 2.16, abs=0.05)


def test_mincost_gives_each_of_three_flows_a_path_of_its_own():
    fabric = network(MESH, "ecmp")
    senders = [
        fabric.sender(f"h{n}", f"h{n + 3}", udp=True, share=0.3, ipv6=True) for n in range(3)
    ]
    net = network(MESH, "mincost:idle=1s", demands={one.key: 0.3 * RATE for one in senders})
    net.run(senders, seconds=2)
    assert {net.path(sender)[1] for sender in senders} == {"s1", "s2", "s3"}


@pytest.mark.parametrize("scheme", ["conga", "hula", "drill", "adaptive"])
def test_a_scheme_in_slots_delivers_it(scheme):
    net = network("leafspine", scheme)
    senders = [net.sender("h1", "h14", 2000 + n, share=0.05, ipv6=True) for n in range(16)]
    assert net.run(senders, seconds=1)["l3", "h14"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    "scheme", [*SCHEDULERS, "localflow:variant=metaflow", "mincost:short=ecmp"]
)
def test_flows_to_and_from_a_switch_or_a_stranger_upset_no_scheduler(scheme):
    """The pipeline reports them like any other, and they have an end that is no host."""
    net = TableFabric("leafspine:leaves=2", scheme)
    gateway = Gateway(net.fabric, net.plane.table_sizes)
    wanted = net.plane.tables
    net.plane.tables = lambda name: gateway.tables(name, wanted(name), net.plane.paths)
    net.sync()
    strays = [
        ("l0", 1, IP(src="10.0.0.1", dst="198.18.0.2")),
        ("l0", 1, IPv6(src="2001:db8::9", dst="fd00::10.0.1.1")),
        ("l0", CPU_PORT, IP(src="198.18.0.1", dst="10.0.1.1")),
        ("s0", CPU_PORT, IP(src="198.18.0.3", dst="10.0.1.1")),
    ]
    frames = [(name, port, bytes(frame() / ip / TCP() / bytes(1400))) for name, port, ip in strays]
    sender = net.sender("h0", "h4", share=0.3)
    for _ in range(7):
        for name, port, data in frames * 80:
            assert net.switches[name].pipeline.process(port, data, round(net.time * 1e6))[0] < 9
        assert net.run([sender], seconds=1)["l1", "h4"] == pytest.approx(0.3)
    assert net.plane.faults() == {}
