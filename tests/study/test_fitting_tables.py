"""The table has the figures that suit the traffic, and says what could mislead."""

from pathlib import Path

import pytest

from flowloom.study.checking.checked import check
from flowloom.study.report.contenders import contenders
from flowloom.study.report.page import render
from flowloom.study.report.verdict import verdict
from flowloom.study.showing.doubts import sweep_notes
from flowloom.study.showing.remarks import notes
from flowloom.study.showing.tables import fitting_tables, sweep_table
from flowloom.study.storing.columns import flat_result
from flowloom.study.sweep.points import load_points
from support.simulate import ENGINES, column, first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
EVALUATIONS = sorted((Path(__file__).parents[2] / "examples" / "evaluations").glob("*.toml"))
PAIR = {"topo": "leafspine:leaves=2,spines=2,hosts=2", "optimum": "off"}


def said(run):
    return " ".join(notes(run.summary))


@pytest.mark.parametrize(
    ("traffic", "shown", "absent"),
    [
        ("permutation", {"Goodput"}, {"Slowdown:\nall", "Collective"}),
        ("poisson:load=0.2", {"Slowdown:\nall", "small", "large"}, {"Goodput", "Of the\nbound"}),
        ("permutation+poisson:load=0.1,sizes=exponential", {"Goodput", "small"}, set()),
        ("incast", {"small", "Last\nfinish"}, {"Goodput", "large"}),
        ("allreduce:bytes=100KB", {"Collective"}, {"Goodput", "Slowdown:\nall"}),
    ],
)
def test_the_columns_of_a_run_and_a_sweep(traffic, shown, absent):
    run = simulate("flow", traffic=traffic, duration=2, optimum="off")
    of_run = {heading for header, _ in fitting_tables([first(run)]) for heading in header}
    of_sweep = set(sweep_table([flat_result(first(run))], [])[0])
    for headings in (of_run, of_sweep):
        assert shown <= headings
        assert not absent & headings


def test_each_job_has_its_time():
    traffic = ["tornado:hosts=h0/h2,bytes=1448KB", "tornado:hosts=h1/h3,bytes=2896KB"]
    run = simulate("flow", traffic=traffic, rtt=0, **PAIR | {"topo": f"{PAIR['topo']},speedup=2"})
    *_, (headings, jobs) = fitting_tables([first(run)])
    # A thousand frames of 1,514 bytes at 100 Mbps, and two thousand.
    assert [row[headings.index("Iteration")] for row in jobs[::2]] == ["121 ms", "242 ms"]
    assert "121 ms, 242 ms" in sweep_table([flat_result(first(run))], [])[1][0]


def test_small_and_large_flows_have_their_own_slowdowns():
    """Two large flows share a host's link, and a small one is alone."""
    rows = ["h0,h1,2MB,0", "h0,h1,2MB,0", "h2,h3,50KB,0"]
    result = first(simulate("flow", rows, rtt=0, **PAIR))
    found = [result[f"slowdown_{size}_mean"] for size in ("small", "large")]
    assert found == pytest.approx([1, 2], rel=0.01)


@pytest.mark.parametrize(("settings", "mean"), [({}, 1), ({"format": 2}, (2 + 2 + 1) / 3)])
def test_from_format_3_a_warmup_leaves_its_flows_out(settings, mean):
    rows = ["h0,h1,1MB,0", "h0,h1,1MB,0", "h0,h1,1MB,1"]
    run = simulate("flow", rows, warmup=0.5, rtt=0, **PAIR, **settings)
    assert first(run)["slowdown_mean"] == pytest.approx(mean, rel=0.01)
    assert column(run.flows, "in_warmup") == [not settings] * 2 + [False]


def test_one_timeout_that_decides_a_mean_is_counted_and_named():
    """The first SYN meets a link that is down, and waits a second."""
    rows = [f"h0,h1,1KB,{n / 100}" for n in range(50)]
    fail = ["h0-l0@0s", "h0-l0@1ms:up"]
    run = simulate("packet", rows, fail=fail, tcp="reno:min_rto=200ms", **PAIR)
    assert (first(run)["timeouts"], first(run)["lost_on_dead_links"]) == (1, 1)
    assert "a few flows decide its mean slowdown" in said(run)
    assert "1 packets were lost on links that were down" in said(run)
    assert "a few flows decide" in " ".join(sweep_notes([flat_result(first(run))], []))
    assert "a few flows" not in said(simulate("packet", rows, **PAIR))


def test_marks_are_the_packets_that_joined_a_deep_queue():
    """Into a far slower link, of a first window of ten the first is sent at once, and the
    next five wait within the threshold."""
    settings = {**PAIR, "fail": ["h1-l0:1%"], "queue": 50}
    marks = [
        first(simulate("packet", ["h0,h1,14480,0"], tcp=tcp, **settings))["marks"]
        for tcp in ("dctcp:k=5", "reno")
    ]
    assert marks == [4, 0]


@pytest.mark.parametrize(("duration", "is_short"), [("100ms", True), (None, False)])
def test_a_run_too_short_for_its_load_says_so_and_the_default_is_long_enough(duration, is_short):
    run = simulate("flow", traffic="poisson:load=0.3", duration=duration, optimum="off")
    assert ("of the nominal load" in said(run)) == is_short


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scheduler", ["ecmp", "localflow", "dahu", "hedera"])
def test_a_link_that_failed_before_the_run_is_never_used(engine, scheduler):
    rows = [f"h{n % 2},h{2 + n % 2},10KB,{5 + n / 1000}" for n in range(40)]
    run = simulate(engine, rows, fail=["l0-s0"], reroute="1s", schedulers=scheduler, **PAIR)
    carried = dict(zip(column(run.links, "dst"), column(run.links, "bytes"), strict=True))
    assert first(run)["flows_finished"] == 40
    assert first(run)["last_finish_s"] < 5.1
    assert not first(run)["lost_on_dead_links"]
    assert carried["s0"] == 0
    assert "l0-s0 down" in render([run])


def test_a_link_that_fails_at_time_0_loses_packets_and_the_run_says_how_not_to():
    rows = [f"h0,h2,10KB,{n / 1e5}" for n in range(20)]
    assert "Leave out @0s" in said(simulate("packet", rows, fail=["l0-s0@0s"], **PAIR))


@pytest.mark.parametrize("path", EVALUATIONS, ids=lambda path: path.stem)
@pytest.mark.parametrize("full", [False, True])
def test_the_standard_evaluations_are_sound(path, full):
    points = [point for point in load_points(path, full) if point.scenario.seed == 1]
    distinct = {(point.scenario.topo, point.labels.get("variant")): point for point in points}
    assert {check(point.scenario).engine.name for point in distinct.values()} == {"packet"}


def test_a_reports_headline_is_of_slowdown_where_flows_arrive_and_end():
    lone_flows = ["h0,h2,1MB,0", "h0,h2,1MB,1"]
    run = simulate("flow", lone_flows, **PAIR)
    assert verdict(contenders([run])) == "ecmp has a mean slowdown of 1.00."
