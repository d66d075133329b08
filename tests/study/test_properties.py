"""What must hold of any run, on random fabrics and traffic, in both simulators."""

import random

import pytest

from flowloom.study.storing.columns import flat_result
from flowloom.topo.generators import load_fabric
from support.fuzzing import SCALE
from support.simulate import ENGINES, column, first, simulate

each_engine = pytest.mark.parametrize("engine", ENGINES)
each_seed = pytest.mark.parametrize("seed", range(12 * SCALE))
SCHEDULERS = ["ecmp", "scatter", "localflow", "dahu", "hedera", "letflow"]


def random_scenario(rng):
    speedup = rng.choice([0.25, 1, 1, 4])
    topo = rng.choice(
        [
            "fattree:k=4",
            f"leafspine:leaves={rng.randint(2, 4)},spines={rng.randint(1, 3)},hosts=3",
            f"hyperx:l={rng.randint(1, 2)},s=3,t=2",
            f"jellyfish:switches=6,ports=5,hosts=12,seed={rng.randint(1, 99)}",
        ]
    )
    delay = rng.choice([{}, {"rtt": 0}, {"rtt": "5ms"}, {"delay": "100us"}])
    return {
        "topo": f"{topo},speedup={speedup}",
        "schedulers": rng.choice(SCHEDULERS),
        "mtu": rng.choice([576, 1500, 9000]),
        "seed": rng.randrange(1000),
        **delay,
    }


def random_flows(rng, topo):
    """Starts are whole 1,024ths of a second, which a shift keeps exact."""
    hosts, flows = [host.name for host in load_fabric(topo).hosts], []
    for _ in range(rng.choice([1, 2, 5, 20, 100])):
        kind = rng.choice(["tcp,", "tcp,", f"udp,{rng.choice([1, 10, 100])}Mbps"])
        size = round(10 ** rng.uniform(0, 5.5))
        flows.append((*rng.sample(hosts, 2), size, rng.choice([0, rng.randrange(50)]) / 1024, kind))
    return flows


def rows(flows, shift=0):
    return [f"{src},{dst},{size},{start + shift},{kind}" for src, dst, size, start, kind in flows]


def assert_within_its_yardsticks(run):
    assert min(filter(None, column(run.flows, "slowdown")), default=1) >= 1
    assert 0 < first(run)["optimum_fraction"] <= 1
    assert max(column(run.links, "utilisation")) <= 1 + 1e-6


@each_engine
@each_seed
def test_no_flow_beats_its_ideal_and_no_run_its_bound(engine, seed):
    scenario = random_scenario(rng := random.Random(seed))
    flows = rows(random_flows(rng, scenario["topo"]))
    run = simulate(engine, flows, duration=rng.choice([0.1, 3]), drain=1, **scenario)
    assert_within_its_yardsticks(run)


@each_engine
@each_seed
def test_nor_do_they_under_the_patterns(engine, seed):
    scenario = random_scenario(rng := random.Random(f"patterns {seed}"))
    sizes = f"sizes=exponential,mean={rng.choice([3000, 50_000])}"
    patterns = [f"poisson:{sizes}", f"closed:{sizes},parallel=2", "permutation", "incast"]
    traffic = rng.sample([*patterns, "random:protocol=udp,rate=5%"], rng.randint(1, 2))
    run = simulate(engine, traffic=traffic, duration=0.05, warmup=0, drain=0.5, **scenario)
    assert_within_its_yardsticks(run)


@each_engine
@each_seed
def test_shifting_every_start_changes_no_figure(engine, seed):
    scenario = random_scenario(rng := random.Random(f"shift {seed}"))
    flows = random_flows(rng, scenario["topo"])
    if seed % 3 == 0:
        flows = [(src, dst, "inf", start, kind) for src, dst, _, start, kind in flows[:5]]
    shift, figures = rng.randint(1, 3000) / 1024, []
    for by in (0, shift):
        run = simulate(engine, rows(flows, by), duration=0.25 + by, drain=0.5, **scenario)
        found = flat_result(first(run))
        found |= {"wall_s": 0, "scheduler": 0, "censored": len(found["censored"])}
        found = {key: float(one) for key, one in found.items() if isinstance(one, int | float)}
        moments = ("first_start_s", "last_finish_s", "elapsed_s")
        figures.append(found | {key: found[key] - by for key in moments if key in found})
    assert figures[1] == pytest.approx(figures[0], rel=1e-5, abs=1e-9)


@each_engine
@each_seed
def test_equal_streams_get_equal_shares(engine, seed):
    scenario = random_scenario(rng := random.Random(f"equals {seed}"))
    rack = next(iter(load_fabric(scenario["topo"]).racks.values()))
    count, rate = rng.randint(2, 4), rng.choice([60, 100])
    flows = [f"{rack[0].name},{rack[1].name},inf,0,udp,{rate}Mbps"] * count
    if len(rack) > 2 and rng.random() < 0.5:
        flows = [f"{host.name},{rack[2].name},inf,0,udp,{rate}Mbps" for host in rack[:2]]
    goodputs = column(simulate(engine, flows, duration=4, **scenario).flows, "goodput_bps")
    assert min(goodputs) > 0.8 * max(goodputs)
