"""Both simulators against arithmetic, and against each other."""

import os
import subprocess
from collections import Counter

import pytest

from flowloom.base.errors import BadInputError
from flowloom.base.notes import collected_notes
from flowloom.control.schedulers import SCHEDULERS
from flowloom.engines.packet.engine import PacketEngine
from support.cli import flowloom, one_line
from support.simulate import ENGINES, PAYLOAD_SHARE, column, first, results, simulate

LINE = 1e8 * PAYLOAD_SHARE
FRAME_SECONDS = 1514 * 8 / 1e8
DUMBBELL = "leafspine:leaves=2,spines=1,hosts=4"
both = pytest.mark.parametrize("engine", ENGINES)


def test_a_lone_datagram_is_stored_and_forwarded_over_six_links():
    run = simulate("packet", ["h0,h15,1472,0,udp"], delay="10us")
    assert first(run)["fct_mean_s"] == pytest.approx(6 * (FRAME_SECONDS + 10e-6))


@both
def test_a_lone_flow_takes_its_bytes_at_line_rate(engine):
    run = simulate(engine, ["h0,h15,10MB,0.25"])
    assert first(run)["fct_mean_s"] == pytest.approx(8e7 / LINE, rel=0.02)
    assert 0.9999 <= first(run)["slowdown_mean"] < 1.02


@both
def test_four_flows_share_one_bottleneck_fairly(engine):
    run = simulate(engine, topo=DUMBBELL, traffic="between:src=l0,dst=l1", duration=20)
    assert column(run.flows, "goodput_bps") == pytest.approx([LINE / 4] * 4, rel=0.15)
    assert first(run)["goodput_bps"] == pytest.approx(LINE, rel=0.02)


def test_max_min_gives_what_one_bottleneck_leaves_to_the_others():
    rows = ["h0,h2,inf,0", "h0,h3,inf,0", "h1,h3,inf,0", "h4,h3,inf,0"]
    run = simulate("flow", rows, topo="leafspine:leaves=1,spines=1,hosts=5")
    shares = [rate / LINE for rate in column(run.flows, "goodput_bps")]
    assert shares == pytest.approx([2 / 3, 1 / 3, 1 / 3, 1 / 3], rel=1e-3)


@both
@pytest.mark.parametrize("topo", ["fattree", "hyperx:l=2,s=3,t=2"])
def test_no_scheduler_loses_a_byte_overfills_a_link_or_beats_the_optimum(engine, topo):
    names = [*SCHEDULERS, "hedera+micetrap", "hedera+dahu", "localflow:variant=metaflow"]
    run = simulate(engine, topo=topo, traffic="permutation:bytes=2MB", schedulers=names)
    assert set(column(run.flows, "delivered_bytes")) == {2_000_000}
    assert max(column(run.links, "utilisation")) <= 1.001
    assert all(0.1 < result["optimum_fraction"] <= 1 for result in run.summary["results"])


@both
def test_what_enters_a_switch_leaves_it_or_is_dropped(engine):
    run = simulate(engine, traffic="permutation:protocol=udp,bytes=1472000", duration=1)
    balance = Counter()
    for link in run.links.to_pylist():
        balance[link["dst"]] += link["packets"]
        balance[link["src"]] -= link["packets"] + link["drops"]
    assert first(run)["queue_drops"] > 1000
    assert max(abs(n) for node, n in balance.items() if node[0] != "h") <= 4 * (engine == "flow")


@both
def test_a_seed_fixes_the_result(engine):
    scenario = {"traffic": "poisson:sizes=exponential", "schedulers": "localflow", "duration": 0.3}
    one, again, other = (simulate(engine, seed=seed, **scenario) for seed in (1, 1, 2))
    assert one.flows.equals(again.flows)
    assert column(one.links, "bytes") == column(again.links, "bytes")
    assert column(one.links, "bytes") != column(other.links, "bytes")


@both
def test_flows_go_round_a_failure_and_a_slow_link_slows_them(engine):
    run = simulate(
        engine,
        topo="leafspine:leaves=2,spines=2,hosts=4",
        traffic="between:src=l0,dst=l1",
        fail=["s0@0.2s", "s1-l1@0.3s:50%"],
        duration=3,
        warmup=1,
    )
    assert first(run)["goodput_bps"] == pytest.approx(LINE / 2, rel=0.03)
    assert min(column(run.flows, "goodput_bps")) > 0


@both
def test_a_partition_leaves_flows_unreachable(engine):
    rows = ["h0,h4,1GB,0", "h1,h2,1MB,0"]
    run = simulate(engine, rows, topo=DUMBBELL, fail="s0@0.01s", duration=1)
    assert (first(run)["flows_unreachable"], first(run)["flows_finished"]) == (1, 1)


