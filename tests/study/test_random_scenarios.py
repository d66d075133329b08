"""Seeded random scenarios over every fabric, traffic, scheme, transport and pair of failures. Each
is refused in a line, or keeps the invariants. FUZZ_SCALE multiplies their number."""

import random
from pathlib import Path

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, WITH_OWN_P4
from flowloom.study.checking.checked import check
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.explaining.explain import explain_run
from flowloom.study.runner import run_scenario
from flowloom.study.showing.explanation import sections
from flowloom.study.showing.remarks import notes
from flowloom.study.showing.tables import fitting_tables
from flowloom.study.storing.run_directory import open_run
from flowloom.topo.generators import GENERATORS, load_fabric
from flowloom.traffic.workload import PATTERNS
from support.fuzzing import SCALE

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
SEEDS = range(60 * SCALE)
SCHEMES = [*SCHEDULERS, *WITH_OWN_P4, *HOST_BALANCERS, "hedera+micetrap", "localflow:paper=true"]
TRANSPORTS = ["reno", "paper", "cubic", "newreno", "dctcp", "mptcp", "htsim", "nscc"]
TRANSPORTS += [
    "dcqcn",
    "hpcc:recovery=irn",
    "nscc:trim=false",
    str(Path(__file__).parents[2] / "examples" / "swift.c"),
]
FABRICS = {
    "fattree": "k=4,oversubscription={1|2}",
    "leafspine": "leaves={2|3|4},spines={1|2|3},hosts={2|4}",
    "vl2": "tors=4,hosts={2|4}",
    "hyperx": "l={1|2},s={2|3},t=2",
    "jellyfish": "switches=6,ports=8,hosts={8|16},seed={1|2|3}",
    "rails": "servers=4,gpus=2,segment=2,spines={0|1|2}",
    "dragonfly": "a=2,p={1|2}",
}
LINKS = "{||||,planes=2|,dual_tor=true}"
_SIZED = "bytes={1|3KB|200KB}{||,protocol=udp,rate=30%}"
_SIZES = "sizes={exponential|pareto},mean={3KB|50KB}"
TRAFFIC = {
    **dict.fromkeys(["permutation", "stride", "random", "hotspot"], "repeat={1|2}{|,bytes=200KB}"),
    **dict.fromkeys(["staggered", "shuffle", "incast", "clique"], "SIZED"),
    "between": "src=h0..h1,dst=h2..h3,count={1|5}",
    "poisson": f"{_SIZES},load={{0.2|0.9}}",
    "closed": f"{_SIZES},parallel={{1|3}}",
    "streams": "life=TIME,median=0.1",
    "allreduce": "bytes=200KB,algorithm={ring|ring|halving},connections={1|2|per-message}",
    **dict.fromkeys(["allgather", "reducescatter", "broadcast"], "bytes=200KB,iterations={1|2}"),
    "alltoall": "bytes=10KB,window={1|4}",
    "tornado": "bytes=200KB,jobs={1|2}",
    "training": "params=1M,sequence=64,pp={1|2}",
}
STATES = [
    "down",
    "up",
    "10%",
    "50%",
    "silent",
    "loss=2%",
    "flap=TIME",
    "25%,oneway",
    "silent,oneway",
]


def pick(rng, template, time=""):
    """Draws one of each {a|b}."""
    text, *others = template.replace("SIZED", _SIZED).replace("TIME", time).split("{")
    for choices, _, rest in (other.partition("}") for other in others):
        text += rng.choice(choices.split("|")) + rest
    return text


