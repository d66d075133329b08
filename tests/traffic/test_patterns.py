import random
import statistics
from collections import Counter
from pathlib import Path

import pytest

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from flowloom.traffic.sizes import PUBLISHED, Exponential, Pareto
from flowloom.traffic.workload import PATTERNS, Workload

SHARED = Path(__file__).parents[3] / "shared" / "data" / "cdf"


def flows(spec, topo="fattree", duration=1.0, seed=1):
    return Workload.parse(spec).flows(load_fabric(topo), duration, seed)


def pairs(*arguments, **options):
    return [(int(flow.src[1:]), int(flow.dst[1:])) for flow in flows(*arguments, **options)]


@pytest.mark.parametrize("name", PATTERNS)
def test_a_seed_fixes_the_flows_and_each_has_two_hosts_and_its_own_ports(name):
    spec = "between:src=e0,dst=h8..h11" if name == "between" else name
    spec += ":connections=per-message" * ("connections" in PATTERNS[name].model_fields)
    made = flows(spec)
    assert made == flows(spec) != flows(spec, seed=2)
    assert all(flow.src != flow.dst for flow in made)
    assert len({(flow.src, flow.src_port, flow.dst_port) for flow in made}) == len(made) > 0


def test_the_fixed_patterns():
    assert [sorted(ends) for ends in zip(*pairs("permutation"), strict=True)] == [
        list(range(16))
    ] * 2
    assert pairs("stride:step=3") == [(n, (n + 3) % 16) for n in range(16)]
    assert len(set(pairs("shuffle"))) == 16 * 15
    assert Counter(dst for _, dst in pairs("incast:senders=5,dst=h2")) == {2: 5}
    mesh = pairs("between:src=s0,dst=s1,count=24", "hyperx:l=1,s=4,t=3")
    assert Counter(host for pair in mesh for host in pair) == dict.fromkeys(range(6), 8)


def test_cliques_talk_only_within_themselves():
    racks = Counter((src // 2, dst // 2) for src, dst in pairs("clique:size=3,count=2"))
    assert set(racks.values()) == {2}
    assert Counter(src for src, _ in racks) == Counter(dst for _, dst in racks)
    assert sorted(Counter(src for src, _ in racks).values()) == [2] * 6


def test_staggered_and_hotspot_follow_their_chances():
    staggered = pairs("staggered:edge=0.2,pod=0.3", "fattree:k=16")
    assert statistics.fmean(a // 8 == b // 8 for a, b in staggered) == pytest.approx(0.2, abs=0.04)
    assert statistics.fmean(a // 64 == b // 64 for a, b in staggered) == pytest.approx(
        0.5, abs=0.05
    )
    receivers = Counter(dst for _, dst in pairs("hotspot:hot=2,share=0.4", "fattree:k=16"))
    assert sum(count for _, count in receivers.most_common(2)) / 1024 == pytest.approx(
        0.4, abs=0.05
    )


def test_poisson_offers_its_load_headers_included():
    offered = (
        sum(flow.size for flow in flows("poisson:sizes=exponential,load=0.6")) * 8 * 1514 / 1448
    )
    assert offered == pytest.approx(0.6 * 16e9, rel=0.03)


@pytest.mark.parametrize("sizes", [Exponential(1e5), Pareto(1e5, 3), *PUBLISHED.values()])
def test_draws_average_to_the_exact_mean(sizes):
    rng = random.Random(1)
    assert statistics.fmean(sizes.draw(rng) for _ in range(400_000)) == pytest.approx(
        sizes.mean, rel=0.04
    )


@pytest.mark.skipif(not SHARED.exists(), reason="pFabric's own files are absent")
@pytest.mark.parametrize("name", ["websearch", "datamining"])
def test_the_published_points_are_pfabrics(name):
    rows = [line.split() for line in (SHARED / f"pfabric_{name}.txt").read_text().splitlines()]
    assert PUBLISHED[name].sizes == tuple(1460 * float(row[0]) for row in rows)
    assert PUBLISHED[name].shares == tuple(float(row[2]) for row in rows)


def test_a_mix_with_udp():
    mixed = flows("stride:protocol=udp,rate=25%,start=0.5s+incast:bytes=2MB")
    kinds = Counter((flow.transport, flow.rate, flow.size, flow.start) for flow in mixed)
    assert kinds == {("udp", 2.5e8, None, 0.5): 16, ("tcp", None, 2_000_000, 0): 15}


def test_a_closed_loop_spreads_its_flows_over_the_hosts_as_vl2_measured():
    made = flows("closed:parallel=24,spread=vl2", "fattree:k=8,oversubscription=4", duration=0)
    counts = Counter(flow.src for flow in made if not flow.trigger).values()
    assert sum(counts) == 24 * 512
    assert sum(5 <= count <= 15 for count in counts) > 512 / 2
    assert sum(count > 80 for count in counts) >= 0.05 * 512
    assert sum(count > 100 for count in counts) <= 0.01 * 512


def test_half_of_the_uplinks_at_two_to_one_is_a_quarter_of_the_hosts_links():
    topo, spec = "leafspine:leaves=2,spines=2,hosts=4", "poisson:sizes=exponential"
    assert flows(f"{spec},load=0.5,of=uplinks", topo) == flows(f"{spec},load=0.25", topo)
    with pytest.raises(BadInputError, match=r"use load=0\.5 or less"):
        flows(f"{spec},load=0.6,of=uplinks", "leafspine:spines=4,hosts=2")
