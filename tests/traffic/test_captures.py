"""Captures, with scapy as the other reader and as the writer."""

import gzip
from collections import Counter

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrHopByHop
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether, Loopback
from scapy.utils import PcapNgWriter, PcapWriter, rdpcap

from flowloom.base.errors import BadInputError
from flowloom.base.notes import Assumption
from flowloom.study.replay import replay
from support.cli import flowloom, json_of
from support.samples import SAMPLES, needs_samples
from support.simulate import column, first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")

PACKETS = {
    "ethernet_bgp_flows.pcap": 91,
    "ethernet_openflow_flows.pcapng": 174,
    "linux_cooked_tcp.pcap": 20,
    "vlan_tcp.pcap": 1,
    "nanosecond_big_endian.pcap": 10,
    "ipv6_loopback.pcap": 24,
}
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src="1.1.1.1", dst="2.2.2.2"), IPv6(src="::1", dst="::2")
LINKS = {
    "ethernet": ETHER / V4,
    "two tags": ETHER / Dot1AD() / Dot1Q() / V4,
    "ipv6": ETHER / V6 / IPv6ExtHdrHopByHop(),
    "cooked": CookedLinux() / V4,
    "cooked v2": CookedLinuxV2() / V4,
    "loopback": Loopback() / V4,
    "raw": V4,
}


def write(path, packets, writer=PcapWriter, snap=None, **options):
    with writer(str(path), **options) as file:
        file.write_header(packets[0])
        for number, packet in enumerate(packets):
            data = bytes(packet)
            file.write_packet(data[:snap], sec=100, usec=number, wirelen=len(data))
    return path


def three_flows(link=LINKS["ethernet"]):
    ports = [1, 1, 1, 2, 2]
    return [*(link / TCP(sport=p) / bytes(1000) for p in ports), link / UDP(sport=1) / bytes(500)]


def counted(path):
    found = replay(path, ["localflow"], [8])
    return found["packets"], found["flows"]


@needs_samples
@pytest.mark.parametrize("name", PACKETS)
def test_a_sample_has_the_flows_that_scapy_finds_and_runs_as_traffic(name):
    path, payloads = SAMPLES / "pcap" / name, Counter()
    for packet in rdpcap(str(path)):
        if Loopback in packet:  # scapy does not know macOS's number for IPv6
            packet = IPv6(bytes(packet)[4:])
        if TCP in packet:
            ip, tcp = packet[TCP].underlayer, packet[TCP]
            size = ip.plen if IPv6 in packet else ip.len - 4 * ip.ihl
            payloads[ip.src, ip.dst, tcp.sport, tcp.dport] += size - 4 * tcp.dataofs
    assert counted(path) == (PACKETS[name], len(payloads))
    run = simulate("flow", traffic=str(path), duration=600000, optimum="off")
    assert sorted(column(run.flows, "bytes")) == sorted(filter(None, payloads.values()))
    assert first(run)["flows_finished"] > 0


@pytest.mark.parametrize("link", LINKS)
def test_each_link_type(tmp_path, link):
    assert counted(write(tmp_path / "a.pcap", three_flows(LINKS[link]))) == (6, 3)


def test_pcapng_gzip_byte_order_and_a_short_snap_length_keep_the_sizes(tmp_path):
    packets = [*three_flows(), ETHER / ARP(hwsrc=ETHER.src, psrc="1.1.1.1")]
    with PcapNgWriter(str(tmp_path / "ng")) as file:
        file.write(packets)
    (tmp_path / "ng.gz").write_bytes(gzip.compress((tmp_path / "ng").read_bytes()))
    big = write(tmp_path / "big", packets, endianness=">", nano=True)
    for path in (tmp_path / "ng", tmp_path / "ng.gz", big, write(tmp_path / "s", packets, snap=54)):
        assert counted(path) == (7, 3)
        sizes = column(simulate("flow", traffic=str(path)).flows, "bytes")
        assert sorted(sizes) == [500, 2000, 3000]


def test_a_capture_that_is_cut_off_says_so_and_another_file_is_refused(tmp_path):
    path = write(tmp_path / "a.pcap", three_flows())
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.warns(Assumption, match="cut off after packet 5"):
        assert counted(path) == (5, 2)
    path.write_text("src,dst,bytes\n")
    with pytest.raises(BadInputError, match="is not a capture"):
        counted(path)


def test_replay_splits_an_elephant_and_leaves_its_mice_whole(tmp_path):
    elephant = [LINKS["ethernet"] / TCP(sport=1) / bytes(1400)] * 400
    write(tmp_path / "a.pcap", elephant + [LINKS["ethernet"] / UDP(sport=n) for n in range(2, 5)])
    found = json_of(
        "replay a.pcap --links 4 --links 2 -s localflow -s localflow:delta=1", cwd=tmp_path
    )
    assert (found["packets"], found["flows"], found["split_fraction"]) == (403, 4, 1 / 4)
    # Unsplit, one link has all the traffic: n times its share.
    imbalances = [result["imbalance"] for result in found["results"]]
    assert imbalances == pytest.approx([0, 3, 0, 1], abs=0.05)
    assert "403 packets" in flowloom("replay a.pcap --rate 1Gbps", cwd=tmp_path).stdout
