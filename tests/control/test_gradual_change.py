"""LAGs, drains, schemes on some switches and small tables, in both simulators."""

import random

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import FlowKey
from flowloom.control.plan import PINNED, Plan
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.partial_paths import without_broken_paths
from flowloom.testing.uneven import uneven_fabric
from flowloom.topo.failures import link_changes, parse_failures, require_drainable
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths
from support.simulate import ENGINES, PAYLOAD_SHARE, first, results, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
each_engine = pytest.mark.parametrize("engine", ENGINES)
PAPERS = ["localflow", "dahu", "hedera", "micetrap", "mincost"]
TWO_LAGS = "leafspine:leaves=2,spines=2,hosts=8,lag=2"


def sent_by(run, switch, scheduler=None):
    """Bytes by port, towards other switches."""
    return {
        row["port"]: row["bytes"]
        for row in run.links.to_pylist()
        if row["src"] == switch and row["dst"][0] != "h" and scheduler in (None, row["scheduler"])
    }


def steady(pairs, rate="1Mbps"):
    return [f"h{a},h{b},inf,0,udp,{rate}" for a, b in pairs]


@each_engine
def test_a_lag_has_a_hash_of_its_own(engine):
    """With the route's hash, each LAG would put all its flows on one of its two members."""
    rows = steady([(n % 8, 8 + n // 50) for n in range(400)], "100kbps")
    sent = sent_by(simulate(engine, rows, topo=TWO_LAGS, duration=2), "l0")
    # Each of the four has 100 flows, give or take 8.7.
    assert [400 * size / sum(sent.values()) for size in sent.values()] == pytest.approx(
        [100] * 4, abs=30
    )


def test_both_simulators_take_the_same_members():
    rows = steady([(n, 8 + n) for n in range(8)], "5Mbps")
    packet, flow = (sent_by(simulate(e, rows, topo=TWO_LAGS, duration=1), "l0") for e in ENGINES)
    assert packet == pytest.approx(flow, rel=0.01)


@each_engine
def test_a_scheme_cannot_split_a_flow_inside_a_lag(engine):
    """Spraying evens out two LAGs, and leaves a flow on one member of each."""
    run = simulate(
        engine, steady([(0, 8)], "40Mbps"), topo=TWO_LAGS, schedulers="scatter", duration=1
    )
    shares = sorted(size / sum(sent_by(run, "l0").values()) for size in sent_by(run, "l0").values())
    assert shares == pytest.approx([0, 0, 0.5, 0.5], abs=0.01)


@each_engine
def test_a_lag_outlives_its_first_member_and_ecmp_still_gives_it_half(engine):
    rows = steady([(n % 8, 8 + n // 50) for n in range(400)], "100kbps")
    run = simulate(
        engine, rows, topo=TWO_LAGS, fail="l0-s0#1", schedulers=["ecmp", "wcmp"], duration=2
    )
    for name, share in (("ecmp", 1 / 2), ("wcmp", 1 / 3)):
        sent = sent_by(run, "l0", name)
        assert (sent[9], sent[10] / sum(sent.values())) == pytest.approx((0, share), abs=0.07)


@each_engine
def test_the_papers_schemes_run_over_lags(engine):
    topo = "fattree:k=4,lag=2,speedup=0.5"
    run = simulate(
        engine, topo=topo, schedulers=["ecmp", *PAPERS], duration=0.5, fail="a0-c0#2@0.2s"
    )
    for result in run.summary["results"]:
        assert result["goodput_bps"] > 0.8 * first(run)["goodput_bps"]
        assert not result["switch_drops"]


def test_a_scheme_that_watches_single_ports_refuses_lags():
    with pytest.raises(BadInputError, match="only the first member"):
        simulate("packet", topo=TWO_LAGS, schedulers="drill", duration=0.1)


def test_a_file_names_its_lags(tmp_path):
    (path := tmp_path / "fabric.toml").write_text(
        'hosts = ["x", "y"]\nswitches = ["a", "b"]\nrate = "1Gbps"\n'
        'links = [["x", "a"], ["y", "b"], {a="a", b="b", lag="ae0"}, ["a", "b"], '
        '{a="b", b="a", lag="ae0", rate="4Gbps"}]'
    )
    bundled = load_fabric(str(path)).bundled
    assert [link.rate for link in bundled.links[2:]] == [5e9, 1e9, 0]


def drainable(fabric):
    inner = [link for link in fabric.links if link.a in fabric.switch_index]
    names = [*dict.fromkeys(f"{link.a}-{link.b}" for link in inner)]
    for name in [*names, *(name for name in fabric.switches if name not in fabric.racks)]:
        try:
            require_drainable(fabric, parse_failures([name], fabric)[0].links)
        except BadInputError:
            continue
        yield name


@pytest.mark.parametrize("seed", range(1, 13))
def test_a_drain_loses_no_packet_on_any_fabric(seed, tmp_path):
    """It is drained, taken down, and brought back. Light UDP flows, so that no queue overflows."""
    topo = uneven_fabric(seed).write(tmp_path)["topo"]
    fabric, rng = load_fabric(topo), random.Random(seed)
    target = rng.choice(list(drainable(fabric)))
    rows = [
        f"{a.name},{b.name},{40 * 1472},0,udp,{rng.randrange(990, 1010)}kbps"
        for a in fabric.hosts
        for b in rng.sample([host for host in fabric.hosts if host != a], 3)
    ]
    events = [f"{target}@0.1s:drain", f"{target}@0.3s", f"{target}@0.35s:up"]
    settings = {"topo": topo, "duration": 1, "rate": "1Gbps", "delay": "2ms", "optimum": "off"}
    settings["queue"] = 50  # each stage waits for a full one to empty
    run = simulate("packet", rows, fail=events, schedulers=["ecmp", *PAPERS, "scatter"], **settings)
    assert {(r["flows_finished"], r["lost_on_dead_links"]) for r in results(run).values()} == {
        (len(rows), 0)
    }


def test_without_the_drain_packets_are_lost():
    rows = steady([(n, 15 - n) for n in range(16)], "20Mbps")
    lost = [
        first(simulate("packet", rows, fail=fail, duration=0.3, delay="1ms"))["lost_on_dead_links"]
        for fail in (["c0@0.2s"], ["c0@0.1s:drain", "c0@0.2s"])
    ]
    assert lost[0] > 0 == lost[1]


@each_engine
def test_a_drained_switch_carries_nothing_until_it_is_up(engine):
    rows = steady([(n % 4, 4 + n % 3) for n in range(24)])
    settings = {"topo": "leafspine:leaves=2", "duration": 1, "warmup": 0.5}
    for events, is_used in ((["s1@0.1s:drain"], False), (["s1@0.1s:drain", "s1@0.3s:up"], True)):
        run = simulate(engine, rows, fail=events, **settings)
        assert bool(sum(sent_by(run, "s1").values())) == is_used
        assert first(run)["goodput_bps"] == pytest.approx(24e6 * 1472 / 1514, rel=0.03)


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        (["l0@1s:drain"], "cut it off"),
        (["s0@1s:drain", "s1@2s:drain"], "without a path"),
        (["s0", "l0-s1@2s:drain"], "without a path"),
        (["s0@1s:drain,50%"], "no other state"),
        (["l0-s0@1s:drain,oneway"], "both directions"),
    ],
)
def test_a_drain_that_would_lose_traffic_is_refused(events, cause):
    fabric = load_fabric("leafspine")
    with pytest.raises(BadInputError, match=cause):
        link_changes(parse_failures(events, fabric), fabric)


@each_engine
def test_a_scheme_runs_where_it_is_told_and_ecmp_elsewhere(engine):
    rows = steady([(0, 4), (5, 1)], "50Mbps")
    names = ["ecmp", "scatter:on=l0"]
    run = simulate(engine, rows, topo="leafspine:leaves=2", schedulers=names, duration=0.5)
    assert sent_by(run, "l1", names[1]) == sent_by(run, "l1", "ecmp")
    left, right = sent_by(run, "l0", names[1]).values()
    assert left == pytest.approx(right, rel=0.01)


@each_engine
@pytest.mark.parametrize("name", PAPERS)
def test_on_every_switch_it_is_the_whole_scheme(engine, name):
    names = [name, f"{name}:on=l0..l3/s0/s1", f"{name}:on=l0"]
    run = simulate(engine, topo="leafspine", schedulers=names, duration=0.5, optimum="off")
    whole, everywhere, on_one = run.summary["results"]
    assert whole["goodput_bps"] == everywhere["goodput_bps"]
    assert on_one["goodput_bps"] > 0.8 * 8 * 100e6 * PAYLOAD_SHARE / 2
    assert not on_one["switch_drops"]


@pytest.mark.parametrize(
    ("spec", "cause"), [("drill:on=l0", "every switch must run"), ("reps:on=l0", "in the hosts")]
)
def test_what_cannot_run_on_some_switches_says_so(spec, cause):
    with pytest.raises(BadInputError, match=cause):
        parse_choice(spec)


def test_an_unknown_switch_is_named():
    with pytest.raises(BadInputError, match="unknown switch 'l9'"):
        simulate("flow", topo="leafspine", schedulers="localflow:on=l0/l9")


@pytest.mark.parametrize(("switches", "room"), [(("s0", "s1"), 9), (("s0", "s1", "s2"), 1)])
def test_a_path_that_loses_a_rule_loses_its_detours(switches, room):
    fabric = load_fabric("hyperx:l=1,s=3,t=1")
    port = {(s, one.peer): PINNED[n] for s in fabric.switches for n, one in fabric.ports[s].items()}
    detoured, other = (
        FlowKey(fabric.hosts[n].address, fabric.hosts[1].address, 6, 1, 1) for n in (0, 2)
    )
    plans = {
        "s0": Plan({detoured: port["s0", "s2"]}),
        "s2": Plan({other: port["s2", "s1"], detoured: port["s2", "s1"]}),
    }
    kept = without_broken_paths(plans, switches, room, Paths(fabric))
    assert kept["s0"].flows == {}
    assert without_broken_paths(plans, fabric.switches, 2, Paths(fabric)) == plans


@each_engine
@pytest.mark.parametrize(
    "tables", ["flows=0,weighted_groups=0", "flows=2,subflows=3,weighted_groups=4"]
)
def test_no_full_table_breaks_a_path(engine, tables):
    names = ["localflow", "localflow:variant=metaflow", "hedera+micetrap", "mincost", "wcmp"]
    settings = {"topo": "jellyfish:switches=10,ports=6,hosts=20", "fail": "s0:50%", "duration": 3}
    traffic = "permutation:repeat=2,bytes=500KB"
    run = simulate(engine, traffic=traffic, schedulers=names, tables=tables, **settings)
    sizes = dict(part.split("=") for part in tables.split(","))
    for result in run.summary["results"]:
        held = result["control"]["busiest_switch"]["peak_entries"]
        assert all(held.get(table, 0) <= int(size) for table, size in sizes.items())
        assert (result["flows_finished"], result["switch_drops"]) == (40, {})
    assert first(run)["control"]["rules_left_out"] > 0


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("flow=5", "did you mean flows"),
        ("flows=-1", "greater than or equal to 0"),
        ("512", "cannot read"),
        ("flows=99999", "holds 16,384"),
        ("routes=3", "needs 10 routes"),
    ],
)
def test_bad_table_sizes_are_named(tables, cause):
    with pytest.raises(BadInputError, match=cause):
        simulate("flow", tables=tables, duration=0.1)


@each_engine
def test_the_busiest_switchs_cost_is_what_arithmetic_gives(engine):
    """l0 has 4 hosts and 3 far racks, one group of uplinks, and three flows to watch."""
    names = ["ecmp", "hedera:interval=100ms,detect=poll", "dahu:interval=100ms,cautious=false"]
    rows = steady([(0, 4), (1, 8), (2, 12)], "5Mbps")
    run = simulate(engine, rows, topo="leafspine", schedulers=names, duration=2)
    ecmp, hedera, dahu = (one["control"]["busiest_switch"] for one in run.summary["results"])
    assert ecmp == {
        **{"peak_entries": {"routes": 7}, "peak_groups": 1},
        **{"updates_per_s": 0, "counter_reads_per_s": 0},
    }
    assert hedera["peak_entries"] == {"flows": 3, "routes": 7}
    assert (hedera["updates_per_s"], hedera["counter_reads_per_s"]) == pytest.approx(
        (1.5, 30), 0.06
    )
    assert dahu["peak_groups"] > 0
    assert dahu["counter_reads_per_s"] >= 2 / 0.1
