"""A large, regular flow file is read by columns, with the result that its lines would give."""

import random

import pytest

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.flow_file import FlowFile
from flowloom.traffic.readers import bulk, hpcc, own
from support.samples import with_notes

FABRIC, RNG = load_fabric("fattree"), random.Random(1)
ROWS = [
    (*RNG.sample(range(16), 2), RNG.randint(1, 9999), RNG.randrange(10**7)) for _ in range(3000)
]
FORMS = {
    "src,dst,bytes,start": "h{0},h{1},{2}000,{3}e-6",
    "src; dst; size_kb; start_us; note": "{0}; {1}; {2}; {3}; any",
    "start,src,dst,bytes,protocol,rate": "{3}us,h{0},h{1},{2}KB,tcp,",
    "3000": "{0} {1} 3 100 {2}000 {3}e-6",
}


def read(tmp_path, lines):
    (tmp_path / "flows").write_text("\n".join(lines))
    return with_notes(FlowFile(tmp_path / "flows").flows, FABRIC, 1, "")[0]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(bulk, "_BLOCK_CHARACTERS", 15_000)


@pytest.mark.parametrize("header", FORMS)
def test_columns_give_each_flow_without_the_reader_of_lines(tmp_path, monkeypatch, header):
    sizes = []
    for module in (own, hpcc):
        parse = module.find_ends
        monkeypatch.setattr(module, "find_ends", lambda *a, p=parse: sizes.append(1) or p(*a))
    flows = read(tmp_path, [header, *(FORMS[header].format(*row) for row in ROWS)])
    assert [flow[:3] for flow in flows] == [(f"h{a}", f"h{b}", 1000 * n) for a, b, n, _ in ROWS]
    assert [flow.start for flow in flows] == pytest.approx([row[3] / 1e6 for row in ROWS])
    assert len(sizes) < len(ROWS) / 4


def test_odd_rows_among_them_keep_their_meaning(tmp_path):
    header = "start,src,dst,bytes,protocol,rate"
    lines = [header, *(FORMS[header].format(*row) for row in ROWS)]
    lines[1000:1000] = ["# a remark", "", header, "2ms,h1,h2,inf,udp,50%"]
    lines[2004:2004] = ["3,h3,h4,1MiB,UDP,"]
    flows = read(tmp_path, lines)
    assert len(flows) == 3002
    assert flows[999] == Flow("h1", "h2", None, 0.002, "udp", 5e8)
    assert flows[2000] == Flow("h3", "h4", 2**20, 3, "udp", 1e9)


@pytest.mark.parametrize("header", FORMS)
@pytest.mark.parametrize("row", [(3, 3, 1, 1), (3, 99, 1, 1), (3, 4, 1, -1)])
def test_a_bad_row_among_them_is_named_by_its_line(tmp_path, header, row):
    rows = [*ROWS[:2500], row, *ROWS[2501:]]
    with pytest.raises(BadInputError, match="flows:2502: "):
        read(tmp_path, [header, *(FORMS[header].format(*one) for one in rows)])
