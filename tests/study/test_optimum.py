import numpy as np
import pytest

from flowloom.study.optimum.cost import least_cost
from flowloom.study.optimum.throughput import best_goodput
from flowloom.topo.generators import load_fabric
from flowloom.traffic.table import FlowTable
from flowloom.traffic.workload import Workload
from support.simulate import PAYLOAD_SHARE, results, simulate

LINE = 1e9 * PAYLOAD_SHARE


def optimum(topo, traffic, effort="auto"):
    fabric = load_fabric(topo)
    flows = FlowTable(Workload.parse(traffic).flows(fabric, 1, 1), fabric)
    return best_goodput(fabric, flows, (0, 1), effort=effort)


@pytest.mark.parametrize(
    ("topo", "traffic", "shortest", "any_path"),
    [
        ("fattree", "permutation", 16, 16),
        ("fattree:oversubscription=2", "stride", 16, 16),
        ("hyperx:l=1,s=4,t=3", "between:src=s0,dst=s1", 1, 3),
        ("hyperx:l=2,s=3,t=8", "between:src=s0,dst=s4", 2, 4),
    ],
)
def test_the_programs_find_the_smallest_cut(topo, traffic, shortest, any_path):
    assert optimum(topo, traffic)[:2] == pytest.approx((shortest * LINE, any_path * LINE))


def test_a_fabric_too_large_to_solve_still_has_a_bound():
    found = optimum("hyperx:l=3,s=8,t=48", "clique:count=20")
    assert found.all_paths_bps is None
    assert found.bound_bps == pytest.approx(40 * 21 * LINE)


def test_the_convex_bound_splits_a_flow_as_calculus_does():
    # On a triangle, x direct and 1 - x over two links cost (x^2 + 2 (1 - x)^2) / 2: 1/3 at x = 2/3.
    demands = np.zeros((3, 3))
    demands[0, 1] = 1e9
    lower, upper = least_cost(load_fabric("hyperx:l=1,s=3,t=1").wiring, demands, alpha=1)
    assert lower <= 1 / 3 + 1e-9 <= upper + 2e-9 <= lower * 1.006


def test_fixed_rate_flows_get_a_cost_above_its_bound():
    traffic = "random:protocol=udp,rate=2%,repeat=4"
    run = simulate("flow", traffic=traffic, schedulers=["ecmp", "mincost"])
    ecmp, mincost = (result["network_cost"] for result in results(run).values())
    assert ecmp["cost"] > mincost["cost"] >= mincost["lower_bound"]
    assert mincost["duality_gap"] <= 0.005
