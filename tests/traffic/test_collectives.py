"""Collectives, their bounds, and what a trigger waits for."""

import pytest

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from flowloom.traffic.workload import Workload
from support.simulate import ENGINES, PAYLOAD_SHARE, first, simulate

STAR = {"topo": "leafspine:leaves=1,spines=1,hosts=8", "rate": "100Gbps", "optimum": "off"}
SMALL_LAB = {"topo": "leafspine:leaves=2,hosts=2", "rate": "2Mbps", "switch": "embedded"}


def flows(spec, topo="fattree"):
    return Workload.parse(spec).flows(load_fabric(topo), 1, 1)


@pytest.mark.parametrize(
    ("traffic", "milliseconds", "steps"),
    [
        ("allreduce:algorithm=ring,bytes=8MB", 1.12, 14),
        ("allreduce:algorithm=halving,bytes=8MB", 1.12, 6),
        ("allreduce:algorithm=butterfly,bytes=8MB", 1.92, 3),
        ("alltoall:bytes=1MB,window=1", 0.56, 7),
        ("alltoall:bytes=1MB,window=7", 0.56, 1),
        ("tornado:bytes=8MB", 0.64, 1),
    ],
)
def test_the_bound_is_the_textbooks_and_a_fluid_meets_it(traffic, milliseconds, steps):
    sending = milliseconds / 1e3 / PAYLOAD_SHARE
    at_once, delayed = (
        first(simulate("flow", traffic=traffic, delay=d, **STAR)) for d in (0, 5e-6)
    )
    assert at_once["collective_bound_s"] == pytest.approx(sending, rel=1e-3)
    assert at_once["collective_s"] == pytest.approx(sending, rel=1e-3)
    assert delayed["collective_bound_s"] == pytest.approx(sending + steps * 1e-5, rel=1e-3)


@pytest.mark.parametrize(
    ("topo", "fail", "times"),
    [
        ("leafspine:leaves=2,spines=1,hosts=4", [], 4),
        ("leafspine:leaves=2,spines=4,hosts=4", ["l0-s0@0s", "l0-s1@0s:50%"], 4 / 2.5),
        ("leafspine:leaves=2,spines=4,hosts=4", ["l0-s0@1ms"], 1),
        ("fattree:k=4,core_speedup=0.5", [], 2),
    ],
)
def test_the_bound_knows_racks_pods_and_links_that_never_work(topo, fail, times):
    scenario = {"topo": topo, "fail": fail, "delay": 0, "rate": "1Gbps", "schedulers": "scatter"}
    result = first(simulate("flow", traffic="tornado:bytes=1MB", **scenario))
    assert result["collective_bound_s"] == pytest.approx(times * 8e-3 / PAYLOAD_SHARE, rel=1e-3)


@pytest.mark.parametrize(
    ("engine", "tcp"), [("packet", "reno"), ("packet", "nscc"), ("flow", "nscc"), ("lab", "reno")]
)
def test_each_step_of_a_ring_starts_when_its_data_has_arrived(engine, tcp):
    scenario = SMALL_LAB if engine == "lab" else {**SMALL_LAB, "rate": "100Gbps", "delay": "5us"}
    run = simulate(engine, traffic="allreduce:bytes=40KB", tcp=tcp, **scenario)
    rows, result = run.flows.to_pylist(), first(run)
    assert result["flows_finished"] == len(rows) == 4 * 6
    assert result["collective_bound_s"] <= result["collective_s"] == result["last_finish_s"]
    for number, row in enumerate(rows[4:], 4):
        (before,) = (
            r for r in rows[number // 4 * 4 - 4 : number // 4 * 4] if r["dst"] == row["src"]
        )
        ack = 0 if tcp == "reno" else 10e-6 * (1 + (int(before["src"][1]) % 2))
        assert row["start_s"] == pytest.approx(before["start_s"] + before["fct_s"] - ack, abs=1e-6)


def test_a_butterflys_rank_never_runs_ahead_of_data_that_it_lacks():
    run = simulate("flow", traffic="allreduce:algorithm=butterfly", fail="h0-e0@0s:10%")
    rows = run.flows.to_pylist()
    for number, row in enumerate(rows):
        needed = [one for one in rows[: number // 16 * 16] if one["dst"] == row["src"]]
        assert len(needed) == number // 16
        assert all(one["start_s"] + one["fct_s"] <= row["start_s"] + 1e-9 for one in needed)


def test_all_to_all_keeps_its_window_full():
    rows = simulate("packet", traffic="alltoall:window=3,bytes=20KB").flows.to_pylist()
    own = [(row["start_s"], row["start_s"] + row["fct_s"]) for row in rows if row["src"] == "h5"]
    assert len({(row["src"], row["dst"]) for row in rows}) == len(rows) == 16 * 15
    assert max(sum(start <= at < end for start, end in own) for at, _ in own) == 3


def test_jobs_keep_to_their_own_hosts_and_are_timed_each():
    traffic = "tornado:hosts=h0..h7,jobs=2,bytes=1MB+allreduce:hosts=h8..h15,bytes=8MB,start=1s"
    assert {(flow.collective, int(flow.dst[1:]) // 4) for flow in flows(traffic)} == {
        *((1, 0), (2, 1), (3, 2), (3, 3))
    }
    result = first(simulate("flow", traffic=traffic, schedulers="scatter", delay=0))
    expected = [size * 8 / 100e6 / PAYLOAD_SHARE for size in (1e6, 1e6, 14e6)]
    assert [job["collective_s"] for job in result["collectives"]] == pytest.approx(expected, 1e-3)
    assert result["collective_s"] == pytest.approx(1 + expected[2], 1e-3)
    assert flows("allreduce:placement=random")[:16] != flows("allreduce")[:16]


def test_an_unfinished_collective_has_no_time_and_says_so():
    result = first(simulate("flow", traffic="allreduce", duration="10ms"))
    assert result["collective_s"] is None
    assert "collective_s" in result["censored"]


@pytest.mark.parametrize("engine", [*ENGINES, "lab"])
def test_send_done_waits_for_the_last_ack_and_recv_done_does_not(tmp_path, engine):
    (matrix := tmp_path / "two.cm").write_text("""Nodes 4
    Connections 3
    Triggers 2
    0->2 id 1 start 0 size 1000 send_done_trigger 1 recv_done_trigger 2
    1->3 id 2 trigger 1 size 1000
    3->1 id 3 trigger 2 size 1000
    trigger id 1 oneshot
    trigger id 2 oneshot
    """)
    sent, acked, arrived = simulate(
        engine, traffic=str(matrix), rtt=0.4, **SMALL_LAB
    ).flows.to_pylist()
    assert arrived["start_s"] == pytest.approx(sent["fct_s"])
    assert acked["start_s"] - arrived["start_s"] == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("allreduce:algorithm=butterfly,hosts=h0..h5", "power of two of ranks, not 6"),
        ("alltoall:jobs=3", "16 hosts do not make jobs=3"),
        ("tornado:jobs=16", "two or more ranks"),
        ("allreduce:protocol=udp", "lost datagram"),
        ("alltoall:window=0", "window"),
    ],
)
def test_an_impossible_collective_is_refused(spec, cause):
    with pytest.raises(BadInputError, match=cause):
        flows(spec)
