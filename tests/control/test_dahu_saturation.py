"""Dahu's remedies for saturation (section 7): feedback on real switches, and the monitor."""

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from flowloom.base.errors import BadInputError
from flowloom.control.plan import Entry, Plan
from flowloom.control.stepping.meter import Counters
from flowloom.testing.fabric import RATE, TableFabric
from flowloom.testing.packets import address, tcp
from support.simulate import results, simulate

pytestmark = pytest.mark.p4("../../control/schedulers/dahu/feedback.p4")
FEEDBACK, DEROUTED = 0x88B6, 0x10
SENT, HEARD, OBEYED = range(3)
OTHER = "10.0.8.1"


def prepare(switch, full=False, pause=1000.0):
    """Two prefixes, each with the shortest port 3 and the detours 4 and 5."""
    switch.configure(deroute_threshold=2)
    tables = {"pauses": [], "prefixes": []}
    for rack, prefix in enumerate(("10.0.9.0", "10.0.8.0")):
        switch.route(shortest=[3], wider=[3, 4, 5], prefix=(prefix, 24))
        match, cells = {"dst": (address(prefix), 24)}, {"first_cell": 128 * rack}
        state = {**cells, "microseconds": round(pause * 1e6), "full": int(full and not rack)}
        tables["pauses"].append(Entry("read_pause", cells, match))
        tables["prefixes"].append(Entry("to_prefix", state, match))
    switch.apply(Plan(tables=tables, clones={port: [port] for port in (1, 6)}))


def flows(**fields):
    return [tcp(sport=2000 + n, **fields) for n in range(40)]


def derouted(**fields):
    packet = tcp(size=1400, **fields)
    packet.src = f"06:00:00:01:01:{DEROUTED | 2:02x}"
    return packet


def feedback(**fields):
    return bytes(Ether(dst="06:00:00:00:04:00", type=FEEDBACK)) + bytes(tcp(**fields)[IP])


def test_the_bit_says_whether_this_hop_derouted_the_packet(switch):
    prepare(switch)
    left = switch.exchange(flows())
    assert {(port, data[11]) for port, data in left} == {(3, 0), (4, 0x11), (5, 0x11)}
    port, packet = switch.send(derouted(), port=6)
    assert (port, bytes(packet)[11]) == (3, 2), "the count stays, and the bit is cleared"


def test_a_derouted_packet_that_finds_the_shortest_paths_full_goes_on_and_is_answered(switch):
    prepare(switch, full=True)
    packet = derouted()
    left = switch.copies(packet, port=6)
    assert {port: len(copy) for port, copy in left.items()} == {3: len(packet), 6: 60}
    assert (left[6].type, left[6].src, left[6].dst) == (FEEDBACK, packet.dst, "06:00:00:01:01:00")
    assert bytes(left[6])[14:] == bytes(packet)[14:60]
    assert switch.counts("feedback_counter")[SENT].packets == 1


@pytest.mark.parametrize(
    ("packet", "port"),
    [(tcp(deroutes=2), 6), (derouted(dst=OTHER), 6), (derouted(), 1)],
    ids=["derouted further back", "to a prefix with room", "from a host"],
)
def test_no_other_packet_is_answered(switch, packet, port):
    prepare(switch, full=True)
    (out,) = switch.copies(packet, port)
    assert out != port
    assert not switch.counts("feedback_counter")


def test_feedback_stops_only_that_prefixs_detours_by_that_port(switch):
    prepare(switch)
    before, others = switch.ports(flows()), switch.ports(flows(dst=OTHER))
    assert switch.copies(feedback(), port=4) == switch.copies(feedback(), port=3) == {}
    assert switch.ports(flows()) == [3 if port == 4 else port for port in before]
    assert switch.ports(flows(dst=OTHER)) == others
    counts = switch.counts("feedback_counter")
    assert (counts[HEARD].packets, counts[OBEYED].packets) == (2, before.count(4))
    assert switch.cell_counts("group_counter", [3])[3].packets == [*before, *others * 2].count(4)


