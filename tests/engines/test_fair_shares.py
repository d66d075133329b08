"""The flow engine's rates against plain progressive filling."""

import math
import random
from collections import Counter

import pytest

from flowloom.testing.uneven import Cable, UnevenFabric
from support.simulate import PAYLOAD_SHARE, column, simulate

LEAVES, HOSTS, PAYLOAD = 6, 48, 1448


def max_min(paths, rates):
    """`paths` has each flow's share on each of its links."""
    left, rising, found = dict(rates), dict(paths), {}
    while rising:
        weights = Counter()
        for path in rising.values():
            weights.update(path)
        full = min(weights, key=lambda link: left[link] / weights[link])
        rate = max(left[full], 0) / weights[full]
        for flow in [flow for flow, path in rising.items() if full in path]:
            found[flow] = rate
            for link, share in rising.pop(flow).items():
                left[link] -= rate * share
    return found


class LeafSpine:
    """Every link has a rate of its own, and a flow is spread evenly over the spines."""

    def __init__(self, spines, folder):
        self.rng, self.spines = random.Random(spines), [f"s{n}" for n in range(spines)]
        self.leaf = {f"h{n}": f"l{n % LEAVES}" for n in range(HOSTS)}
        access = [Cable(*ends, self.rng.choice((1, 10, 25, 25))) for ends in self.leaf.items()]
        leaves = dict.fromkeys(self.leaf.values())
        cables = [Cable(a, b, self.rng.randint(5, 90)) for a in leaves for b in self.spines]
        self.topo = UnevenFabric("", tuple(access), tuple(cables), ()).write(folder)["topo"]
        self.rates = {}
        for cable in access + cables:
            self.set_rate(*cable)

    def set_rate(self, a, b, gbps):
        self.rates[a, b] = self.rates[b, a] = gbps * 1e9 * PAYLOAD_SHARE / 8

    def draw_flow(self):
        src, dst = self.rng.sample(sorted(self.leaf), 2)
        up, down = self.leaf[src], self.leaf[dst]
        path = {(src, up): 1, (down, dst): 1}
        for spine in self.spines if up != down else ():
            path[up, spine] = path[spine, down] = 1 / len(self.spines)
        return f"{src},{dst}", path

    def run(self, rows, **scenario):
        settings = {"rate": None, "delay": 0, "schedulers": "scatter", "optimum": "off"}
        return simulate("flow", rows, topo=self.topo, **settings, **scenario)


@pytest.mark.parametrize("spines", [1, 4])
def test_many_endless_flows(spines, tmp_path):
    net = LeafSpine(spines, tmp_path)
    pairs, paths = zip(*(net.draw_flow() for _ in range(1000)), strict=True)
    run = net.run([f"{pair},inf,0" for pair in pairs], duration=100)
    rates = max_min(dict(enumerate(paths)), net.rates)
    expected = [8 * rates[flow] for flow in range(len(paths))]
    assert column(run.flows, "goodput_bps") == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the flow engine sends no ACKs")
@pytest.mark.parametrize("spines", [1, 4])
def test_flows_that_come_and_go_while_a_link_is_dark_and_then_slow(spines, tmp_path):
    net = LeafSpine(spines, tmp_path)
    pairs, paths = zip(*(net.draw_flow() for _ in range(200)), strict=True)
    starts = [0.01 * flow for flow in range(len(paths))]
    sizes = [PAYLOAD * net.rng.randint(1, 40_000) for _ in paths]
    rows = [",".join(map(str, row)) for row in zip(pairs, sizes, starts, strict=True)]
    run = net.run(
        rows, duration=100, fail=["l0-s0@0.505s:silent", "l0-s0@0.805s:up", "l0-s0@1.205s:2Gbps"]
    )

    usual = net.rates["l0", "s0"] * 8 / PAYLOAD_SHARE / 1e9
    changes = {0.505: 0, 0.805: usual, 1.205: 2}
    now, left, ends = 0.0, {}, {}
    for moment in [*sorted([*starts, *changes]), math.inf]:
        while left and now < moment:
            assert len(left) < 64  # beyond which the engine lets rates go stale
            rates = max_min({flow: paths[flow] for flow in left}, net.rates)
            due = {flow: now + left[flow] / rate for flow, rate in rates.items() if rate}
            until = min([moment, *due.values()])
            ends |= {flow: until for flow in due if due[flow] == until}
            left = {f: left[f] - rates[f] * (until - now) for f in left if f not in ends}
            now = until
        now = moment
        if moment in changes:
            net.set_rate("l0", "s0", changes[moment])
        left |= {flow: sizes[flow] for flow, start in enumerate(starts) if start == moment}
    expected = [ends[flow] - start for flow, start in enumerate(starts)]
    assert column(run.flows, "fct_s") == pytest.approx(expected, rel=1e-6)
