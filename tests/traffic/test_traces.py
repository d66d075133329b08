"""Traces as traffic: GOAL, Chakra and SimAI's workloads."""

import gzip
import struct

import pytest

from flowloom.base.errors import BadInputError
from flowloom.study import api
from flowloom.topo.generators import load_fabric
from flowloom.traffic.readers.chakra_nodes import read_nodes
from flowloom.traffic.workload import Workload
from support.cli import json_of
from support.samples import RESAVED, SAMPLES, needs_samples
from support.simulate import ENGINES, PAYLOAD_SHARE, column, first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
ONE_SWITCH = "leafspine:leaves=1,spines=1,hosts=8"
MB = 1e6 / (100e9 * PAYLOAD_SHARE / 8)  # the seconds that one takes
NO_DELAY = {"topo": ONE_SWITCH, "rate": "100Gbps", "delay": "1ns"}
TRAINING = SAMPLES / "training"


def facts(spec):
    return Workload.parse(str(spec)).sources[0].facts()


@pytest.fixture
def goal(tmp_path):
    def write(*ranks, options=""):
        blocks = (f"rank {n} {{\n{own.replace('; ', chr(10))}\n}}\n" for n, own in enumerate(ranks))
        (path := tmp_path / "job.goal").write_text(f"num_ranks {len(ranks)}\n{''.join(blocks)}")
        return f"{path}:{options}" if options else str(path)

    return write


def seconds(spec, engine="flow", **settings):
    return first(simulate(engine, traffic=spec, **{**NO_DELAY, **settings}))["collective_s"]


SEND, RECV, MS = "send 1000000b to 1", "recv 1000000b from 0", "calc 1000000"


@pytest.mark.parametrize(
    ("ranks", "options", "expected"),
    [
        ((f"a: {MS}; b: {SEND}; b requires a", f"a: {RECV}; b: {MS}; b requires a"), "", 2e-3 + MB),
        ((f"a: {MS}; b: {SEND}; b irequires a", RECV), "", 1e-3),
        ((f"{MS}; {MS}; {SEND}", RECV), "", 2e-3),
        ((f"{MS}; {MS} cpu 1; {SEND}", RECV), "", 1e-3),
        ((f"a: {MS}; b: {MS} cpu 1; b requires a; {SEND}", RECV), "", 2e-3),
        # The data leaves at once, but the send is done only once its receive is posted.
        ((f"a: {SEND}; b: {MS}; b requires a", f"a: {MS}; b: {RECV}; b requires a"), "", 2e-3),
        (
            (f"a: {SEND}; b: {MS}; b requires a", f"a: {MS}; b: {RECV}; b requires a"),
            "eager=1MB",
            1e-3,
        ),
        ((f"{SEND}; {SEND} nic 1", f"{RECV}; {RECV} nic 1"), "", MB),
        ((f"{SEND}; {SEND} nic 1", f"{RECV}; {RECV} nic 1"), "nics=1", 2 * MB),
        ((f"send 9b to 0; recv 9b from 0; {SEND}", RECV), "iterations=3", 3 * MB),
    ],
)
def test_a_schedule_takes_what_arithmetic_says(goal, ranks, options, expected):
    assert seconds(goal(*ranks, options=options)) == pytest.approx(expected, rel=1e-3)


@pytest.fixture
def waiting(tmp_path):
    def write(*rows, header="id,src,dst,bytes,after,compute_ms,start"):
        (path := tmp_path / "flows.csv").write_text("\n".join([header, *rows]))
        return str(path)

    return write


@pytest.mark.parametrize("engine", ENGINES)
def test_flows_of_a_csv_wait_for_all_that_they_name_and_for_their_start(waiting, engine):
    """A diamond, listed out of order. Its longer side has 2 MB, and 1 ms of computation."""
    rows = "d,h3,h4,1MB,b c,,0", "a,h0,h1,1MB,,,2ms", "b,h1,h3,1MB,a,,0", "c,h2,h3,2MB,a,1,0"
    settings = {"tcp": "nscc", "mtu": 1500, "delay": "1us"} if engine == "packet" else {}
    taken = seconds(f"{waiting(*rows)}:iterations=2", engine, **settings)
    assert taken == pytest.approx(2 * (2e-3 + 1e-3 + 4 * MB), rel=0.01)
    assert facts(waiting(*rows)) == {"flows": 4, "dependencies": 4}


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("b,h1,h2,9,a c,,0", r":3: .*'c'"),
        ("b,h1,h2,9,b,,0", ":3: b waits for b"),
        ("a,h1,h2,9,,,0", ":3: two flows have the id a"),
        ("b,h1,h2,inf,a,,0", ":3: .*have a size"),
        ("b,h1,h99,9,a,,0", ":3: .*h99"),
    ],
)
def test_a_csv_that_could_never_end_is_refused_with_its_line(waiting, second, cause):
    with pytest.raises(BadInputError, match=cause):
        seconds(waiting("a,h0,h1,9,,,0", second))


