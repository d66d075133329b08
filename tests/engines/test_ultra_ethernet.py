"""NSCC and its queues. Recorded figures are those of uet-htsim's validation runs."""

import pytest

from flowloom.base.errors import BadInputError
from support.samples import SAMPLES, needs_samples
from support.simulate import column, first, results, simulate

UET = {"tcp": "nscc", "mtu": 4136, "rate": None, "optimum": "off"}
INCAST = {"traffic": "incast:dst=h15,bytes=2MB", "schedulers": "reps"}
FRAME, PAYLOAD, ACK = 4150, 4084, 66


@pytest.mark.parametrize("gigabits", [100, 800])
def test_a_lone_flow_runs_at_line_rate_and_ends_on_its_last_ack(gigabits):
    run = simulate("packet", [f"h0,h13,{500 * PAYLOAD},0"], **UET | {"rate": f"{gigabits}Gbps"})
    on_the_wire = 8 * ((500 + 5) * FRAME + 6 * ACK) / (gigabits * 1e9)
    assert first(run)["last_finish_s"] == pytest.approx(on_the_wire + 12e-6, rel=1e-3)
    assert 1 <= first(run)["slowdown_mean"] < 1.02
    # One for the first packet and one for the last, and one for every 16,384 bytes between.
    assert (
        dict(zip(column(run.links, "src"), column(run.links, "packets"), strict=True))["h13"] == 126
    )


def test_its_defaults_are_those_of_an_ai_fabric_and_are_stored():
    run = simulate("packet", ["h0,h13,1MB,0"], tcp="nscc", rate=None)
    round_trip = 12e-6 + 6 * 8 * (4162 + ACK) / 100e9
    assert (run.scenario.rate, run.scenario.delay, run.scenario.mtu) == (100e9, 1e-6, 4096 + 52)
    assert run.scenario.queue == -(-round_trip * 100e9 // (8 * 4162)) == 43


def test_an_incast_is_trimmed_and_loses_no_time():
    result = first(simulate("packet", **UET, **INCAST))
    assert result["last_finish_s"] == pytest.approx(2478.5e-6, rel=0.05)
    assert result["retransmissions"] == pytest.approx(811, rel=0.15)
    # Next to nothing is sent twice in vain.
    assert result["retransmissions"] == pytest.approx(result["queue_drops"], rel=0.02)
    assert result["queue_peak"] == 43


def test_without_trimming_a_loss_waits_for_its_timeout():
    short = {**UET, "traffic": "incast:dst=h15,bytes=40KB", "queue": 43}
    trimmed, dropped = (
        first(simulate("packet", **short | {"tcp": f"nscc:trim={trim},timeout=500us"}))
        for trim in ("true", "false")
    )
    assert trimmed["last_finish_s"] < 100e-6
    assert 500e-6 < dropped["last_finish_s"] < 600e-6


def test_acks_pass_a_full_queue():
    """Two senders fill the link by which a third flow's ACKs return, for 40 µs of queue."""
    rows = ["h1,h0,inf,0,udp", "h2,h0,inf,0,udp", "h0,h3,2MB,100us"]
    run = simulate(
        "packet", rows, **UET, topo="leafspine:leaves=1,spines=1", queue=120, duration="1ms"
    )
    assert column(run.flows, "slowdown")[2] < 1.05


def test_marks_hold_a_standing_queue_near_the_target_delay():
    rows = [f"h{n},h15,inf,0" for n in range(4)]
    frames_per_second = 100e9 / (8 * FRAME)
    for target in (20e-6, 40e-6):
        tcp = f"nscc:target={target},kmin=5,kmax=10"
        result = first(simulate("packet", rows, **UET | {"tcp": tcp}, queue=500, duration="10ms"))
        assert result["queue_busiest_mean"] == pytest.approx(target * frames_per_second, rel=0.3)
        assert result["fairness"] > 0.95


@pytest.mark.parametrize("scheme", ["conga", "drill", "localflow:interval=50us", "dahu"])
def test_the_switches_schemes_run_over_it_through_trims(scheme):
    scenario = {**UET, **INCAST, "topo": "leafspine", "schedulers": scheme, "latency": "10us"}
    result = first(simulate("packet", **scenario))
    assert result["flows_finished"] == 15
    assert result["retransmissions"] >= result["queue_drops"] > 0
    assert result["last_finish_s"] == pytest.approx(15 * 2e6 * 8 / 100e9, rel=0.06)


@needs_samples
def test_reps_agrees_with_uet_htsim_on_its_own_permutation():
    matrix = str(SAMPLES / "matrix" / "htsim_perm_1024.cm")
    name = "reps:entropies=128"
    run = simulate("packet", **UET, topo="fattree:k=16", traffic=matrix, schedulers=name)
    assert results(run)[name]["last_finish_s"] == pytest.approx(208.24e-6, rel=0.05)


@pytest.mark.parametrize(
    ("engine", "tcp", "cause"),
    [
        ("lab", "nscc", "no Ultra Ethernet transport"),
        ("packet", "nscc:kmin=50", "kmin=50 is over kmax=35"),
        ("packet", "nscc:dupacks=3", "unknown nscc parameter"),
        ("packet", "reno:k=5", "marks need ECN"),
    ],
)
def test_what_it_cannot_do_is_refused(engine, tcp, cause):
    with pytest.raises(BadInputError, match=cause):
        simulate(engine, tcp=tcp, rate=None)