def test_a_slow_controller_delays_the_way_round_a_failure():
    def delivered(latency):
        run = simulate(
            "packet",
            topo="leafspine:leaves=2,spines=2,hosts=1",
            traffic="between:src=h0,dst=h1,protocol=udp,rate=50%",
            schedulers="scatter",
            fail="s0@0.1s",
            latency=latency,
            duration=1,
        )
        return run.flows["delivered_bytes"][0].as_py()

    # Half of the datagrams are lost for the 0.4 s of difference.
    assert delivered(0.1) - delivered(0.5) == pytest.approx(
        0.4 / FRAME_SECONDS / 4 * 1472, rel=0.01
    )


def test_dctcp_fills_a_link_with_a_short_queue_and_reno_with_a_full_one():
    scenario = {"topo": DUMBBELL, "traffic": "between:src=l0,dst=l1", "queue": 100, "duration": 3}
    dctcp, reno = (first(simulate("packet", tcp=tcp, **scenario)) for tcp in ("dctcp:k=20", "reno"))
    assert dctcp["goodput_bps"] == pytest.approx(LINE, rel=0.02)
    # The paper's analysis: the queue peaks near K plus the number of flows.
    assert (dctcp["queue_drops"], reno["queue_peak"]) == (0, 100)
    assert 20 < dctcp["queue_peak"] < 40


def test_mptcp_uses_paths_that_one_flow_cannot():
    scenario = {"topo": "leafspine:leaves=2,spines=2,hosts=1,speedup=0.25", "duration": 4}
    one, many = (
        first(simulate("packet", ["h0,h1,inf,0"], tcp=tcp, **scenario))["goodput_bps"]
        for tcp in ("reno", "mptcp:subflows=8")
    )
    assert (one, many) == pytest.approx((LINE / 4, LINE / 2), rel=0.08)


def test_a_higher_duplicate_ack_threshold_rides_out_reordering():
    """For senders that keep a needless slowdown. Those that undo it lose little either way."""
    scenario = {"traffic": "stride", "schedulers": "scatter:mode=random", "duration": 1}
    low, high = (
        first(simulate("packet", tcp=f"newreno:undo=false,dupacks={n}", **scenario))
        for n in (3, 30)
    )
    assert high["reordered"] > 0
    assert high["goodput_bps"] > 1.1 * low["goodput_bps"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["ecmp", "wcmp", "dahu:groups=single,balance=none"])
@pytest.mark.parametrize("topo", ["fattree:k=6", "jellyfish:switches=12,ports=9,hosts=24"])
def test_the_flow_engine_picks_the_ports_that_the_pipeline_picks(topo, name, seed):
    scenario = {"topo": topo, "schedulers": name, "seed": seed, "queue": 1000, "optimum": "off"}
    traffic = "random:protocol=udp,bytes=1472,repeat=8,start=5ms,rate=1%"
    fail = ["a0@0s"] if "fattree" in topo and seed % 2 else []
    packet, flow = (simulate(e, traffic=traffic, fail=fail, **scenario) for e in ENGINES)
    assert first(packet)["flows_finished"] == first(packet)["flows"]
    assert column(flow.links, "packets") == column(packet.links, "packets")


def test_the_engines_agree_on_what_each_scheduler_gains():
    """Min-cost places flows in the order of their first packets, so only its means can agree."""
    names = ["ecmp", "scatter", "localflow", "mincost"]
    packet, flow = (
        results(simulate(engine, schedulers=names[:3], duration=1))
        | results(simulate(engine, schedulers="mincost", duration=1, seeds=10, optimum="off"))
        for engine in ENGINES
    )
    for name in names:
        assert flow[name]["goodput_bps"] == pytest.approx(packet[name]["goodput_bps"], rel=0.12)


@pytest.mark.parametrize("tcp", ["reno", "dctcp"])
def test_trails_change_no_result(monkeypatch, tcp):
    scenario = {
        "traffic": "permutation+poisson:sizes=exponential,load=0.2+random:protocol=udp,rate=5%",
        **{"tcp": tcp, "rate": "50Mbps", "duration": 1, "optimum": "off"},
        # The flows of the host that is cut off would use up any drain.
        **{"fail": ["a0@0.3s", "a0@0.6s:up", "h3-e1@0.5s"], "drain": 0.5},
        "schedulers": [*SCHEDULERS, "hedera:detect=poll,interval=50ms", "plb", "presto"],
    }
    with_trails = simulate("packet", **scenario)
    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    without = simulate("packet", **scenario)
    assert with_trails.flows.equals(without.flows)
    assert with_trails.links.equals(without.links)


