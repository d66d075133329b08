"""`extrapolate=`, held to the run of all the iterations."""

import numpy as np
import pytest

from flowloom.base.errors import BadInputError
from flowloom.base.notes import collected_notes
from flowloom.study.checking.checked import check
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.explaining.explain import explain_run
from flowloom.study.measuring.comparisons import compare
from flowloom.study.measuring.repetition import judge
from flowloom.study.runner import run_scenario
from flowloom.study.showing.remarks import notes
from flowloom.study.showing.tables import fitting_tables
from flowloom.study.storing.columns import flat_result, warning_on
from flowloom.study.storing.run_directory import open_run
from flowloom.traffic.jobs.repeating import step_ends_of
from flowloom.traffic.readers import dependent_flows

RING = "allreduce:bytes=400KB,compute=200us,placement=random,iterations=10"
TRAINING = "training:params=1B,pp=2,placement=random,iterations=10"
ASKED = ",extrapolate=1%"
USUAL = {"engine": "flow", "topo": "leafspine:spines=4", "rate": "100Gbps", "optimum": "off"}
USUAL |= {"schedulers": "scatter", "controller": "scaled"}
FIGURES = ("collective_s", "iteration_s", "exposed_s", "bus_bandwidth_bps")
BOUNDS = ("collective_bound_s", "iteration_bound_s", "exposed_bound_s")


@pytest.fixture
def run(tmp_path_factory):
    def stored(traffic, report=False, trace=None, **settings):
        out, scenario = tmp_path_factory.mktemp("run"), {**USUAL, "traffic": traffic, **settings}
        with collected_notes():
            run_scenario(load_scenario(None, scenario), out, report=report, trace=trace)
        return open_run(out)

    return stored


def only(stored):
    (result,) = stored.summary["results"]
    return result


@pytest.mark.parametrize(
    ("traffic", "settings"),
    [
        (RING, {"engine": "packet", "tcp": "nscc"}),
        (RING, {"fail": "l0-s0:25%"}),
        (RING.replace("placement=random", "jobs=2").replace("400KB", "1MB"), {}),
        (TRAINING + ",stragglers=1", {"topo": "rails:servers=8,gpus=4,segment=2", "rate": None}),
    ],
)
def test_three_iterations_give_the_figures_of_ten(run, traffic, settings):
    short, full = only(run(f"{traffic},extrapolate=5%", **settings)), only(run(traffic, **settings))
    assert (short["iterations_simulated"], short["iterations_extrapolated"]) == (3, 7)
    assert short["collective_s"] == pytest.approx(full["collective_s"], rel=0.01)
    assert short["collectives"][0]["iterations"] == 10
    for key in (*FIGURES, *BOUNDS):
        assert short[key] == pytest.approx(full[key], rel=0.02), key
    assert short["collective_bound_s"] <= full["collective_s"]
    assert full["iterations_simulated"] is None


def test_flows_and_links_are_those_of_the_simulated_iterations_and_it_says_so(run):
    short = run(RING + ASKED, report=True)
    three = run(RING.replace("=10", "=3"), duration=short.scenario.duration)
    assert (short.flows, short.links) == (three.flows, three.links)
    assert only(short)["last_finish_s"] is None
    said = "scatter: 3 of 10 iterations were simulated"
    assert any(note.startswith(said) for note in notes(short.summary))
    assert said in (short.path / "report.html").read_text()
    assert "3 of 10" in next(fitting_tables(short.summary["results"]))[1][0]
    assert "not all iterations" in warning_on([flat_result(only(short))], False)
    with collected_notes() as heard:
        explain_run(short, count=1)
    assert heard == ["this leaves out the 7 iterations of scatter that were skipped"]


@pytest.mark.parametrize(
    ("more", "settings", "reason"),
    [
        ("", {"fail": "l0-s0@2ms"}, "a link changes at 2 ms"),
        ("", {"fail": "l0-s0@2ms:drain"}, "a link changes at 2 ms"),
        ("", {"duration": "2ms"}, "duration may end"),
        ("", {"duration": "300us"}, "did not finish"),
        ("", {"warmup": "2ms"}, "warm-up"),
        ("", {"schedulers": "localflow:interval=2ms"}, "steps only every 2 ms"),
        (",jitter=20%", {}, "iterations differ"),
        (",connections=per-message", {}, "opens a connection"),
        (",jobs=2,stragglers=1,slow=2", {"fail": "h0-l0:10%"}, "out of step"),
        ("", {"engine": "packet", "fail": "l0-s0:loss=0.0001%"}, "may have a timeout"),
    ],
)
def test_what_does_not_repeat_is_simulated_to_the_end(run, more, settings, reason):
    asked, full = run(RING + more + ASKED, **settings), run(RING + more, **settings)
    assert reason in only(asked)["not_extrapolated"]
    assert (only(asked)["iterations_simulated"], only(asked)["extrapolation_margin"]) == (10, None)
    for key in (*FIGURES, *BOUNDS, "flows", "last_finish_s"):
        expected = only(full)[key]
        assert only(asked)[key] == (expected and pytest.approx(expected, rel=1e-6)), key
    assert any("all iterations were simulated, since" in note for note in notes(asked.summary))


