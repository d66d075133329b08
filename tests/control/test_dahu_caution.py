"""`dahu:cautious=true`: a detour or a remap stays only while it pays."""

import pytest

from flowloom.control.scheduler import Context, Measurement
from flowloom.control.schedulers.dahu.scheduler import Dahu, DahuOptions
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths
from support.simulate import PAYLOAD_SHARE, column, results, simulate

CAUTIOUS, MESH = "dahu:cautious=true", "hyperx:l=1,s=4,t=3"
LINK = 100e6 * PAYLOAD_SHARE


def switch_of_the_mesh(round_trip=0.0, **options):
    paths, context = Paths(load_fabric(MESH)), Context(1, round_trip=round_trip)
    scheduler = Dahu(DahuOptions(cautious=True, **options), paths, context, "s0")
    scheduler.setup()
    return scheduler


def share_of_time_detouring(scheduler, on_shortest, with_detours, steps):
    """The loads of the ports to s1, s2 and s3 follow the plan."""
    plan, detouring = scheduler.step(Measurement(fresh=False)), 0
    for _ in range(steps):
        shares = with_detours if "s1" in plan.detours else on_shortest
        ports = zip(scheduler.fabric.fabric_ports("s0"), shares, strict=True)
        plan = scheduler.step(Measurement(ports={n: s * scheduler.link_rate for n, s in ports}))
        detouring += "s1" in plan.detours
    return detouring / steps


@pytest.mark.parametrize(
    ("with_detours", "pays"),
    [((0, 1, 0), False), ((1, 0.5, 0), False), ((1, 1, 0), True)],
    ids=["one flow", "a flow that shares further on", "two flows"],
)
def test_a_detour_stays_only_if_the_switch_then_carries_more(with_detours, pays):
    share = share_of_time_detouring(switch_of_the_mesh(), (1, 0, 0), with_detours, 4000)
    # Trials come 32 windows apart on average, and one that adds anything lasts two.
    assert share > 0.95 if pays else 0 < share < 0.05 * (1 + (sum(with_detours) > 1))


def test_a_detour_is_given_time_while_tcp_fills_it():
    scheduler = switch_of_the_mesh()
    assert share_of_time_detouring(scheduler, (1, 0, 0), (1, 0, 0), 4) > 0
    for filled in (0.2, 0.4, 0.6, 0.8, 0.8):
        assert share_of_time_detouring(scheduler, (1, 0, 0), (1, filled, 0), 4) == 1


@pytest.mark.parametrize(
    ("later", "patience"),
    [((0.5, 0, 0), 2 * 4), ((0.7, 0.7, 0.7), 66 * 4)],
    ids=["the traffic ends", "other traffic takes its place"],
)
def test_a_detour_that_has_stopped_paying_is_withdrawn(later, patience):
    scheduler = switch_of_the_mesh()
    assert share_of_time_detouring(scheduler, (1, 0, 0), (1, 1, 0), 40) > 0.9
    share_of_time_detouring(scheduler, later, later, patience)
    assert share_of_time_detouring(scheduler, later, later, 400) == 0


def test_the_window_is_ten_round_trips_and_at_least_three_intervals():
    assert switch_of_the_mesh(1e-4).derived() == {"interval": 0.01, "window": 3}
    assert switch_of_the_mesh(0.0195).derived()["window"] == 20
    assert switch_of_the_mesh(0.0195, window=5).derived()["window"] == 5


def test_until_its_first_trial_it_is_ecmp_on_a_fat_tree_even_after_a_fault():
    run = simulate(
        "flow",
        topo="fattree:k=6",
        schedulers=["ecmp", f"{CAUTIOUS},window=1000"],
        fail="a0-c0@50ms",
        duration="100ms",
    )
    goodputs = column(run.flows, "goodput_bps")
    assert goodputs[:54] == pytest.approx(goodputs[54:])
    assert len(set(goodputs)) > 1


def test_two_flows_on_one_uplink_are_parted_and_stay_so():
    """ECMP puts them on one of the two uplinks for half of the seeds."""
    links = {"ecmp": set(), CAUTIOUS: set()}
    for seed in range(1, 7):
        run = simulate(
            "flow",
            topo="leafspine:leaves=2,spines=2,hosts=2",
            traffic="stride",
            schedulers=list(links),
            duration="8s",
            warmup="7s",
            seed=seed,
        )
        for name, result in results(run).items():
            links[name].add(round(result["goodput_bps"] / LINK, 2))
    assert min(links["ecmp"]) < 4
    assert links[CAUTIOUS] == {4}


@pytest.mark.parametrize("engine", ["flow", "packet"])
def test_a_hot_pair_of_racks_gets_all_three_paths(engine):
    run = simulate(engine, topo=MESH, traffic="between:src=s0,dst=s1,count=24", schedulers=CAUTIOUS)
    assert results(run)[CAUTIOUS]["goodput_bps"] == pytest.approx(3 * LINK, rel=0.1)
