"""A LAG is one next hop, with a hash of its own inside."""

from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.l2 import Ether

from flowloom.control.dataplane import Selection
from flowloom.control.entries.routes import port_entries
from flowloom.testing.fabric import TableFabric
from flowloom.testing.packets import tcp
from flowloom.topo.fabric import FabricBuilder

FLOWS = [tcp(sport) for sport in range(1000, 1400)]
SPREAD = 40  # four standard deviations of 400 draws, at least


def wire(switch, rates=()):
    """Ports 3 and 4 are one LAG, and 5 and 6 another. `rates` are by link, from port 1."""
    builder = FabricBuilder()
    builder.add_switch("leaf", hosts=2)
    for spine in map(builder.add_switch, "ab"):
        builder.connect("leaf", spine)
        builder.connect(spine, "leaf")
    fabric = replace(builder.build(), lags=((2, 3), (4, 5))).with_rates(dict(rates))
    switch.replace({**switch.managed.installed, **port_entries(fabric, "leaf")})
    switch.configure(seed=0x6B2F91D3)


def test_the_member_is_independent_of_the_path_and_the_first_port_counts_all(switch):
    wire(switch)
    switch.route([3, 5])
    used = Counter(switch.ports(FLOWS))
    assert used == pytest.approx(dict.fromkeys([3, 4, 5, 6], 100), abs=SPREAD)
    counts = switch.rule_counts("egress_ports")
    assert [counts[port,].packets for port in (3, 4, 5)] == [
        used[3] + used[4],
        0,
        used[5] + used[6],
    ]


@pytest.mark.parametrize(
    ("rates", "wanted"), [({2: 0}, {4: 400}), ({3: 0}, {3: 400}), ({3: 3e9}, {3: 100, 4: 300})]
)
def test_live_members_share_by_their_rates(switch, rates, wanted):
    wire(switch, rates)
    switch.route([3])
    assert Counter(switch.ports(FLOWS)) == pytest.approx(wanted, abs=SPREAD)


@pytest.mark.parametrize("selection", [Selection.ROUND_ROBIN, Selection.RANDOM])
def test_a_sprayed_flow_keeps_to_one_member_of_each(switch, selection):
    wire(switch)
    switch.configure(selection=selection)
    switch.route([3, 5])
    assert sorted((port - 3) // 2 for port in set(switch.ports([tcp() for _ in range(40)]))) == [
        0,
        1,
    ]


@pytest.mark.parametrize("member", [3, 4])
def test_no_packet_goes_back_into_its_lag_and_its_detours_are_kept(switch, member):
    wire(switch)
    switch.route([3, 5])
    left = switch.exchange([tcp(sport, deroutes=2) for sport in range(40)], member)
    assert (len(left), {port for port, _ in left}) == (40, {5, 6})
    assert {Ether(data).src[-1] for _, data in left} == {"2"}


def test_two_tiers_of_lags_do_not_make_the_same_choice():
    net = TableFabric("leafspine:leaves=2,spines=1,hosts=1,lag=2", "ecmp")
    senders = [net.sender("h0", "h1", sport) for sport in range(1000, 1400)]
    pairs = Counter(tuple(hop[2] for hop in net.hops(sender)[:2]) for sender in senders)
    assert list(pairs.values()) == pytest.approx([100] * 4, abs=SPREAD)
