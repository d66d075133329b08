"""Measured traffic: matrices, flow exports, addresses and dates, and scaling."""

import random
import shutil
import subprocess
from collections import Counter

import numpy as np
import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from flowloom.traffic.workload import Workload
from support.samples import RESAVED, SAMPLES, needs_samples, with_notes

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
FABRIC = load_fabric("leafspine:leaves=3,hosts=2")  # l1 has h2 and h3, at 10.0.1.1 and 10.0.1.2
MBPS = {("l0", "l1"): 100, ("l0", "l2"): 2.5, ("l1", "l0"): 30, ("l2", "l1"): 400}


@pytest.fixture
def traffic(tmp_path):
    def load(text, options="", scale=1.0):
        (path := tmp_path / "measured.csv").write_bytes(
            text if type(text) is bytes else text.encode()
        )
        return Workload.parse(f"{path}:{options}" if options else str(path), scale=scale)

    return load


def rates_in(workload, fabric=FABRIC):
    pairs, rates, _ = workload.matrices[0].series(fabric)
    return [
        {pair: rate / 1e6 for pair, rate in zip(pairs, own, strict=True) if rate} for own in rates
    ]


SQUARES = {
    "bare": "0 100 2.5\n30 0 0\n0 400 0\n",
    "on one line": "0,100,2.5,30,0,0,0,400,0\n",
    "named": ",l0,l1,l2\nl0,0,100,2.5\nl1,30,0,0\nl2,0,400,0\n",
    "in another order": "from/to,l2,l0,l1\nl1,0,30,0\nl0,2.5,0,100\nl2,0,0,400\n",
    "between spaces": "l0 l1 l2\nl0 0 100 2.5\nl1 30 0 0\nl2 0 400 0\n",
    "named above": "l2,l1,l0\n0,400,0\n0,0,30\n2.5,100,0\n",
    "named beside": "L0,0,100,2.5\nL1,30,0,0\nL2,0,400,0\n",
    "numbered": ",0,1,2\n0,0,100,2.5\n1,30,0,0\n2,0,400,0\n",
    "numbered from one": ",1,2,3\n1,0,100,2.5\n2,30,0,0\n3,0,400,0\n",
    "by other names": ",Rack A,Rack B,Rack C\nRack A,,100,2.5\nRack B,30,,\nRack C,,400,\n",
    "a spreadsheet's": ";Traffic (Gbit/s);;;;\n;;;;;\n;;l0;l1;l2;Total\n;l0;-;0,1;0,0025;0,1025\n"
    ";l1;0,03;-;;0,03\n;l2;;0,4;-;0,4\n;Total;0,03;0,5;0,0025;0,5325\n",
    "with units": ",l0,l1,l2\nl0,0,0.1Gbps,2500 kbps\nl1,30M,0,0\nl2,0,400Mbps,0\n",
    "in bits": "0 1e8 2500000\n3e7 0 0\n0 4e8 0\n",
    "rows": "src,dst,rate\nl0,l1,100\nl0,l2,2.5\nl1,l0,30\nl2,l1,400\n",
    "rows in Gbps": "src_rack;dst_rack;Gbps\nl0;l1;0,1\nl0;l2;0,0025\nl1;l0;0,03\nl2;l1;0,4\n",
    "rows that add up": "from,to,rate\nl0,l1,60M\nl0,l2,2.5M\nl1,l0,30M\nl2,l1,400M\nl0,l1,40M\n",
}


@pytest.mark.parametrize("name", SQUARES)
def test_every_layout_gives_the_same_matrix(traffic, name):
    for change in (str.encode, *RESAVED.values()):
        assert rates_in(traffic(change(SQUARES[name]))) == [pytest.approx(MBPS)]


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0\n0 0 0\n0 0 0\n\n0 0 0\n2 0 0\n0 0 0\n",
        "0 1 0 0 0 0 0 0 0\n0 0 0 2 0 0 0 0 0\n",
        "Monday\n,l0,l1\nl0,0,1\nl1,0,0\nTuesday\n,l0,l1\nl0,0,0\nl1,2,0\n",
        "time,src,dst,rate\n2026-12-01 10:05,l1,l0,2\n2026-12-01 10:00,l0,l1,1\n",
    ],
)
def test_a_series_keeps_its_order(traffic, text):
    assert rates_in(traffic(text)) == [{("l0", "l1"): 1}, {("l1", "l0"): 2}]
    assert rates_in(traffic(text, "matrix=peak")) == [{("l1", "l0"): 2}]
    assert rates_in(traffic(text, "matrix=mean")) == [{("l0", "l1"): 0.5, ("l1", "l0"): 1}]
    flows = traffic(text, "sizes=steady,flows=1,step=2s").flows(FABRIC, 10, 1)
    assert [(flow.start, flow.rate) for flow in flows] == [(0, 1e6), (2, 2e6)]
    assert flows[1].size == pytest.approx(2e6 * 2 / 8 * 1472 / 1514, abs=1472)


