"""Defaults follow the fabric. docs/scale.md states the rules that these values come from."""

import pytest

from flowloom.base.notes import collected_notes
from flowloom.base.spec import parse_file_spec
from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, WITH_OWN_P4
from flowloom.study.checking.checked import check
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.showing.remarks import describe_conditions, notes
from support.simulate import results, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
SCHEMES = [*SCHEDULERS, *WITH_OWN_P4, *HOST_BALANCERS]
SCHEMES = [name for name in SCHEMES if name not in ("ecmp", "ugal")]  # which have no timer
ADVICE = "a change to a rule needs a new format: see study/checking/formats.py"
# Four links of 1 µs each way make 8 µs, in which 100 Gbps carry 66.05 frames of 1,514 bytes.
FAST = {"engine": "packet", "topo": "leafspine", "rate": "100Gbps"}
FRAME = 1514 * 8 / 100e9


def options_of(run, spec):
    return parse_file_spec(run.scenario.chosen[spec])[1]


def briefly(**settings):
    return simulate(**{**FAST, "duration": "20us", "optimum": "off", **settings})


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("localflow", {"interval": 80e-6}),
        ("dahu", {"interval": 80e-6}),
        ("dahu:saturation=feedback", {"pause": 40e-6}),
        ("hedera", {"interval": 800e-6, "idle": 8e-3}),
        ("micetrap", {"interval": 800e-6, "elephant": 5 * 67 * 1514}),
        ("mincost:short=ecmp", {"interval": 800e-6, "idle": 8e-3, "long": 5 * 67 * 1514}),
        ("letflow", {"gap": 8e-6}),
        ("adaptive:by=flowlet", {"gap": 8e-6}),
        ("conga", {"gap": 8e-6, "window": 16e-6}),
        ("hula", {"gap": 8e-6, "period": 16e-6}),
        ("reps", {"freeze": 8e-3}),
        ("plb", {"pause": 8e-3}),
        ("localflow:paper=true", {"interval": 50e-3}),
        ("hedera:paper=true", {"interval": 0.5, "idle": 5}),
        ("micetrap:paper=true", {"elephant": 100_000}),
    ],
)
def test_a_schemes_times_at_100_gbps(spec, expected):
    found = options_of(briefly(schedulers=spec), spec)
    assert {key: float(found[key]) for key in expected} == pytest.approx(expected), ADVICE


@pytest.mark.parametrize(("tcp", "queue", "marks"), [("reno", 134, None), ("dctcp", 335, 67)])
def test_the_links_and_hosts_at_100_gbps(tcp, queue, marks):
    summary = briefly(tcp=tcp).summary
    assert (summary["queue"], summary["mark_depth"]) == (queue, marks), ADVICE
    assert (summary["rtt_s"], summary["latency_s"]) == pytest.approx((8e-6, 8e-6)), ADVICE
    assert summary["min_rto_s"] == pytest.approx(5 * (8e-6 + queue * FRAME)), ADVICE


def test_slow_links_keep_linuxs_timeout_and_a_real_controllers_latency():
    summary = simulate("packet", rate="3Mbps", duration=0.1).summary
    assert (summary["min_rto_s"], summary["latency_s"], summary["queue"]) == (0.2, 1e-3, 20)


def test_explicit_settings_keep_their_meaning():
    settings = {"tcp": "dctcp:min_rto=5ms,k=9", "queue": 30, "rtt": "3us", "latency": "2ms"}
    summary = briefly(**settings).summary
    keys = ("min_rto_s", "mark_depth", "queue", "rtt_s", "latency_s")
    assert [summary[key] for key in keys] == pytest.approx([5e-3, 9, 30, 3e-6, 2e-3])


@pytest.mark.parametrize(
    ("settings", "duration", "drain"),
    [
        ({}, 8e-3, 0),
        ({"warmup": "20ms"}, 28e-3, 0),
        ({"fail": ["l0-s0@5ms"]}, 13e-3, 0),
        # 200 flows of 1 MB take 16 ms, and a million frames 121 ms.
        ({"traffic": "poisson:sizes=exponential,mean=1MB"}, 16e-3, 0.12),
        ({"traffic": "poisson:sizes=exponential", "tcp": "reno:min_rto=200ms"}, 8e-3, 10),
        ({"traffic": "streams:life=30ms"}, 30e-3, 0),
        ({"format": 2}, 1, 0),
    ],
)
def test_the_default_lengths(settings, duration, drain):
    scenario = check(load_scenario(None, FAST | settings)).scenario
    assert (scenario.duration, scenario.drain) == pytest.approx((duration, drain)), ADVICE


