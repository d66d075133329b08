"""DRILL, adaptive routing, CONGA and HULA: packet by packet, and in whole runs."""

import time
from collections import Counter

import pytest
from scapy.layers.l2 import Ether

from flowloom.control import Entry, Plan, Probe, bitmap
from flowloom.control.schedulers import WITH_OWN_P4
from flowloom.testing import DST, SRC, address, frame, tcp
from flowloom.testing.plugin import SWITCH_KINDS
from support.manual import ROOT
from support.simulate import column, results, simulate
from support.tools import skip_without_thrift

SPINES = [3, 4, 5]


def program_of(name):
    return pytest.mark.p4(ROOT / "control" / "schedulers" / name / f"{name}.p4")


@program_of("drill")
def test_drill_keeps_to_its_last_port_while_no_queue_is_shorter(switch):
    switch.route(SPINES)
    # One at a time: a burst may queue inside BMv2, and DRILL would rightly move on.
    (port,) = {switch.send(tcp(1000 + n))[0] for n in range(32)}
    switch.route([other for other in SPINES if other != port])
    assert {switch.send(tcp())[0] for _ in range(8)} < set(SPINES) - {port}


def levels(**depths):
    """With a threshold of 0, even an empty queue is above that level."""
    return [
        Entry(
            "set_levels",
            dict(zip(("low", "middle", "high"), own, strict=True)),
            {"port": int(name[1:])},
        )
        for name, own in depths.items()
    ]


@program_of("adaptive")
def test_adaptive_draws_among_the_ports_of_the_lowest_level_and_hashes_small_frames(switch):
    switch.route(SPINES)
    switch.apply(Plan(tables={"levels": levels(p3=(0, 0, 9), p4=(0, 9, 9), p5=(0, 9, 9))}))
    switch.ports([tcp(1000 + n) for n in range(48)])  # so that each port has noted its level
    drawn = Counter(switch.ports([tcp(size=200) for _ in range(100)]))
    assert sorted(drawn) == [4, 5]
    assert min(drawn.values()) > 25  # five deviations under 50
    assert len(set(switch.ports([tcp() for _ in range(32)]))) == 1


@program_of("adaptive")
def test_adaptive_by_flowlet_moves_only_after_a_pause_and_only_to_a_better_port(switch):
    switch.route([3, 4])
    switch.configure(flowlet_gap=60)
    switch.apply(Plan(tables={"granularity": [Entry("by_flowlet")]}))
    port, _ = switch.send(tcp(size=200))
    switch.apply(Plan(tables={"levels": levels(**{f"p{port}": (0, 0, 0)})}))
    assert set(switch.ports([tcp(size=200) for _ in range(16)])) == {port}
    switch.configure(flowlet_gap=0)
    later = [switch.send(tcp(size=200))[0] for _ in range(32)]
    assert later == sorted(later, key=lambda one: one != port)
    assert later[-1] == 7 - port


def conga_header(uplink=0, load=0, feedback=None):
    bits = uplink << 12 | load << 9
    if feedback:
        bits |= feedback[0] << 5 | feedback[1] << 2 | 2
    return bits.to_bytes(2, "big")


def from_far_leaf(header):
    data = bytes(tcp(src=DST, dst=SRC))
    return Ether(data[:12] + b"\x88\xb5" + header + data[14:])


@pytest.fixture
def leaf(switch):
    switch.route(SPINES)
    switch.add("routes", [(address(SRC), 32)], "to_port", 1)
    switch.configure(flowlet_gap=60)
    own = {"leaf": 9, "uplinks": int.from_bytes(bytes(SPINES), "little"), "stale": 60_000_000}
    far = [Entry("from_or_to_leaf", own, {"address": (address(DST), 32)})]
    tags = [Entry("tag", {"uplink": n}, {"port": port}) for n, port in enumerate(SPINES)]
    switch.apply(Plan(tables={"leaves": far, "uplinks": tags}))
    return switch


@program_of("conga")
def test_conga_sends_new_flowlets_by_the_uplink_that_feedback_calls_least_loaded(leaf):
    old, _ = leaf.send(tcp(sport=1))
    best = next(n for n, port in enumerate(SPINES) if port != old)
    for uplink in range(3):
        feedback = (uplink, 2 if uplink == best else 6)
        port, packet = leaf.send(from_far_leaf(conga_header(feedback=feedback)), port=3)
        assert (port, packet.type) == (1, 0x0800)
    assert set(leaf.ports([tcp(1000 + n) for n in range(16)])) == {SPINES[best]}
    assert leaf.send(tcp(sport=1))[0] == old
    assert bytes(leaf.send(tcp(sport=2))[1])[14] >> 4 == best


@program_of("conga")
def test_conga_reports_each_uplinks_load_back_and_changed_ones_first(leaf):
    def reported():
        header = int.from_bytes(bytes(leaf.send(tcp())[1])[14:16], "big")
        return (header >> 5 & 15, header >> 2 & 7) if header & 2 else None

    for uplink, load in ((0, 0), (1, 0), (15, 5)):
        leaf.send(from_far_leaf(conga_header(uplink, load)), port=3)
    assert [reported() for _ in range(4)] == [(15, 5), (0, 0), (1, 0), None]