def test_hosts_go_by_name_or_address(traffic):
    text = ",h0,10.0.1.2\nh0,7,5\n10.0.1.2,6,0\n"
    found, notes = with_notes(rates_in, traffic(text))
    assert found == [{("h0", "h3"): 5, ("h3", "h0"): 6}]
    assert "sends to itself is left out" in notes


@pytest.mark.parametrize("sizes", ["exponential,mean=50KB", "steady"])
def test_its_flows_add_up_to_the_matrix(traffic, sizes):
    """The smallest pair has 180 flows, so its total is good to 10%."""
    table = traffic(SQUARES["named"], f"sizes={sizes}", scale=1.5).table(FABRIC, 20, 1)
    bits, racks = (
        np.where(table.is_udp, table.rows["rate"] * 20, 8 * table.rows["size"] * 1514 / 1448),
        Counter(),
    )
    for flow, own in zip(table, bits, strict=True):
        racks[tuple(FABRIC.host_by_name[end].switch for end in flow[:2])] += own / 20e6 / 1.5
    assert racks == pytest.approx(MBPS, rel=1e-9 if sizes == "steady" else 0.3)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("0 1\n2 0\n", "", "2 rows, and the fabric 3 racks and 6 hosts"),
        ("0 1 2\n3 0\n4 5 0\n", "between=racks", ":2: the other rows have 3"),
        ("9 1 2\n3 9 1\n4 5 9\n", "", "measured.csv:between=racks"),
        (",l0,l1\nl0,0,-4\nl1,1,0\n", "", ":2: '-4' is not a rate"),
        (",l0,l1\nl0,0,#REF!\nl1,1,0\n", "", ":2: '#REF!' is not a rate"),
        (",l0,l1\nl0,0,1\nl1,1,0\nl0,0,2\n", "", ":4: the row is there twice"),
        (",l0,l9\nl0,0,1\nl9,1,0\n", "", "unknown rack or host 'l9'"),
        (",l0,s0\nl0,0,1\ns0,1,0\n", "", "s0 has no hosts"),
        ("src,dst,rate\nl0,l1,5MB/s\n", "", ":2: .*bytes or bits"),
        ("src,dst,rate\nl0,l1,0\n", "", "no traffic"),
        ("time,src,dst,rate\n01/02/2026,l0,l1,1\n", "", ":2: cannot tell the day or month"),
        (SQUARES["bare"], "matrix=2", "has 1 matrices"),
        (SQUARES["bare"], "flows=2", "add sizes=steady"),
    ],
)
def test_a_bad_matrix_is_named(traffic, text, options, cause):
    with pytest.raises(BadInputError, match=cause):
        traffic(text, options).table(FABRIC, 1, 1)


def summary(workload, fabric=FABRIC):
    return sorted((f.src, f.dst, f.size, round(f.start, 3)) for f in workload.flows(fabric, 1, 1))


NEW = "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
FAST = "cnt,af,firstSeen,lastSeen,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes\n"
FIRST = "2026-12-01 10:00:00.250,60.000,6,10.0.0.1,4000,10.0.1.2,80,9,9000,1\n"
SECOND = "2026-12-01 10:01:00.300,1.500,6,10.0.0.1,4000,10.0.1.2,80,2,2000,1\n"


@pytest.mark.parametrize(
    "text",
    [
        NEW + FIRST + SECOND,
        NEW + SECOND + FIRST + NEW + FIRST.replace("250", "251").replace("9000", "8000") + SECOND,
        FAST + "1,2,1796119200250,1796119260250,6,10.0.0.1,4000,10.0.1.2,80,9,9000\n"
        "2,2,1796119260300,1796119261800,6,10.0.0.1,4000,10.0.1.2,80,2,2000\n",
    ],
    ids=["one switch", "two switches", "fast"],
)
def test_newer_nfdump_counts_each_part_of_a_flow_once(traffic, text):
    assert summary(traffic(text)) == [("h0", "h3", 2000, 60.05), ("h0", "h3", 9000, 0)]
    assert summary(traffic(text, "sampling=100"))[0][2] == 200_000


def test_an_export_with_sizes_is_its_matrix(traffic):
    (found,) = rates_in(traffic(NEW + FIRST + SECOND, "sizes=websearch"))
    assert found == pytest.approx({("h0", "h3"): 11_000 * 1514 / 1500 * 8 / 61.55 / 1e6})


