"""Queues that a program holds, and ConWeave on top of them."""

from collections import Counter

import pytest

from flowloom.base.errors import BadInputError
from support.manual import ROOT
from support.roce import roce, traced
from support.simulate import column, first, results

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
HOLDING = f"ecmp:p4={ROOT / 'tests' / 'programs' / 'holding.p4'}"


@pytest.mark.parametrize("tcp", ["dcqcn", "nscc", "dctcp"])
def test_a_held_queue_lets_its_packets_go_in_order_when_its_time_is_up(tcp):
    run = roce(["h0,h4,5000,0"], tcp=tcp, schedulers=["ecmp", HOLDING])
    plain, held = column(run.flows, "fct_s")
    assert held - plain == pytest.approx(100e-6, abs=0.5e-6)
    assert column(run.flows, "reordered") == [0, 0]


def test_a_packet_that_releases_a_queue_leaves_it_last():
    run = roce(["h0,h4,5000,0", "h1,h4,10,30us"], schedulers=HOLDING)
    held, releasing = column(run.flows, "fct_s")
    assert held == pytest.approx(30e-6 + 8.6e-6, abs=0.2e-6)
    assert 30e-6 + releasing > held - 0.3e-6


def test_held_packets_fill_the_buffer_and_so_pause_their_input():
    result = first(roce(["h0,h4,2000000,0"], schedulers=HOLDING))
    assert result["pauses"] > 0 == result["queue_drops"] == result["retransmissions"]


@pytest.mark.parametrize("engine", ["flow", "lab"])
def test_an_engine_without_held_queues_refuses_it_by_name(engine):
    with pytest.raises(BadInputError, match=r"conweave.*--engine packet"):
        roce(engine=engine, tcp="reno", rate="10Mbps", schedulers="conweave")


@pytest.mark.parametrize("topo", ["leafspine:leaves=4,spines=3,hosts=4", "fattree:k=4"])
def test_conweave_moves_flows_and_no_host_sees_one_out_of_order(tmp_path, topo):
    settings = {"topo": topo, "traffic": "permutation:bytes=2MB", "schedulers": "conweave"}
    run, trace = traced(tmp_path, "flows=0/1/2/3,end=150us", **settings)
    assert max(Counter(row["flow"] for row in trace["paths"]).values()) > 1
    assert any(row["event"] == "held" for row in trace["packets"])
    assert (first(run)["reordered"], first(run)["retransmissions"]) == (0, 0)


def test_with_no_margin_for_the_tail_hosts_do_see_reordering():
    settings = {"traffic": "stride:bytes=2MB", "schedulers": "conweave:margin=1us,wait=1us"}
    assert first(roce(**settings))["reordered"] > 0


@pytest.mark.parametrize("fault", ["10%", "loss=100%"])
def test_conweave_leaves_a_slow_or_silent_link_that_ecmp_stays_on(fault):
    """Some of the seeds hash the flow onto it. Where its tail is lost, a timer lets the rest go."""
    settings = {"fail": f"s0-l1@0s:{fault},oneway", "duration": "3ms"}
    settings |= {"tcp": "dcqcn:recovery=irn,nack_cuts=false", "schedulers": ["ecmp", "conweave"]}
    runs = [results(roce(["h0,h4,5000000,0"], seed=seed, **settings)) for seed in range(1, 7)]
    assert not all(run["ecmp"]["flows_finished"] for run in runs)
    assert all(run["conweave"]["flows_finished"] for run in runs)


def test_new_flows_take_every_path_of_a_fat_tree_equally():
    rows = [f"h0,h15,1000,{n}us" for n in range(2000)]
    links = roce(rows, topo="fattree:k=4", schedulers="conweave").links.to_pylist()
    down = [link["bytes"] for link in links if link["src"][0] == "c" and link["bytes"] > 200_000]
    assert down == pytest.approx([500 * 1065] * 4, rel=0.15)