def test_the_packet_engine_waits_for_computation_at_both_ends(goal):
    spec = goal(f"a: {MS}; b: {SEND}; b requires a", f"a: {RECV}; b: {MS}; b requires a")
    assert seconds(spec, "packet", tcp="nscc", mtu=1500, delay="1us") == pytest.approx(
        2e-3 + MB, 2e-3
    )


def test_a_receive_takes_the_message_with_its_tag_or_else_the_oldest(goal):
    late = f"a: {MS}; b: send 8b to 2 tag 1; b requires a"
    tagged = (
        f"a: recv 8b from -1 tag 1; b: {MS}; b requires a; c: recv 8b from 1 tag -1; c requires b"
    )
    oldest = (
        f"a: recv 8b from -1 tag -1; b: {MS}; b requires a; c: recv 8b from -1 tag -1; c requires b"
    )
    times = [seconds(goal(late, "send 8b to 2 tag 2", third)) for third in (tagged, oldest)]
    assert times == pytest.approx([2e-3, 1e-3], rel=1e-3)


@pytest.mark.parametrize(
    ("ranks", "cause"),
    [
        (
            ("calc 5", "calc 5; recv 8b from 0 tag 3"),
            "job.goal:7: nothing sends what rank 1 receives from rank 0, with tag 3",
        ),
        (("send 8b to 1 tag 1", "calc 5"), "job.goal:3: rank 1 never receives"),
        (
            ("a: calc 1; b: calc 1; a requires b; b requires a", ""),
            "job.goal:3: it waits for itself, through .*job.goal:4",
        ),
        (
            [f"s: send 8b to {1 - n}; r: recv 8b from {1 - n}; r requires s" for n in (0, 1)],
            "eager=",
        ),
        (
            [f"s: send 8b to {1 - n}; r: recv 8b from {1 - n}; s requires r" for n in (0, 1)],
            "that cycle$",
        ),
        (("send 8b to 2", ""), "job.goal:3: there is no rank 2"),
        (("a: calc 1; a requires z", ""), "job.goal:4: rank 0 has no z"),
        (("a: calc 1; a: calc 2", ""), "job.goal:4: .* two operations named a"),
        (("allreduce 8b", ""), "job.goal:3: cannot read 'allreduce 8b'"),
        (("calc 1", "calc 2"), "no message leaves"),
    ],
)
def test_a_schedule_that_cannot_end_is_named_with_its_line(goal, ranks, cause):
    with pytest.raises(BadInputError, match=cause):
        seconds(goal(*ranks))


def test_the_binary_form_is_the_same_schedule(goal, tmp_path):
    def rank(nodes, successors):
        packed = b"".join(struct.pack("<IBiQiBB4I", *node) for node in nodes)
        return (
            struct.pack("<III", len(nodes), 1, 0)
            + packed
            + struct.pack(f"<{len(successors)}I", *successors)
        )

    ranks = [
        rank(
            [(0, 3, 0, 1_000_000, 0, 0, 0, 1, 0, 0, 0), (1, 1, 1, 1_000_000, 7, 0, 0, 0, 0, 0, 0)],
            [1],
        ),
        rank([(0, 2, -1, 1_000_000, 7, 0, 0, 0, 0, 0, 0)], []),
    ]
    ends = [38, 38 + len(ranks[0]), 38 + len(ranks[0]), 38 + len(ranks[0]) + len(ranks[1])]
    data = struct.pack("<QIBB4Q", 4223, 2, 0, 0, *ends) + b"".join(ranks)
    (path := tmp_path / "job.bin").write_bytes(data)
    assert seconds(str(path)) == pytest.approx(1e-3 + MB, rel=1e-3)
    for length in range(8, len(data)):
        path.write_bytes(data[:length])
        with pytest.raises(BadInputError, match="write it again"):
            facts(path)