def loaded(port, frames_to_fill):
    """A load that does not decay, for frames of 1,000 bytes."""
    rates = {"per_byte": 2**32 // (1000 * frames_to_fill) + 1, "per_microsecond": 0}
    return Plan(tables={"link_loads": [Entry("add_load", rates, {"port": port})]})


@program_of("conga")
def test_a_conga_spine_raises_the_packets_load_to_its_links(switch):
    switch.route([4])
    switch.apply(loaded(4, frames_to_fill=8))
    data = bytes(tcp(size=1000 - 56))
    packet = Ether(data[:12] + b"\x88\xb5" + conga_header(uplink=2, load=3) + data[14:])
    headers = [bytes(switch.send(packet, port=3)[1])[14:16] for _ in range(9)]
    assert headers == [conga_header(2, load) for load in (3, 3, 3, 4, 5, 6, 7, 7, 7)]


def hula_probe(load):
    return Ether(bytes(frame())[:12] + b"\x88\xb6" + bytes([0, 0, 9, load]) + bytes(42))


def spread(switch, period):
    route = {"next_hops": bitmap(SPINES), "group": 1, "microseconds": round(1e6 * period)}
    tables = {
        "probe_routes": [Entry("spread", route, {"leaf": 9})],
        "leaves": [Entry("to_leaf", {"leaf": 9}, {"address": (address(DST), 32)})],
    }
    switch.route(SPINES)
    switch.apply(Plan(tables=tables, multicast={1: [6, 32]}))


@program_of("hula")
def test_hula_adopts_a_better_port_and_believes_bad_news_of_its_best(switch):
    spread(switch, period=60)
    flows = iter(range(1000, 2000))
    for port, load, best in (
        (3, 100, 3),
        (4, 150, 3),
        (4, 50, 4),
        (4, 200, 4),
        (5, 150, 5),
        (6, 0, 5),
    ):
        switch.copies(hula_probe(load), port)
        assert switch.send(tcp(next(flows)))[0] == best


@program_of("hula")
def test_hula_passes_one_probe_a_period_on_with_its_own_links_load(switch):
    spread(switch, period=60)
    switch.apply(loaded(3, frames_to_fill=4))
    switch.route([3])
    switch.send(tcp(size=1000 - 54))
    passed = switch.copies(hula_probe(10), port=3)
    assert {port: bytes(probe)[17] for port, probe in passed.items()} == {6: 64, 32: 64}
    assert switch.copies(hula_probe(10), port=4) == {}
    switch.apply(Plan(probes=[Probe({"leaf": 9}, 1)]))
    assert sorted(switch.copies()) == [6, 32]


@program_of("hula")
def test_hula_leaves_a_port_whose_probes_have_stopped(switch):
    spread(switch, period=0.05)
    switch.copies(hula_probe(0), port=3)
    time.sleep(0.2)
    switch.copies(hula_probe(250), port=4)
    assert switch.send(tcp())[0] == 4


def test_hulas_probes_lead_around_a_link_that_is_two_hops_away(fabric):
    net = fabric("fattree:k=4", "hula:period=1s,gap=10s")
    net.time = 1
    net.send_probes()
    busy = net.sender("h0", "h15")
    busy_path = net.path(busy)
    for _ in range(100):
        net.path(busy)
    for _ in range(3):  # one for each tier
        net.time += 0.51
        net.send_probes()
    other_path = net.path(net.sender("h4", "h14"))
    assert other_path[-1] == "h14"
    assert other_path[-3] != busy_path[-3]


def test_in_the_packet_engine_each_spares_a_slow_uplink():
    """ECMP sends a quarter of the load, or half a link's worth, by a link of half the rate."""
    run = simulate(
        "packet",
        topo="leafspine:leaves=2,spines=4,hosts=4",
        traffic="poisson:src=l0,dst=l1,load=0.5,sizes=exponential,mean=200KB",
        fail="l0-s0@0s:50%",
        schedulers=["ecmp", *WITH_OWN_P4, "adaptive:by=flowlet"],
        duration=6,
    )
    slow = [link for link in run.links.to_pylist() if (link["src"], link["dst"]) == ("l0", "s0")]
    sent = {link["scheduler"]: link["bytes"] for link in slow}
    times = {name: result["fct_mean_s"] for name, result in results(run).items()}
    for name in times.keys() - {"ecmp"}:
        assert (sent[name] < sent["ecmp"], times[name] < times["ecmp"]) == (True, True), name


@pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_in_the_lab_each_gives_four_streams_most_of_four_spines(kind):
    """The streams start one by one, at 90% of a link. Two on one spine would lose 22% in all."""
    skip_without_thrift(kind)
    rows = [f"h{n},h{n + 4},inf,{0.6 * n},udp,900kbps" for n in range(4)]
    fabric = {"topo": "leafspine:leaves=2,spines=4,hosts=4", "rate": "1Mbps", "switch": kind}
    # The first holds queues, and the second watches none between shortest paths.
    names = [name for name in WITH_OWN_P4 if name not in ("conweave", "ugal")]
    run = simulate("lab", rows, schedulers=names, duration=5, warmup=3, **fabric)
    shares = dict(zip(names, column(run.results, "nonblocking_fraction"), strict=True))
    assert min(shares.values()) > 0.9, shares
