"""LocalFlow's packing as arrays, held to its packing flow by flow."""

import random

import pytest

from flowloom.control.dataplane import FlowKey
from flowloom.control.scheduler import Context, Measurement
from flowloom.control.schedulers.localflow import scheduler
from flowloom.control.schedulers.localflow.bulk import packing
from flowloom.control.schedulers.localflow.bulk.destinations import Batch
from flowloom.testing.uneven import uneven_fabric
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths

EVEN = ["fattree:k=4", "fattree:k=6", "leafspine:leaves=6,spines=8,hosts=8"]
OPTIONS = {
    "policy": ["decreasing", "decreasing", "increasing", "arrival"],
    "delta": [None, None, 0, 0.01, 0.05],
    "target": ["host", "host", "rack"],
    "split": [None, None, None, "counter", "none", "random"],
    "flowlet": [None, None, "mss", 2**24],
    "precision": [None, None, 0, 8],
}


def case(seed, folder, most_flows=300):
    """A scheduler's arguments, and steps in which flows drift, come and go, and a link fails."""
    rng = random.Random(seed)
    fabric = load_fabric(
        uneven_fabric(seed).write(folder)["topo"] if seed % 2 else rng.choice(EVEN)
    )
    options = {name: rng.choice(values) for name, values in OPTIONS.items()}
    options = {name: value for name, value in options.items() if value is not None}
    context = Context(table_sizes={"subflows": rng.choice([40, 4096])})
    switch, paths = rng.choice(list(fabric.racks)), Paths(fabric)
    addresses = [*(host.address for host in fabric.hosts), 7]
    # Equal rates make ties, which the two must break alike.
    is_tied, unit = rng.random() < 0.4, fabric.busy_host_rate * rng.choice([1e-4, 3e-3])
    rates, steps = {}, []
    for step in range(6):
        rates = {key: rate for key, rate in rates.items() if rng.random() > 0.05}
        for _ in range(rng.randint(1, most_flows) // (10 if step else 1)):
            ports = rng.randrange(2**16), rng.choice([80, 80, 80, 4791, 0])
            key = FlowKey(1, rng.choice(addresses), rng.choice([6, 6, 17]), *ports)
            rates[key] = unit * (rng.choice([1, 2, 8]) if is_tied else rng.paretovariate(1.2))
        drifts = [0.0, *([1.0] * 20 if is_tied else (rng.uniform(0.8, 1.2) for _ in range(20)))]
        flows = {key: rate * rng.choice(drifts) for key, rate in rates.items()}
        sizes = {key: (66, 900, fabric.frame_bytes)[min(key.src_port % 8, 2)] for key in flows}
        if step == 4:
            links = fabric.wiring.is_between_switches[::2].nonzero()[0].tolist()
            paths = Paths(fabric.with_rates({rng.choice(links): 0.0}))
        steps += [(paths, Measurement(flows=flows, frame_bytes=sizes))] * rng.choice([1, 1, 3])
    return options, context, switch, steps


def plans(module, options, context, switch, steps):
    one = module.LocalFlow(module.LocalFlowOptions(**options), steps[0][0], context, switch)
    one.setup()
    for one.paths, measured in steps:
        plan = one.step(measured)
        yield list(plan.flows.items()), plan.weights, plan.left_out, plan.count_subflows


def test_arrays_give_the_same_plans_on_even_and_uneven_fabrics(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_FEWEST_ROWS", 1)
    offers, settle = [], Batch.settle
    monkeypatch.setattr(Batch, "settle", lambda *given: (offers.extend(given[1]), settle(*given)))
    for seed in range(40):
        given = case(seed, tmp_path)
        monkeypatch.setattr(scheduler, "FLOWS_FOR_BULK", 10**9)
        expected = list(plans(scheduler, *given))
        monkeypatch.setattr(scheduler, "FLOWS_FOR_BULK", 0)
        assert list(plans(scheduler, *given)) == expected, seed
    assert sum(offers) > len(offers) / 2 > 500, "batches packed most destinations"
    assert not all(offers), "and handed some back"


@pytest.mark.parametrize("rate", [0.0, 1e6])
def test_many_flows_with_nowhere_to_go_get_no_rules(rate):
    paths = Paths(load_fabric("fattree:k=4"))
    own = paths.fabric.racks["e0"][0].address
    flows = {FlowKey(1, own, 6, n, 80): rate for n in range(2 * scheduler.FLOWS_FOR_BULK)}
    steps = [(paths, Measurement(flows=flows))]
    assert list(plans(scheduler, {}, Context(), "e0", steps)) == [([], {}, 0, [])]