def test_addresses_outside_a_measured_fabric_are_left_out(traffic, tmp_path):
    (topo := tmp_path / "own.toml").write_text(
        'hosts = {a = {ip = "10.0.0.1"}, b = {ip = "10.0.1.7"}}\nswitches = ["x", "y"]\n'
        'links = [["a", "x"], ["b", "y"], ["x", "y"]]'
    )
    workload = traffic(NEW + FIRST + FIRST.replace("10.0.1.2", "8.8.8.8").replace("9000", "1000"))
    found, notes = with_notes(summary, workload, load_fabric(str(topo)))
    assert found == [("a", "b", 9000, 0)]
    assert "1 flows, with 10.0% of the bytes, have an end outside" in notes


@needs_samples
def test_the_recorded_export_has_what_its_summary_says():
    flows = Workload.parse(str(SAMPLES / "measured" / "nfdump_bgp.csv")).flows(FABRIC, 1, 1)
    assert (len(flows), sum(flow.size for flow in flows)) == (12, 5627)


@pytest.mark.skipif(not shutil.which("nfpcapd"), reason="nfdump is not on PATH")
def test_nfdumps_own_output_of_two_collectors(traffic, tmp_path):
    packets = [
        Ether() / IP(src="10.0.0.1", dst=dst) / kind / bytes(size)
        for dst, kind, size in [
            ("10.0.1.1", TCP(flags="A"), 960),
            ("10.0.2.2", UDP(sport=9, dport=9), 472),
        ]
        * 5
    ]
    for number, packet in enumerate(packets):
        packet.time = 1_796_119_200 + number / 4
    wrpcap(str(tmp_path / "seen.pcap"), packets)
    for name in "ab":
        (tmp_path / name).mkdir()
        subprocess.run(["nfpcapd", "-r", "seen.pcap", "-w", name], cwd=tmp_path, check=True)
    text = subprocess.check_output(["nfdump", "-M", f"{tmp_path}/a:b", "-R", ".", "-o", "csv"])
    assert text.count(b"10.0.1.1") == 2
    flows = traffic(text).flows(FABRIC, 1, 1)
    assert sorted((f.dst, f.transport, f.size) for f in flows) == [
        ("h2", "tcp", 5 * 1000),
        ("h5", "udp", 5 * 500),
    ]


def sample(agent, src, dst, port, ttl=64, size=1500, rate=1000):
    return (
        f"FLOW,10.9.0.{agent},1,2,020000000001,020000000002,0x0800,0,0,{src},{dst},6,0x00,{ttl},"
        f"{port},80,0x10,{size + 18},{size},{rate}\n"
    )


def test_a_sample_stands_for_its_rate_and_two_switches_for_one_flow(traffic):
    text = "CNTR,10.9.0.1,17,6,100000000,0,3,1,1,2,2,0,3,0,0,0,0,0,0,0,1\n"
    text += 2 * sample(1, "10.0.0.1", "10.0.1.1", 5) + sample(
        2, "10.0.0.1", "10.0.1.1", 5, rate=2000
    )
    text += sample(2, "10.0.0.2", "10.0.2.1", 6, size=100)
    found, notes = with_notes(summary, traffic(text))
    assert found == [("h0", "h2", 3_000_000, 0), ("h1", "h4", 100_000, 0)]
    assert "over=60s" in notes
    assert summary(traffic(text, "over=8s"))[1][3] == 6


def test_what_a_spreadsheet_or_a_typist_makes_of_an_export_is_read_or_named(traffic):
    line = sample(1, "10.0.0.1", "10.0.1.1", 5)
    (flow,) = traffic(line.replace(",6,", ",6.0,")).flows(FABRIC, 1, 1)
    assert flow.transport == "tcp"
    assert "'FLOWS' are left out" in with_notes(summary, traffic(f"{line}FLOWS{line[4:]}"))[1]
    for row, cause in (("43566.72,TCP", "count of days"), ("1796119200,TCP.", "not a protocol")):
        with pytest.raises(BadInputError, match=cause):
            summary(traffic(f"ts,pr,sa,da,ibyt\n{row},10.0.0.1,10.0.1.1,9\n"))


def test_small_flows_that_three_hops_sample_are_not_counted_three_times(traffic):
    """30,000 flows of 10 packets, sampled 1 in 100 by a leaf, one of two spines and a leaf."""
    rng = random.Random(1)
    lines = [
        sample(agent, "10.0.0.1", "10.0.1.1", port, ttl, rate=100)
        for port in range(30_000)
        for agent, ttl in ((1, 64), (2 + port % 2, 63), (4, 62))
        for _ in range(10)
        if rng.random() < 0.01
    ]
    total = sum(flow[2] for flow in summary(traffic("".join(lines))))
    assert total == pytest.approx(30_000 * 10 * 1500, rel=0.04)


