"""A RoCE run's trace, its explanation, and the files of the RDMA simulators."""

import json

import pytest
from scapy.contrib.roce import AETH, BTH
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap

from flowloom.study.explaining.explain import explain_run
from support.cli import flowloom, one_line
from support.roce import ring, roce, traced
from support.samples import SAMPLES, needs_samples
from support.simulate import first

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
INCAST = [f"h{n},h3,2000000,0" for n in range(3)]
UNMARKED = "dcqcn:kmin=1GB,kmax=1GB"


def test_scapy_reads_a_capture_as_a_reliable_connection(tmp_path):
    _, trace = traced(tmp_path, "links=h0-l0", ["h0,h4,2500,0"])
    packets = [
        Ether(one.original.ljust(one.wirelen, b"\0")) for one in rdpcap(str(trace["h0-l0.pcap"]))
    ]
    data, acks = packets[:3], packets[3:]
    assert {packet[UDP].dport for packet in packets} == {4791}
    assert [packet[IP].len for packet in packets] == [1044, 1044, 544, 48, 48, 48]
    # SEND first, middle and last; and then acknowledge.
    assert [packet[BTH].opcode for packet in packets] == [0, 1, 2, 17, 17, 17]
    psns = [(data[0][BTH].psn + n) % 2**24 for n in range(3)]
    assert [packet[BTH].psn for packet in acks] == psns
    assert len({packet[BTH].dqpn for packet in data}) == 1
    assert AETH(bytes(acks[0])[54:]).syndrome >> 5 == 0


def test_a_trace_has_each_pause_and_changes_no_result(tmp_path):
    run, trace = traced(tmp_path, "all", INCAST, tcp=UNMARKED)
    assert len(trace["pauses"]) == first(run)["pauses"] > 0
    seconds = sum(row["end_s"] - row["time_s"] for row in trace["pauses"])
    assert seconds == pytest.approx(first(run)["paused_s"])
    events = json.loads(trace["timeline.json"].read_text(), parse_constant=pytest.fail)
    assert sum(event["name"] == "paused" for event in events["traceEvents"]) == len(trace["pauses"])
    assert run.flows.equals(roce(INCAST, tcp=UNMARKED).flows)


def largest_cause(folder, **settings):
    run, _ = traced(folder, None, **settings)
    (flow,) = explain_run(run, count=1)["flows"]
    assert sum(flow["parts"].values()) == pytest.approx(flow["seconds"])
    return next(cause for cause in flow["causes"] if cause["part"] != "sending")["words"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rows": INCAST}, "that cut its rate, at l0→h3"),
        ({"rows": INCAST, "tcp": "hpcc"}, "that cut its rate, at l0→h3"),
        ({"rows": INCAST, "tcp": UNMARKED, "buffer": "1MB"}, "while PFC paused h"),
        ({"schedulers": "scatter", "fail": "l0-s0@0s:30%"}, "from reordering"),
        ({"tcp": "dcqcn:nack_cuts=false", "fail": "h0-l0@0s:loss=1%,oneway"}, "silent loss on h0"),
    ],
)
def test_explain_names_the_planted_cause(tmp_path, settings, words):
    assert words in largest_cause(tmp_path, **{"rows": ["h0,h4,400000,0"], **settings})


def test_explain_blames_pauses_for_a_deadlock(tmp_path):
    assert "while PFC paused" in largest_cause(tmp_path, duration="3ms", **ring(tmp_path))


def test_the_fct_file_has_the_peers_columns_and_its_ideal(tmp_path):
    """Its base RTT is 8,320 ns between leaves, and 4,160 within one."""
    rows = ["h0,h4,2500,1ms", "h6,h5,1000,1ms"]
    run, _ = traced(tmp_path, None, rows, schedulers=["ecmp", "wcmp"])
    near, far = map(str.split, flowloom(f"fct {run.path} -s wcmp").stdout.splitlines())
    assert near[:2] + near[3:] == ["6", "5", "4791", "1000", "1000000", "4179", "4245"]
    assert far[:2] + far[4:6] + far[7:] == ["0", "4", "2500", "1000000", "8534"]
    assert flowloom(f"fct {run.path} -s ecmp --hpcc").stdout.startswith("0b000601 0b000501 ")
    assert "name one of ecmp, wcmp" in one_line(flowloom(f"fct {run.path}"), 2)
    assert first(run)["rdma_slowdown_mean"] == 1


@needs_samples
def test_hpccs_own_files_run_as_they_are():
    """Its hosts have 100 Gbps and its fabric 400."""
    files = {"topo": SAMPLES / "topology/hpcc_fat.txt", "traffic": SAMPLES / "matrix/hpcc_flow.txt"}
    result = first(
        roce(tcp="hpcc", rate=None, duration=2.001, **{k: str(v) for k, v in files.items()})
    )
    assert result["goodput_bps"] > 0 == result["queue_drops"]
