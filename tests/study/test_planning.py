"""The least peak load, surveys of failures, and headroom."""

import csv
import json

import networkx
import numpy as np
import pytest

from flowloom.base.errors import BadInputError
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.planning.answer import Sweeper
from flowloom.study.planning.headroom import headroom, parse_limit
from flowloom.study.planning.survey import survey
from flowloom.topo.generators import load_fabric
from support.cli import flowloom, json_of, one_line
from support.samples import SAMPLES, needs_samples
from support.simulate import first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
MEASURED = SAMPLES / "measured"


@pytest.fixture
def matrix(tmp_path):
    def write(rows, options="sizes=steady"):
        (path := tmp_path / "matrix.csv").write_text(f"src,dst,rate\n{rows}\n")
        return f"{path}:{options}"

    return write


def test_the_least_peak_load_takes_detours_and_failures_into_account(matrix):
    """On a mesh of four, one pair has its direct link and two ways round."""
    settings = {"topo": "hyperx:l=1,s=4,t=4", "traffic": matrix("s0,s1,60Mbps"), "duration": 1}
    for fail, least, direct in (((), 0.2, 0.6), ("s2", 0.3, 0.6), ("s0-s1:50%", 0.24, 1.2)):
        run = simulate("flow", fail=fail, **settings)
        found = run.summary["optimum"]
        assert found["least_peak_utilisation"] == pytest.approx(least)
        assert found["least_peak_on_shortest_paths"] == pytest.approx(direct)
        assert first(run)["peak_utilisation"] == pytest.approx(min(direct, 1), rel=1e-3)
    assert (
        simulate("flow", fail="s1", **settings).summary["optimum"]["least_peak_utilisation"] is None
    )


def test_matrices_in_a_mix_add_up_and_other_traffic_has_no_such_bound(matrix):
    one, settings = matrix("l0,l1,60Mbps"), {"topo": "leafspine", "duration": 0.1, "scale": 0.5}
    both = simulate("flow", traffic=[one, one], **settings).summary["optimum"]
    assert both["least_peak_utilisation"] == pytest.approx(0.3)
    mixed = simulate("flow", traffic=[one, "stride"], **settings).summary["optimum"]
    assert "least_peak_utilisation" not in mixed


@needs_samples
def test_it_is_the_recorded_optimum_of_each_of_metas_matrices():
    recorded = np.loadtxt(MEASURED / "meta_pods.opt")
    files = {"topo": str(MEASURED / "meta_pods.json"), "duration": 0.001, "rate": None}
    whole = simulate("flow", traffic=str(MEASURED / "meta_pods.hist"), **files).summary["optimum"]
    assert whole["least_peak_by_matrix"] == pytest.approx(recorded.tolist(), rel=1e-7)
    one = simulate("flow", traffic=f"{MEASURED / 'meta_pods.hist'}:matrix=477", **files)
    assert one.summary["optimum"]["least_peak_utilisation"] == pytest.approx(recorded[-1])


@pytest.mark.parametrize("key", ["links", "edges"])
@pytest.mark.parametrize("kind", [networkx.MultiGraph, networkx.Graph])
def test_node_link_json_is_a_topology(tmp_path, key, kind):
    graph = kind()
    graph.add_nodes_from([("x", {"type": "host", "ip": "10.5.0.9"}), ("y", {"type": "host"})])
    graph.add_edges_from([("x", "a"), ("y", "b")], rate="25Gbps")
    graph.add_edges_from([("a", "b"), ("a", "b")], capacity=100, lag="ae0")
    (path := tmp_path / "graph.json").write_text(
        json.dumps(networkx.node_link_data(graph, edges=key))
    )
    fabric = load_fabric(f"{path}:rate_unit=Gbps")
    assert fabric.find_host("10.5.0.9").name == "x"
    rates = [link.rate for link in fabric.bundled.links if link.rate]
    assert rates == [25e9, 25e9, 200e9 if graph.is_multigraph() else 100e9]


def ask(question, tmp_path, *arguments, **settings):
    settings = {"rate": "100Mbps", "duration": 0.1, **settings}
    return question(load_scenario(None, settings), Sweeper(tmp_path / "out", workers=1), *arguments)


def values_of(answer, scheduler):
    own = (one for one in answer.facts["results"] if one["scheduler"] == scheduler)
    return {one["failure"]: one["value"] for one in own}


def test_a_survey_finds_the_worst_failure_by_arithmetic(tmp_path, matrix):
    """l0 sprays 90 Mbps over three spines. Only its own links and l1's matter."""
    settings = {"topo": "leafspine:leaves=3,spines=3", "schedulers": "scatter"}
    answer = ask(survey, tmp_path, traffic=matrix("l0,l1,90Mbps"), **settings)
    values, ranked = values_of(answer, "scatter"), list(values_of(answer, "scatter"))
    on_the_way = {"s0", "s1", "s2", *(f"l{leaf}-s{spine}" for leaf in (0, 1) for spine in range(3))}
    assert (answer.facts["figure"], answer.facts["failures"]) == ("peak_utilisation", 9 + 6)
    assert (set(ranked[1:10]), set(ranked[-2:])) == (on_the_way, {"l0", "l1"})
    assert [values[name] for name in ("none", "l2", "l1-s2")] == pytest.approx(
        [0.3, 0.3, 0.45], 0.01
    )
    with (tmp_path / "out" / "survey.csv").open() as table:
        assert [row["failure"] for row in csv.DictReader(table)] == ranked