def test_sflow_with_fields_of_ones_own_has_its_times(traffic):
    text = "unixSecondsUTC,agent,srcIP,dstIP,sampledPacketSize,meanSkipCount\n"
    text += "1796119200,10.9.0.1,10.0.0.1,10.0.1.1,1000,50\n"
    text += "1796119230,10.9.0.1,10.0.0.2,10.0.1.1,64,50\n"
    assert [(size, int(start)) for *_, size, start in summary(traffic(text))] == [
        (50_000, 0),
        (3200, 30),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NEW + FIRST[:40], ":2: the row has 4 of 9"),
        (NEW + FIRST.replace("9000", "many"), ":2: its bytes is 'many'"),
        (NEW + FIRST.replace("10.0.0.1", "10.0.0"), ":2: '10.0.0' is not an address"),
        (NEW + "No matching flows\n", "has no flows"),
        (sample(1, "10.0.0.1", "10.0.1.1", 5, rate=0), ":1: its sampling rate is 0"),
    ],
)
def test_a_bad_export_is_named(traffic, text, cause):
    with pytest.raises(BadInputError, match=cause):
        summary(traffic(text))


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("start", "2026-12-01 23:59:59.5", "2026-12-02 00:00:01"),
        ("start", "2026-12-01T12:00:00+02:00", "2026-12-01T10:00:01.5Z"),
        ("date", "1.12.2026 10:00:00", "01.12.2026 10:00:01.500"),
        ("timestamp", "1796119200", "1796119201.5"),
        ("timestamp", "1796119200000", "1796119201500"),
        ("start_us", "1796119200000000", "1796119201500000"),
    ],
)
def test_a_flow_file_may_have_addresses_and_dates(traffic, column, first, second):
    text = f"src_ip,dst_ip,bytes,{column}\n10.0.0.1,10.0.1.2,9,{first}\n10.0.2.1,h0,8,{second}\n"
    assert summary(traffic(text)) == [("h0", "h3", 9, 0), ("h4", "h0", 8, 1.5)]


def test_other_tools_files_may_have_them_too(traffic):
    hpcc = "2\n10.0.0.1 10.0.1.2 3 100 9 1796119200\n10.0.2.1 0 3 100 8 1796119201.5\n"
    assert summary(traffic(hpcc)) == [("h0", "h3", 9, 0), ("h4", "h0", 8, 1.5)]
    htsim = "Nodes 6\nConnections 1\n10.0.0.1->10.0.1.2 id 1 start 0 size 9\n"
    assert summary(traffic(htsim)) == [("h0", "h3", 9, 0)]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("10.0.0.1,10.7.7.7,9,0", "no host has the address 10.7.7.7"),
        ("h0,h2,9,12/01/2026 10:00", "cannot tell the day or month"),
        ("h0,h2,9,2026-02-30 10:00", "is no date"),
        ("h0,h2,9,2026-12-01 10:00\nh0,h2,9,0", "both dates and times from 0"),
    ],
)
def test_a_bad_address_or_date_is_named(traffic, rows, cause):
    with pytest.raises(BadInputError, match=cause):
        summary(traffic(f"src,dst,bytes,start\n{rows}\n"))


def offered(workload):
    """Bytes of the flows that end, the rate of endless UDP, and the count of other flows."""
    flows = workload.flows(FABRIC, 20, 1)
    first = [flow for flow in flows if not flow.is_spare]
    if len(first) < len(flows):
        return len(first)
    return sum(flow.size or flow.rate or 1 for flow in flows)


@pytest.mark.parametrize(
    "spec",
    [
        *("permutation", "permutation:bytes=1MB", "stride:protocol=udp,rate=10%", "allreduce"),
        *(
            "poisson:sizes=exponential,mean=1MB,load=0.8",
            "streams:life=100ms",
            "closed:mean=1GB,sizes=exponential",
        ),
    ],
)
@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_scale_multiplies_any_traffic(spec, scale):
    ratio = offered(Workload.parse(spec, scale=scale)) / offered(Workload.parse(spec))
    assert ratio == pytest.approx(
        scale, rel=0.06 if spec.startswith(("poisson", "streams")) else 1e-4
    )


def test_scale_plays_a_recording_faster(traffic):
    text = "src,dst,bytes,start\nh0,h2,9,1\nh1,h2,8,4\n"
    assert summary(traffic(text, scale=1.5)) == [("h0", "h2", 9, 1), ("h1", "h2", 8, 3)]