def test_a_queue_holds_as_many_packets_as_its_file_says_or_is_refused(tmp_path):
    def run(queue):
        (topo := tmp_path / f"{queue}.toml").write_text(
            'hosts = ["h0", "h1"]\nswitches = ["s"]\nlinks = [{a="h0", b="s", rate="1Gbps"}, '
            f'{{a="s", b="h1", rate="1Mbps", queue={queue}}}]'
        )
        traffic = "between:src=h0,dst=h1,protocol=udp,rate=900Mbps"
        return simulate(
            "packet", topo=str(topo), traffic=traffic, rate=1e9, duration=1.5, schedulers="ecmp"
        )

    assert run(65_000).summary["results"][0]["queue_peak"] == 65_000
    with pytest.raises(BadInputError, match="queues 70,000 packets"):
        run(70_000)


def test_steady_newreno_repairs_a_burst_of_losses_without_a_timeout():
    """Slow start overshoots by about a window. At one segment a round trip, mending that takes
    longer than the timeout, which only the impatient variant lets run (RFC 3782, section 4).
    Either needs a timeout if a resend is lost too."""
    settings = {
        "topo": DUMBBELL,
        "traffic": "between:src=l0,dst=l1,count=2,bytes=2MB",
        "queue": 200,
        "seeds": 40,
        "optimum": "off",
    }

    def without_a_timeout(name):
        run = simulate("packet", tcp=f"newreno:min_rto=20ms,recovery={name}", **settings)
        return [one for one in run.results_by_seed.to_pylist() if not one["timeouts"]]

    assert not without_a_timeout("impatient")
    assert (steady := without_a_timeout("steady"))
    assert all(one["retransmissions"] == one["queue_drops"] > 0 for one in steady)


def test_a_scenario_too_large_is_refused_with_its_estimate():
    with pytest.raises(BadInputError, match=r"would take about [\d,]+ hours"):
        simulate("packet", topo="fattree:k=8", rate="400Gbps", duration=3600)


def test_a_fabric_too_large_for_memory_is_refused_with_its_estimate(tmp_path):
    limited = ["sh", "-c", 'ulimit -v 4000000; exec "$@"', "-"]
    result = flowloom("run --engine packet --topo hyperx:l=3,s=14,t=48", limited, cwd=tmp_path)
    assert "would need about" in one_line(result, status=2)


def test_where_namespaces_are_refused_the_packet_engine_runs(tmp_path):
    for tool in ("unshare", "sudo"):
        (tmp_path / tool).write_text("#!/bin/sh\necho 'Operation not permitted' >&2\nexit 1\n")
        (tmp_path / tool).chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    result = flowloom("run --duration 20ms", cwd=tmp_path, env=environment)
    assert "Using the packet engine, because the lab cannot make its namespaces" in result.stderr
    assert "Engine: packet" in result.stdout


@pytest.mark.parametrize(
    "words",
    [
        "--engine packet -s localflow -s hedera+micetrap -s letflow",
        "--engine packet --tcp mptcp:subflows=3 -s dahu",
        "--engine packet --tcp dctcp -s scatter",
        "--engine packet --tcp paper -s localflow:variant=metaflow",
        "--engine packet -s scatter --topo fattree:k=8 --delay 1ms --duration 0.7s --rate 4Mbps "
        "--threads 2",
        "--engine flow -s localflow -s hedera+micetrap -s dahu -s scatter -s mincost",
    ],
)
def test_the_c_is_clean_under_the_sanitizers(tmp_path, words):
    asan = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(asan):
        pytest.skip("the C compiler has no AddressSanitizer")
    environment = {
        **os.environ,
        "FLOWLOOM_CFLAGS": "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all",
        "LD_PRELOAD": f"{asan} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",  # Python's own would drown ours
    }
    traffic = "permutation+poisson:sizes=exponential,load=0.2+random:protocol=udp,rate=5%"
    scenario = f"--traffic {traffic} --rate 20Mbps --duration 1s --fail a0@0.3s --fail a0@0.6s:up"
    result = flowloom(f"run {scenario} {words}", cwd=tmp_path, env=environment)
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.parametrize(("engine", "is_said"), [("flow", True), ("packet", False)])
def test_an_engine_without_pauses_says_that_it_has_no_flowlets(engine, is_said):
    with collected_notes() as notes:
        simulate(engine, schedulers="letflow", duration=0.002)
    assert any("finds no flowlets" in note for note in notes) == is_said