@needs_samples
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("features.goal", {"ranks": 3, "sends": 3, "bytes_sent": 101_032}),
        (
            "storage_financial_10.goal",
            {
                "ranks": 77,
                "sends": 260,
                "bytes_sent": 20_344_245,
                "computations": 106,
                "dependencies": 524,
            },
        ),
        ("incast_1024_8.bin", {"ranks": 1024, "sends": 8, "bytes_sent": 8 * 4_194_304}),
        ("simai_micro_allreduce.txt", {"ranks": 8, "collectives": 2}),
        ("simai_moe_9216gpu.txt", {"ranks": 9216, "rows": 1789, "ep": 16}),
    ],
)
def test_real_traces_hold_what_their_sources_say(name, expected, tmp_path):
    assert facts(TRAINING / name).items() >= expected.items()
    for change in RESAVED.values() if name.endswith("l") or "micro" in name else ():
        (copy := tmp_path / "copy.dat").write_bytes(change((TRAINING / name).read_text()))
        assert facts(copy).items() >= expected.items()


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


def node(number, kind, *after, micros=0, inputs="", **attributes):
    """By the field numbers of Chakra's schema."""
    named = (
        field(1, key.encode())
        + (field(29, one.encode()) if isinstance(one, str) else field(9, one))
        for key, one in attributes.items()
    )
    head = (
        field(1, number)
        + field(3, kind)
        + field(5, b"".join(map(varint, after)))
        + field(7, micros)
    )
    return head + field(8, field(1, inputs.encode())) + b"".join(field(10, one) for one in named)


@pytest.fixture
def chakra(tmp_path):
    def write(*ranks, suffix="et"):
        for rank, nodes in enumerate(ranks):
            if nodes is not None:
                data = b"".join(varint(len(one)) + one for one in [field(1, b"1.0"), *nodes])
                path = tmp_path / f"run2.{rank}.{suffix}"
                path.write_bytes(gzip.compress(data) if suffix.endswith("gz") else data)
        return str(tmp_path / f"run2.0.{suffix}")

    return write