def test_a_flow_that_ends_has_time_to_on_a_link_at_two_percent():
    run = briefly(duration=None, traffic="between:src=h0,dst=h5,bytes=2MB", fail=["h0-l0:2%"])
    assert results(run)["ecmp"]["flows_finished"] == 1


def test_a_real_controller_has_the_papers_times_and_any_other_is_named():
    real, scaled = (briefly(schedulers="localflow", controller=c) for c in ("real", "scaled"))
    assert float(options_of(real, "localflow")["interval"]) == 0.05
    assert real.summary["latency_s"] == 1e-3
    assert "--controller real" not in " ".join(notes(real.summary))
    assert "(localflow every 80 µs)" in " ".join(notes(scaled.summary))


def test_a_gap_that_the_switchs_clock_cannot_tell_is_named_and_never_derived():
    assert float(options_of(briefly(schedulers="letflow", rtt="1us"), "letflow")["gap"]) == 4e-6
    with collected_notes() as said:
        check(load_scenario(None, FAST | {"schedulers": "letflow:gap=0.2us"}))
    assert "a pause of 0 to 1 µs" in said[0]


def test_the_footer_has_the_range_of_link_rates():
    summary = briefly(topo="leafspine:speedup=4", rate="25Gbps").summary
    assert "Links: 25 Gbps to 100 Gbps" in describe_conditions(summary)


def at_speed(times, schedulers, repeat):
    """Long flows and mice over a slow link, with every other time and size left to its rule."""
    return simulate(
        "packet",
        topo="leafspine:leaves=2,spines=3,hosts=4",
        traffic=[
            f"between:src=l0,dst=l1,repeat={repeat}",
            "poisson:load=0.1,sizes=exponential,mean=30KB",
        ],
        fail=["l0-s0:40%"],
        schedulers=schedulers,
        tcp="dctcp",
        rate=1e9 * times,
        delay=100e-6 / times,
        duration=0.3 / times,
        drain=0,
        seeds=4,
        optimum="off",
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_a_hundred_times_as_fast_each_scheme_still_acts_and_gains_the_same(name):
    # PLB waits for twelve marked rounds in a row, which takes many flows on a link.
    repeat = 24 if name == "plb" else 2
    slow, fast = (at_speed(times, ("ecmp", name), repeat) for times in (1, 100))
    assert min(results(run)[name]["steered_share"] for run in (slow, fast)) > 0.05
    was, now = (
        next(one for one in run.summary["comparisons"] if one["metric"] == "goodput_bps")
        for run in (slow, fast)
    )
    assert was["low"] <= now["change"] <= was["high"]


@pytest.mark.parametrize("engine", ["packet", "flow"])
def test_a_file_with_an_endless_flow_runs_long_enough_for_those_that_end(engine):
    run = simulate(engine, ["h0,h15,inf,0", "h1,h14,10MB,0"])
    assert run.scenario.duration == pytest.approx(4 * 8e7 / (1e8 * 1448 / 1514), rel=0.01)
    assert run.summary["results"][0]["flows_finished"] == 1


def test_roce_at_100_gbps_has_its_derived_values():
    run = briefly(tcp="dcqcn", schedulers=["letflow", "conweave"])
    times = {"slack": 4e-6, "ban": 16e-6, "margin": 16e-6, "wait": 200e-6, "idle": 300e-6}
    for spec, expected in (("letflow", {"gap": 32e-6}), ("conweave", times)):
        found = {key: float(value) for key, value in options_of(run, spec).items()}
        assert found == pytest.approx(expected), ADVICE
    assert run.summary["buffer_bytes"] == 9 * 2**20, ADVICE


@pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
@pytest.mark.parametrize("links", [{"rate": "100Gbps"}, {"tcp": "nscc"}])
def test_a_job_is_long_enough_for_a_real_controller_only_at_its_own_rate(links):
    """A ring of 16 sends 2 × 15/16 × 2 MB from each host, which takes 0.3 ms at 100 Gbps."""
    controllers = [
        check(
            load_scenario(
                None,
                {"engine": "packet", "traffic": f"allreduce:bytes=2MB,iterations={n}", **links},
            )
        ).scenario.controller
        for n in (20, 1000)
    ]
    assert controllers == ["scaled", "real"]