def test_it_says_where_the_winner_stops_winning(tmp_path, matrix):
    """Spraying halves the load of one flow, until a failure leaves it one path."""
    settings = {"topo": "leafspine:leaves=2", "schedulers": ["ecmp", "scatter"], "seeds": 2}
    traffic = matrix("l0,l1,80Mbps", "sizes=steady,flows=1")
    answer = ask(survey, tmp_path, None, ["links"], traffic=traffic, **settings)
    assert "use scatter. On the intact fabric, its busiest link's load is -50.0%" in answer.verdict
    assert "Of 4 failures, it is ahead of all others under 0" in answer.verdict


def test_one_seed_or_no_gain_recommends_no_change(tmp_path):
    settings = {"topo": "leafspine:leaves=2,spines=1", "schedulers": ["ecmp", "wcmp"]}
    assert ask(survey, tmp_path, **settings).facts["recommended"] is None
    assert "keep ecmp" in ask(survey, tmp_path, seeds=2, **settings).verdict


def test_it_fails_each_parallel_link_and_keeps_the_scenarios_own_events(tmp_path):
    settings = {"topo": "leafspine:leaves=2,spines=1,parallel=2", "schedulers": "scatter"}
    events = {"fail": ["l0-s0:50%", "l1-s0#1"], "traffic": "between:src=l0,dst=l1"}
    values = values_of(ask(survey, tmp_path, None, ["links"], **settings, **events), "scatter")
    mbps = {name: value / 1e6 * 1514 / 1448 for name, value in values.items()}
    assert mbps == pytest.approx({"none": 100, "l0-s0#1": 50, "l0-s0#2": 50, "l1-s0#2": 0})


def test_a_run_does_not_wait_for_flows_that_have_no_path():
    result = first(simulate("flow", ["h0,h4,1MB,0", "h8,h12,1MB,0"], topo="leafspine", fail="l0"))
    assert (result["flows_finished"], result["flows_unreachable"]) == (1, 1)
    assert result["elapsed_s"] == pytest.approx(8 * 1514 / 1448 / 100, rel=0.05)


@pytest.mark.parametrize(("limit", "scales"), [("80%", (2, 4)), ("0.5x", (0.5, 1))])
def test_headroom_is_where_arithmetic_puts_it(tmp_path, matrix, limit, scales):
    """One flow of 40 Mbps, on one link or sprayed over two."""
    settings = {"topo": "leafspine:leaves=2,hosts=1,speedup=0.25", "rate": "400Mbps", "seeds": 2}
    settings |= {"traffic": matrix("l0,l1,40Mbps", "sizes=steady,flows=1")}
    limit = parse_limit(f"peak_utilisation={limit}")
    found = ask(headroom, tmp_path, limit, schedulers=["ecmp", "scatter"], **settings)
    assert [one["scale"] for one in found.facts["results"]] == pytest.approx(scales, rel=0.005)
    assert all(one["low"] < one["scale"] < one["high"] for one in found.facts["results"])
    assert "scatter carries 100% more" in found.verdict


def test_slowdown_doubles_where_queueing_theory_says(tmp_path):
    """A fairly shared link slows flows by 1 / (1 - load). That doubles from 0.2 to 0.6."""
    traffic = "poisson:src=h0,dst=h1,sizes=exponential,mean=1MB,load=0.2"
    settings = {"topo": "leafspine:leaves=2,hosts=1", "duration": 400, "rtt": "1us"}
    limit = parse_limit("slowdown_mean=2x")
    found = ask(headroom, tmp_path, limit, traffic=traffic, schedulers="ecmp", **settings)
    (result,) = found.facts["results"]
    assert result["low"] < 3 < result["high"] < 1.2 * result["low"]


def test_a_limit_that_is_never_passed_is_said_so(tmp_path, matrix):
    settings = {"topo": "leafspine", "traffic": matrix("l0,l1,1kbps"), "schedulers": "ecmp"}
    found = ask(headroom, tmp_path, parse_limit("peak_utilisation=50%"), seeds=1, **settings)
    assert (found.facts["results"][0]["scale"], "over 64" in found.verdict) == (None, True)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("2x", "write it like"),
        ("slowdown=2x", "unknown figure"),
        ("goodput_bps=2x", "rises with the traffic"),
        ("peak_utilisation=80", "no link passes 100%"),
        ("fct_p99_s=soon", "not a time"),
        ("slowdown_p99=0", "above 0"),
    ],
)
def test_a_bad_limit_is_named(limit, cause):
    with pytest.raises(BadInputError, match=cause):
        parse_limit(limit)


def test_the_commands_take_runs_flags_and_resume(tmp_path):
    words = "survey --topo leafspine:leaves=2 --duration 20ms --tables flows=1 --failures switches"
    found = json_of(f"{words} --workers 1", cwd=tmp_path)
    points = sorted((tmp_path / "runs" / "survey").glob("*/run.json"))
    written = [point.stat().st_mtime_ns for point in points]
    assert (found["failures"], len(points)) == (4, 5)
    assert "Tables were full under localflow" in flowloom(words, cwd=tmp_path).stdout
    assert [point.stat().st_mtime_ns for point in points] == written
    refused = flowloom("headroom --duration 1ms --seeds 1 --workers 1 -s ecmp", cwd=tmp_path)
    assert "this traffic has no slowdown_small_p99" in one_line(refused, 2)