def test_feedback_goes_back_by_the_member_of_a_lag_that_works_and_pauses_the_whole(switch):
    prepare(switch, full=True)
    switch.add("ingress_ports", [6], "from_lag", 4)
    assert set(switch.copies(derouted(), port=6)) == {3, 6}
    switch.copies(feedback(), port=6)
    assert set(switch.ports(flows())) == {3, 5}


def test_the_pause_ends(switch):
    prepare(switch, pause=0.005)
    switch.copies(feedback(), port=4)  # which waits far longer than that
    assert switch.counts("feedback_counter")[HEARD].packets == 1
    assert set(switch.ports(flows())) == {3, 4, 5}


def test_feedback_about_no_known_prefix_is_dropped_and_counted(switch):
    prepare(switch)
    switch.route([3], prefix=("10.0.7.0", 24))
    assert switch.exchange([feedback(dst="10.0.7.1")], port=4) == []
    assert switch.drops() == {"NOT_IPV4": 1}


def fill(net, links, time):
    """One step, in which these links were full and the others idle."""
    sent = vars(net).setdefault("sent", {switch: {} for switch in net.fabric.switches})
    for switch, totals in sent.items():
        for n, port in net.fabric.fabric_ports(switch).items():
            totals[n] = totals.get(n, 0) + RATE // 8 * ((switch, port.peer) in links)
    for loop in net.plane.loops:
        loop.step({s: Counters(time, ports=dict(sent[s])) for s in loop.switches})
    net.sync()


@pytest.mark.parametrize("ipv6", [False, True])
def test_between_two_switches_the_pause_is_the_papers_5_ms(ipv6):
    net = TableFabric("hyperx:l=1,s=3,t=1", "dahu:paper=true,saturation=feedback")
    fill(net, {("s0", "s1"), ("s2", "s1")}, time=1.0)
    senders = (net.sender("h0", "h1", 2000 + n, ipv6=ipv6) for n in range(20))
    sender = next(one for one in senders if net.path(one) == ("s0", "s2", "s1", "h1"))
    out, frame = net.switches["s0"].pipeline.process(sender.src.port, sender.next_frame())
    link = net.fabric.ports["s0"][out]
    answer = dict(net.switches["s2"].pipeline.process_all(link.peer_port, frame))[link.peer_port]
    assert net.switches["s0"].pipeline.process(out, answer, time=2_000_000) is None
    for net.time, second_hop in ((2.0, "s1"), (2.004999, "s1"), (2.005, "s2")):
        assert net.path(sender)[1] == second_hop


def test_the_monitor_stops_all_detours_while_three_quarters_of_the_links_are_full():
    net = TableFabric("hyperx:l=1,s=4,t=1", "dahu:paper=true,saturation=monitor")
    links = [(a, b) for a in net.fabric.switches for b in net.fabric.switches if a != b]
    senders = [net.sender("h0", "h1", 2000 + n) for n in range(30)]
    # Of the 12 links, 9 stop the detours, and under 6 let them start again.
    for time, (full, paths) in enumerate([(8, 3), (9, 1), (6, 1), (5, 3)], 1):
        fill(net, links[:full], time)
        assert len({net.path(sender) for sender in senders}) == paths


def test_in_the_packet_engine_each_remedy_shortens_a_saturated_fabrics_paths():
    names = [f"dahu:paper=true,saturation={remedy}" for remedy in ("none", "feedback", "monitor")]
    mesh = {"topo": "hyperx:l=1,s=4,t=1", "traffic": "shuffle:bytes=1GB,repeat=4", "optimum": "off"}
    slow = [f"s{a}-s{b}@0s:25%" for a in range(4) for b in range(a)]
    run = simulate(
        "packet", schedulers=names, rate="1Gbps", duration="60ms", fail=slow, drain=0, **mesh
    )
    without, *remedied = (results(run)[name] for name in names)
    for result in remedied:
        assert result["mean_hops"] < without["mean_hops"] - 0.2
        assert not result["switch_drops"]


def test_the_flow_engine_refuses_feedback_by_name():
    with pytest.raises(BadInputError, match="dahu:saturation=feedback has a P4 program of its own"):
        simulate("flow", schedulers="dahu:saturation=feedback")
