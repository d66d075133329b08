import pytest

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from flowloom.traffic.workload import Workload

PLAIN = "src,dst,bytes,start\nh0,h5,2000000,0\nh3,h1,1500,0.25\n"


def read(tmp_path, data, name="flows.csv"):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return [
        flow[:6]
        for flow in Workload.parse(str(tmp_path / name)).flows(load_fabric("fattree"), 1, 1)
    ]


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "   "),
        PLAIN.upper(),
        PLAIN.replace("start", "start,remarks").replace("25", "25,small"),
        f"My flows\n\n{PLAIN}\n,,,\n# the end",
        'start, "bytes", dst, src\n0, 2MB, 5, 0 # big\n250ms, 1.5KB, 1, 3',
    ],
)
def test_a_file_saved_another_way_reads_the_same(tmp_path, data):
    assert read(tmp_path, data, "a+b.txt") == [
        ("h0", "h5", 2_000_000, 0, "tcp", None),
        ("h3", "h1", 1500, 0.25, "tcp", None),
    ]


def test_udp_and_endless_flows(tmp_path):
    text = "src,dst,bytes,protocol,rate\nh0,h1,inf,udp,10%\n"
    assert read(tmp_path, text) == [("h0", "h1", None, 0, "udp", 1e8)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "no header"),
        ("h0,h1,5,0", "no header"),
        ("src,dst,bytes\n", "no flows"),
        ("src,dst,bytes,strat\n", ":1: unknown column 'strat' .did you mean start"),
        (PLAIN + "h0,h16,5,0", ":4: unknown host 'h16'"),
        (PLAIN + "h0,h0,5,0", ":4: h0 sends to itself"),
        (PLAIN + "h0,h1,0,0", ":4: a flow cannot have 0 bytes"),
        (PLAIN + "h0,h1,5,-1", ":4: '-1' is negative"),
        ("src,dst,bytes,when\n", ":1: unknown column 'when'"),
        (PLAIN + "h0,h1,5,", ":4: the row does not fit"),
        (PLAIN + "h0,h1", ":4: the row does not fit"),
        (PLAIN + "h0,h1,1,000,0", ":4: the row does not fit"),
        (PLAIN + 'h0,h1,"1,000",0', ":4: the comma .* is ambiguous"),
        (PLAIN + "h0,h1,1.000,0", ":4: the point .* is ambiguous"),
        (PLAIN.encode() + b"\xff", ":4: not Unicode text"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, data, message):
    with pytest.raises(BadInputError, match=message):
        read(tmp_path, data)