def random_scenario(seed):
    """Schemes and patterns are dealt in turn, so that a few seeds meet them all."""
    rng, kind = random.Random(seed), list(FABRICS)[seed % len(FABRICS)]
    topo = f"{kind}:" + pick(rng, FABRICS[kind] + ",speedup={0.25|1|1|4},parallel={1|1|2}" + LINKS)
    rate, scheme = rng.choice([1e7, 1e9, 25e9, 800e9]), SCHEMES[seed % len(SCHEMES)]
    seconds = rng.choice([3e6, 1e7]) / rate
    names = [list(TRAFFIC)[seed // 2 % len(TRAFFIC)], *rng.sample(list(TRAFFIC), rng.randint(0, 1))]
    fabric, short = load_fabric(topo), f"{seconds / 8:.3g}s"
    targets = [*(f"{link.a}-{link.b}" for link in fabric.links), *fabric.switches]
    failing = rng.choice([[], *([rng.choice(targets)] * 2, rng.sample(targets, 2))])
    moments = ["", "@0s", *(f"@{rng.random() * seconds * 0.9:.3g}s" for _ in range(4))]
    is_flow = scheme in SCHEDULERS and rng.random() < 0.4
    return {
        **{"topo": topo, "rate": rate, "duration": seconds, "schedulers": scheme, "seed": seed},
        "traffic": [f"{name}:{pick(rng, TRAFFIC[name], short)}" for name in names],
        "fail": [
            f"{t}{rng.choice(moments)}:{pick(rng, rng.choice(STATES), short)}" for t in failing
        ],
        "engine": "flow" if is_flow else "packet",
        "tcp": "reno" if is_flow else rng.choice(TRANSPORTS),
        "mtu": rng.choice([576, 1500, 9000]),
        "warmup": rng.choice([0, 0, seconds / 4]),
        "drain": rng.choice([0, seconds]),
    }


def run(scenario, out, **options):
    run_scenario(scenario, out, report=False, **options)
    return open_run(out)


def check_flows(result, flows):
    sized = [flow for flow in flows if flow["bytes"] is not None]
    assert all(flow["delivered_bytes"] <= flow["bytes"] for flow in sized)
    assert all(flow["delivered_bytes"] == flow["bytes"] for flow in flows if flow["finished"])
    assert all(flow["slowdown"] >= 1 for flow in flows if flow["slowdown"] is not None)
    counted = sum(
        result[f"flows_{state}"] for state in ("finished", "unfinished", "late", "waiting")
    )
    assert (counted, result["flows"]) == (len(sized), len(flows))
    assert result["flows_unreachable"] <= result["flows_unfinished"]


def check_links(result, links, scenario):
    window = result["elapsed_s"] - max(scenario.warmup, result["first_start_s"])
    for link in links if window > 0 else ():
        assert link["bytes"] <= link["rate_bps"] * window / 8 * (1 + 1e-6) + scenario.mtu + 64
        assert link["queue_peak"] is None or link["queue_mean"] <= link["queue_peak"] + 1e-9
    assert (result["queue_mean"] or 0) <= (result["queue_busiest_mean"] or 0) + 1e-9
    assert (result["queue_busiest_mean"] or 0) <= (result["queue_peak"] or 0) + 1e-9
    # After a warm-up, bytes that were on their way arrive within the window.
    assert scenario.warmup or (result["optimum_fraction"] or 0) <= 1
    assert (result["collective_s"] or 1e9) >= (result["collective_bound_s"] or 0) * (1 - 1e-9)


def check_explanation(stored):
    """It raises if tracing changes a flow's time."""
    if not any(
        flow["start_s"] is not None and not flow["in_warmup"] for flow in stored.flows.to_pylist()
    ):
        return
    found = explain_run(stored, count=8)
    for flow in found["flows"]:
        assert sum(flow["parts"].values()) == pytest.approx(flow["seconds"], rel=1e-6, abs=1e-11)
    assert all(section.rows for section in sections(found))


@pytest.mark.parametrize("seed", SEEDS)
def test_it_is_refused_in_a_line_or_keeps_the_invariants(tmp_path, seed, c_in_this_process):
    refused_or_sound(random_scenario(seed), tmp_path)


@pytest.mark.parametrize("seed", SEEDS[::10])
def test_so_is_a_job_that_may_be_extrapolated(tmp_path, seed, c_in_this_process):
    job = "alltoall:bytes=3KB,iterations={5|40},extrapolate={1%|20%},jobs={1|2}"
    settings = random_scenario(seed)
    more = {"traffic": pick(random.Random(seed), job), "duration": 5 * settings["duration"]}
    refused_or_sound(settings | more | {"warmup": 0}, tmp_path)


def refused_or_sound(settings, tmp_path):
    print(settings)
    try:
        stored, refusal = run(load_scenario(None, settings), tmp_path / "run"), ""
    except BadInputError as error:
        refusal = str(error)
    if refusal:
        assert ("; " in refusal, "\n" in refusal, (tmp_path / "run").exists()) == (
            True,
            False,
            False,
        )
        return
    (result,) = stored.summary["results"]
    check_flows(result, stored.flows.to_pylist())
    check_links(result, stored.links.to_pylist(), stored.scenario)
    assert list(fitting_tables([result]))
    if result["flows_unfinished"]:
        assert any("did not finish" in note for note in notes(stored.summary))
    again = run(load_scenario(stored.path / "scenario.toml", {}), tmp_path / "again", threads=2)
    assert (again.flows, again.links) == (stored.flows, stored.links)
    check_explanation(stored)


def test_it_knows_every_fabric_and_pattern_and_most_of_its_scenarios_can_run():
    assert (FABRICS.keys(), TRAFFIC.keys()) == (GENERATORS.keys(), PATTERNS.keys())
    refused = 0
    for seed in range(60):
        try:
            checked = check(load_scenario(None, random_scenario(seed)))
            checked.jobs(checked.engine.fabric, seed, 0)
        except BadInputError as error:
            refused += 1
            print(error)
    assert refused < 15