@pytest.mark.parametrize(
    ("traffic", "reason"),
    [
        ([RING + ASKED, "stride:bytes=1MB"], "other traffic"),
        ([RING + ASKED, RING], "jobs differ"),
        ([RING + ASKED, RING + ",start=1ms" + ASKED], "jobs differ"),
        (RING.replace("=10", "=3") + ASKED, "it takes 3"),
    ],
)
def test_some_traffic_is_never_extrapolated(run, traffic, reason):
    result = only(run(traffic))
    assert result["iterations_extrapolated"] == 0
    assert reason in result["not_extrapolated"]


def test_a_long_job_is_extrapolated_from_after_its_failure(run):
    """The first try, of 10 iterations, would compare some from before the failure."""
    ring, settings = RING.replace("=10", "=100"), {"topo": "leafspine:leaves=2,hosts=2"}
    period = only(run(RING, **settings))["iteration_s"]
    settings["fail"] = f"l0-s0@{4.5 * period:.9f}s"
    short, full = only(run(ring + ASKED, trace="flows=h0", **settings)), only(run(ring, **settings))
    assert short["iterations_simulated"] == 20
    assert short["collective_s"] == pytest.approx(full["collective_s"], rel=0.01)


@pytest.mark.parametrize(
    ("slowing", "wobble", "doubt"),
    [(0, 0, None), (0.005, 0, "still changing"), (0, 0.007, "iterations differ")],
)
def test_a_trend_or_steps_that_wander_are_no_repetition(slowing, wobble, doubt):
    """The wobble leaves each iteration's end where it was. It comes to a margin of 0.83% by chance,
    and of 0.40% more by drift."""
    checked = check(load_scenario(None, {**USUAL, "traffic": RING + ASKED}))
    (job,) = checked.jobs(checked.engine.fabric, 1, None)
    outcome = checked.engine.run(job, lambda now: None)
    ends = step_ends_of(job.flows.graph.jobs[0], outcome.steps["end"])
    phase = np.linspace(0, 1, ends.shape[1])
    times = np.arange(3)[:, None] + phase
    times[2] += wobble * np.sin(np.pi * phase)
    ends[:] = 1e-4 * (times + slowing * times**2 / 2)
    verdict = judge(job, outcome, checked.engine, 0.01)
    assert doubt in verdict.doubt if doubt else verdict.margin == pytest.approx(0, abs=1e-9)


def test_a_comparison_allows_for_the_margin_and_for_unlike_lengths():
    def seeds(seconds, **more):
        own = {"iteration_s": seconds, "exposed_s": seconds - 0.9, "fct_p99_s": seconds}
        return {seed: {**own, "censored": [], **more} for seed in range(3)}

    short = seeds(1.004, iterations_extrapolated=7, extrapolation_margin=0.005)
    found = {one.metric: one for one in compare({"full": seeds(1.0), "short": short})}
    assert set(found) == {"iteration_s", "exposed_s"}
    assert (found["iteration_s"].low, found["iteration_s"].high) == pytest.approx((-0.001, 0.009))
    assert [one.ahead for one in found.values()] == [None, None]


def test_seeds_may_differ_in_what_they_skip(run):
    stored = run(RING + ",jitter=0.25%" + ASKED, seeds=8)
    skipped = sum(
        one["results"][0]["iterations_extrapolated"] > 0 for one in stored.summary["runs"]
    )
    assert 0 < skipped < 8
    said = " ".join(notes(stored.summary))
    assert f"3 of 10 iterations were simulated in {skipped} of 8 runs" in said
    assert f"all iterations were simulated in {8 - skipped} of 8 runs" in said


def test_a_job_too_long_to_list_says_why_it_cannot_be_extrapolated(run, monkeypatch):
    monkeypatch.setattr("flowloom.traffic.jobs.source.MAX_FLOWS", 3000)
    ring = RING + ",merge=false" + ASKED
    assert only(run(ring))["iterations_extrapolated"] == 7
    with pytest.raises(BadInputError, match=r"since a link changes at 2 ms, and .* over 3,000"):
        run(ring, fail="l0-s0@2ms")


@pytest.mark.parametrize(
    ("traffic", "message"),
    [("allreduce" + ASKED.replace(",", ":"), "add iterations"), (RING + ",extrapolate=0", "0")],
)
def test_it_needs_iterations_and_a_tolerance(run, traffic, message):
    with pytest.raises(BadInputError, match=message):
        run(traffic)


def test_a_file_of_flows_is_not_read_again_for_each_iteration(run, tmp_path, monkeypatch):
    (path := tmp_path / "steps.csv").write_text(
        "id,src,dst,bytes,after\na,h0,h4,1MB,\nb,h4,h8,1MB,a\n"
    )
    reads, read = [], dependent_flows.read
    monkeypatch.setattr(dependent_flows, "read", lambda *given: reads.append(1) or read(*given))
    run(f"{path}:iterations=1")
    once = len(reads)
    assert only(run(f"{path}:iterations=20"))["flows_finished"] == 40
    assert len(reads) == 2 * once
