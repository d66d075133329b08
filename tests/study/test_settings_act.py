"""In each simulator, every setting changes the result, or the run says that it does not."""

import functools

import pytest

from flowloom.base.errors import BadInputError
from flowloom.base.notes import collected_notes
from flowloom.study.checking.checked import check
from flowloom.study.checking.scenario import Scenario, load_scenario
from flowloom.study.showing.remarks import notes
from flowloom.study.storing.columns import flat_result
from support.simulate import ENGINES, first, simulate

BASE = {"topo": "leafspine:leaves=2,hosts=2", "schedulers": "hedera", "fail": "l0-s0@50ms"}
BASE |= {"traffic": "stride+poisson:sizes=exponential,load=0.2", "duration": 0.3, "warmup": 0.02}
OTHER = {
    **{"topo": "leafspine:leaves=3,hosts=2", "traffic": "stride", "schedulers": "scatter"},
    **{"fail": "l0-s0@50ms:50%", "duration": 0.2, "warmup": 0.1, "warmup_flows": "counted"},
    **{"drain": 0, "seed": 2, "seeds": 2, "switch": "bmv2", "tcp": "dctcp", "rate": "50Mbps"},
    **{"queue": 5, "mtu": 9000, "rtt": "5ms", "delay": "1ms", "latency": "20ms", "reroute": "50ms"},
    **{"optimum": "off", "alpha": 2, "scale": 1.5, "tables": "flows=1", "buffer": "20KB"},
}
# These choose defaults, the engine or a program, and have tests of their own.
ELSEWHERE = {"format", "chosen", "engine", "controller", "p4"}


@functools.cache
def outcome(engine, **changes):
    with collected_notes():
        run = simulate(engine, **BASE | changes)
    return flat_result(first(run)) | {"wall_s": 0, **run.summary["optimum"]}, run.summary["unused"]


def test_every_setting_is_tried():
    assert OTHER.keys() | ELSEWHERE == Scenario.model_fields.keys()


@pytest.mark.parametrize("key", OTHER)
@pytest.mark.parametrize("engine", ENGINES)
def test_it_acts_or_is_named(engine, key):
    (usual, nothing), (changed, unused) = outcome(engine), outcome(engine, **{key: OTHER[key]})
    assert not nothing
    assert (changed != usual) != any(key in note for note in unused)


@pytest.mark.parametrize("beside", ["", "+stride:bytes=1KB"])
@pytest.mark.parametrize("engine", ENGINES)
def test_extrapolate_skips_iterations_or_says_why_not(engine, beside):
    job = f"tornado:bytes=20KB,compute=5ms,iterations=10,extrapolate=5%{beside}"
    with collected_notes():
        run = simulate(engine, traffic=job, topo=BASE["topo"], schedulers="scatter", duration=1)
    assert first(run)["flows"] == (44 if beside else 12)
    assert any("since other traffic" in note for note in notes(run.summary)) == bool(beside)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stored_scenario_asks_for_nothing_in_vain(engine):
    assert not check(simulate(engine, rate="100Gbps", duration="10us").scenario).unused


def test_the_lab_names_what_it_has_no_use_for():
    with collected_notes() as said:
        check(
            load_scenario(None, {"engine": "lab", "latency": "5ms", "rate": "unshaped", "queue": 9})
        )
    assert [note.split()[0] for note in said] == ["latency", "queue"]


def test_the_flow_engine_says_that_it_loses_no_acks():
    with collected_notes() as said:
        simulate("flow", ["h0,h5,1MB,0"], fail="e0-h0@0s:silent,oneway")
    assert any("sends no ACKs" in note for note in said)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("order", [1, -1])
def test_two_events_on_a_link_both_hold(engine, order):
    events = ["h0-e0@0s:10%", "h0-e0@0s:flap=10ms"][::order]
    with collected_notes():
        run = simulate(
            engine, ["h0,h1,inf,0,udp,8Mbps", "h0,h1,inf,0,udp,8Mbps"], fail=events, duration=2
        )
    assert first(run)["goodput_bps"] == pytest.approx(0.5 * 10e6 * 1472 / 1514, rel=0.05)


@pytest.mark.parametrize("state", ["1%", "down"])
def test_what_waits_as_a_link_changes_is_not_counted_as_carried(state):
    rows = [f"h{n},h0,inf,0,udp,100%" for n in (1, 2, 3)]
    scenario = {"topo": "leafspine:leaves=1,spines=1", "queue": 1000, "warmup": 0, "rtt": 0}
    run = simulate("packet", rows, fail=f"h0-l0@99ms:{state}", duration=0.1, **scenario)
    (link,) = (one for one in run.links.to_pylist() if one["dst"] == "h0")
    assert link["utilisation"] == pytest.approx(0.99, abs=0.01)


def test_two_rates_at_one_moment_are_refused():
    with pytest.raises(BadInputError, match="both set a link's rate"):
        simulate("flow", fail=["a0-c0@0s:10%", "c0-a0@0s:20%"])


def test_flows_without_a_path_are_among_the_unfinished_and_get_no_advice_to_wait():
    rows = ["h0,h5,1MB,0", "h0,h6,inf,0", "h0,h7,1MB,9"]
    run = simulate("packet", rows, fail="h5-e2", duration=0.1)
    counts = [first(run)[key] for key in ("flows_unreachable", "flows_unfinished")]
    assert (counts, first(run)["endless_unreachable"]) == ([1, 1], 0)
    said = " ".join(notes(run.summary))
    assert ("the switches dropped packets" in said, "--drain" in said) == (True, False)
    cut_off = first(simulate("flow", rows, fail="h0-e0", duration=0.1))
    assert (cut_off["flows_unreachable"], cut_off["endless_unreachable"]) == (1, 1)


def test_a_link_can_be_as_fast_as_the_fastest_that_are_sold():
    result = first(simulate("packet", ["h0,h5,inf,0,udp,100%"], rate="1.6Tbps", duration="100us"))
    assert result["goodput_bps"] == pytest.approx(1.6e12 * 1472 / 1514, rel=0.01)