@pytest.mark.parametrize(
    ("kind", "megabytes"),
    [
        (0, 2 * 3),
        (2, 4 * 3),
        (7, 3),
        (8, 3),
        (6, 3),
        (3, 3),
        (4, 3),
        (5, 4 + 2 * 0.5),
        (1, 4 + 2 * 0.5),
        (9, 0),
    ],
)
def test_each_of_chakras_collectives_takes_its_time(chakra, kind, megabytes):
    """Of 4 MB among four, between two computations. A chain's last chunk has two more hops."""
    nodes = [
        node(0, 4, micros=500),
        node(1, 7, 0, comm_type=kind, comm_size=4_000_000),
        node(2, 4, 1, micros=500),
    ]
    assert seconds(chakra(*[nodes] * 4)) == pytest.approx(1e-3 + megabytes * MB, rel=2e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_its_sends_and_groups_run_and_the_run_keeps_every_file(chakra, tmp_path, engine):
    groups = '["[{\\"pg_name\\": \\"7\\", \\"pg_desc\\": \\"x\\", \\"ranks\\": [0, 2]}]"]'
    among_two = node(1, 7, comm_type=0, comm_size=2_000_000, pg_name="7")
    ranks = (
        [
            node(9, 1, inputs=groups),
            among_two,
            node(2, 5, 1, comm_dst=1, comm_size=5000, comm_tag=3),
        ],
        [node(0, 6, comm_src=0, comm_size=5000, comm_tag=3)],
        [among_two],
    )
    settings = {"engine": engine, "schedulers": "ecmp", "topo": ONE_SWITCH}
    run = api.run(traffic=chakra(*ranks, suffix="et.gz"), out=tmp_path / "run", **settings)
    flows = sorted(zip(*(column(run.flows, key) for key in ("src", "dst", "bytes")), strict=True))
    assert flows == [("h0", "h1", 5000), *[("h0", "h2", 10**6)] * 2, *[("h2", "h0", 10**6)] * 2]
    for file in tmp_path.glob("*.gz"):
        file.unlink()
    assert api.run(run.path / "scenario.toml", out=tmp_path / "again").flows == run.flows


REDUCE = node(4, 7, comm_type=0, comm_size=8)


@pytest.mark.parametrize(
    ("ranks", "cause"),
    [
        (([REDUCE], None, [REDUCE]), "its file run2.1.et is missing"),
        (([REDUCE],), "ranks=4"),
        (([node(3, 5, comm_dst=2, comm_size=8)], []), "run2.0.et, node 3: .* run2.2.et is missing"),
        (([node(3, 5, comm_size=8)], []), "node 3: it has no usable comm_dst"),
        (
            ([REDUCE], [node(4, 7, comm_type=12, comm_size=8)]),
            "run2.1.et, node 4: comm_type 12 is no",
        ),
        (([REDUCE], [node(0, 4)]), "node 4: rank 1 never joins this allreduce"),
        (([REDUCE], [node(4, 7, comm_type=2, comm_size=8)]), "this allreduce meets the allgather"),
        (([node(4, 7, comm_type=0, comm_size=8, pg_name="2")], []), "give groups="),
        (([node(1, 4, 2), node(2, 4, 1)], []), "node 1: it waits for itself"),
    ],
)
def test_a_chakra_trace_that_cannot_end_is_named_with_its_node(chakra, ranks, cause):
    with pytest.raises(BadInputError, match=cause):
        facts(chakra(*ranks))


@needs_samples
def test_astra_sims_files_are_read_as_mlcommons_schema_reads_them():
    nodes = read_nodes(path := TRAINING / "chakra_ring_steps.0.et")
    assert [sum(one.type == kind for one in nodes) for kind in (5, 6, 4)] == [14, 14, 7]
    lone = Workload.parse(f"{TRAINING / 'chakra_all_reduce.0.et'}:ranks=4")
    assert {flow.size for flow in lone.flows(load_fabric("fattree"), 1, 1)} == {1_048_576 // 4}
    schema = pytest.importorskip("chakra.schema.protobuf.et_def_pb2")
    from chakra.src.third_party.utils.protolib import decodeMessage

    with path.open("rb") as file:
        decodeMessage(file, schema.GlobalMetadata())
        for ours in nodes:
            decodeMessage(file, theirs := schema.Node())
            values = {one.name: getattr(one, one.WhichOneof("value")) for one in theirs.attr}
            assert (theirs.id, theirs.type, values) == (ours.id, ours.type, ours.attributes)
            assert {*theirs.ctrl_deps, *theirs.data_deps} == ours.waits_for


def simai(
    tmp_path, *rows, header="model_parallel_NPU_group: 2 ep: 2 pp: 1 all_gpus: 8", count=None
):
    text = f"HYBRID_TRANSFORMER_FWD_IN_BCKWD {header}\n{count or len(rows)}\n" + "\n".join(rows)
    (path := tmp_path / "workload.txt").write_text(text)
    return str(path)


def test_simais_rows_run_down_and_up_and_only_weights_do_not_block(tmp_path):
    """Two tensor all-reduces of 1 MB, and behind 3 ms of the backward pass, one of the data's."""
    spec = simai(
        tmp_path,
        "first -1 1000000 ALLREDUCE 1000000 3000000 NONE 0 0 NONE 0 500000",
        "second -1 0 NONE 0 0 ALLREDUCE 1000000 0 REDUCESCATTER 8000000 0",
    )
    assert seconds(spec) == pytest.approx(4.5e-3 + 2 * MB, rel=1e-3)


@pytest.mark.parametrize(
    ("collectives", "peers"),
    [
        ("ALLTOALL 8 0 NONE 0 0 NONE 0", {"h1"}),
        ("ALLTOALL_EP 8 0 NONE 0 0 NONE 0", {"h2"}),
        ("NONE 0 0 NONE 0 0 ALLTOALL 8", {"h2", "h4", "h6"}),
        ("NONE 0 0 NONE 0 0 ALLGATHER_DP_EP 8", {"h4"}),
    ],
)
def test_each_suffix_has_its_group(tmp_path, collectives, peers):
    flows = Workload.parse(simai(tmp_path, f"a -1 0 {collectives} 0")).flows(
        load_fabric("fattree"), 1, 1
    )
    assert {flow.dst for flow in flows if flow.src == "h0"} == peers


@pytest.mark.parametrize(
    ("row", "more", "cause"),
    [
        (
            "a -1 0 BROADCAST 8 0 NONE 0 0 NONE 0 0",
            {},
            "workload.txt:3: unknown collective 'BROADCAST'",
        ),
        ("a -1 0 NONE 0", {}, "workload.txt:3: the row has 5 of 12"),
        ("a -1 0 NONE 0 0 NONE 0 0 NONE 0 0", {"count": 2}, "workload.txt:2: the file has 1 rows"),
        (
            "a -1 0 NONE 0 0 NONE 0 0 NONE 0 0",
            {"header": "model_parallel_NPU_group: 0"},
            ":1: .* 1 or more",
        ),
    ],
)
def test_a_bad_row_is_named_with_its_line(tmp_path, row, more, cause):
    with pytest.raises(BadInputError, match=cause):
        facts(simai(tmp_path, row, **more))


def test_inspect_shows_a_trace_that_is_larger_than_the_default_fabric(goal):
    found = json_of(f"inspect --traffic {goal(SEND, RECV, *[''] * 30)}", says="--topo of 32 hosts")
    assert found["traces"][0].items() >= {"format": "goal", "ranks": 32, "sends": 1}.items()
