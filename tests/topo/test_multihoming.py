"""Hosts with several links: how they are built and read, and that no path leads through one."""

import itertools
import json
import random

import networkx
import numpy as np
import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.schedulers.cheapest import Links
from flowloom.engines.links import least_sums, real_round_trip
from flowloom.study.operating.settings import addressed_fabric
from flowloom.topo.failures import link_changes, parse_failures
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import UNREACHABLE, Paths
from support.samples import SAMPLES, copies, needs_samples

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
CABLES = [("0", "2"), ("0", "3"), ("1", "2"), ("1", "3")]  # two hosts, each on both switches


def graph_of_cables():
    graph = networkx.Graph(CABLES)
    networkx.set_node_attributes(graph, {"0": "host", "1": "host"}, "type")
    return graph


FILES = {
    "toml": f'hosts = ["0", "1"]\nswitches = ["2", "3"]\nlinks = {json.dumps(CABLES)}',
    "p4": json.dumps({"hosts": ["0", "1"], "switches": ["2", "3"], "links": CABLES}),
    "hpcc": "4 2 4\n2 3\n" + "".join(f"{a} {b} 1Gbps 1us 0\n" for a, b in CABLES),
    "simai": "4 1 0 2 4 A100\n2 3\n" + "".join(f"{a} {b} 1Gbps 1us 0\n" for a, b in CABLES),
    "p4sim": "2 2 4\n" + "".join(f"{a} h {b} s 1Gbps 1us\n" for a, b in CABLES),
    "netbench": "|V|=4\n|E|=8\nToRs=set(2,3)\nServers=set(0,1)\nSwitches=set()\n"
    + "".join(f"{a} {b}\n{b} {a}\n" for a, b in CABLES),
    "graphml": "\n".join(networkx.generate_graphml(graph_of_cables())),
    "gml": "\n".join(networkx.generate_gml(graph_of_cables())),
    "node-link": json.dumps(networkx.node_link_data(graph_of_cables(), edges="links")),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_a_host_two_links(tmp_path, kind):
    (path := tmp_path / "fabric.dat").write_text(FILES[kind])
    fabric = load_fabric(str(path))
    for host in "01":
        assert [(port.peer, port.rate) for port in fabric.cables(host)] == [("2", 1e9), ("3", 1e9)]
        assert fabric.access_rate(host) == 2e9
    assert Paths(fabric).distance("2", "3") == UNREACHABLE
    assert real_round_trip(fabric, 1e-6) == pytest.approx(4e-6)


@needs_samples
def test_simais_rails_are_read_with_their_servers_however_they_were_saved(tmp_path):
    """Its header: 16 GPUs in two servers, 16 switches, and 96 links of which 16 are NVLinks."""
    original = SAMPLES / "training" / "simai_rail_16gpu.txt"
    for path in (original, *copies(original, tmp_path)):
        fabric = load_fabric(str(path))
        assert (len(fabric.hosts), len(fabric.switches), len(fabric.links)) == (16, 16, 80)
        assert [server.gpus[::7] for server in fabric.servers] == [("0", "7"), ("8", "15")]
        assert fabric.servers[1][2:] == pytest.approx((900 / 200, 50e-9))


@pytest.mark.parametrize(
    ("servers", "message"),
    [
        ('{ gpus = ["0", "9"], rate = "9Gbps" }', "9"),
        ('{ gpus = ["0", "0"], rate = "9Gbps" }', "twice"),
        ('{ gpus = [], rate = "9Gbps" }', "no GPUs"),
        ('{ gpus = ["0", "1"] }', "rate"),
    ],
)
def test_a_wrong_server_is_refused(tmp_path, servers, message):
    (path := tmp_path / "fabric.toml").write_text(f"{FILES['toml']}\nservers = [{servers}]")
    with pytest.raises(BadInputError, match=message):
        load_fabric(str(path))


@pytest.mark.parametrize("clos", ["leafspine:lag=2", "fattree:k=4", "vl2:tors=4", "rails:gpus=2"])
@pytest.mark.parametrize(("options", "links"), [("planes=4", 4), ("planes=3,dual_tor=true", 6)])
def test_planes_and_a_second_leaf_share_out_the_same_capacity(clos, options, links):
    plain, split = load_fabric(clos), load_fabric(f"{clos},{options}")

    def capacity(fabric):
        return fabric.wiring.rates[fabric.wiring.is_between_real_switches].sum()

    assert capacity(split) == pytest.approx(capacity(plain))
    assert split.leaves.keys() == plain.racks.keys()
    assert len(split.lags) == len(plain.lags) * links
    for host in split.host_by_name:
        assert len({port.peer for port in split.cables(host)}) == links
        assert split.cable_rate(host) == pytest.approx(plain.access_rate(host) / links)
    ends = [(link[at], link[at + 1]) for link in split.links for at in (0, 2)]
    assert len(set(ends)) == len(ends)


@pytest.mark.parametrize("seed", range(12))
def test_on_worn_fabrics_paths_are_networkxs_without_the_other_nics(seed):
    rng = random.Random(seed)
    whole = load_fabric(f"leafspine:leaves=3,hosts=2,{rng.choice(('planes=2', 'dual_tor=true'))}")
    inner = np.flatnonzero(whole.wiring.is_between_switches[::2]).tolist()
    fabric = whole.with_rates(dict.fromkeys(rng.sample(inner, 8), 0.0))
    graph = networkx.Graph((link.a, link.b) for link in fabric.links if link.rate)
    graph.add_nodes_from(fabric.switches)
    paths, links, index = Paths(fabric), Links(fabric), fabric.switch_index
    sums = least_sums(fabric.wiring, np.ones(len(fabric.wiring.rates)))
    for a, b in itertools.product(fabric.switches, sorted(fabric.nics)):
        allowed = graph.subgraph(set(fabric.switches) - fabric.nics | {a, b})
        away = networkx.shortest_path_length(allowed, b)
        assert paths.distance(a, b) == away.get(a, UNREACHABLE)
        assert sums[index[a], index[b]] == away.get(a, np.inf)
        ports = fabric.fabric_ports(a)
        closer = [n for n, port in ports.items() if away.get(port.peer, 99) == away.get(a, 0) - 1]
        assert list(paths.next_hops(a, b)) == closer
        assert all(ports[n].peer in away for n in paths.detour_ports(a, b, 2))
        path = links.cheapest(a, b, np.ones(len(links.hops)), rng)
        assert (None if path is None else len(path)) == away.get(a)


def test_a_controller_of_real_switches_refuses_them():
    with pytest.raises(BadInputError, match="h0 has several links"):
        addressed_fabric("leafspine:planes=2")


def test_a_hosts_link_is_failed_by_the_hosts_name_and_drained_while_it_has_another():
    fabric = load_fabric("leafspine:dual_tor=true")
    (down,) = parse_failures(["l0b-h1@1ms:silent,oneway"], fabric)
    assert [fabric.links[way // 2][::2][:2] for way in down.directions] == [("h1nic", "l0b")]
    assert down.directions[0] % 2
    link_changes(parse_failures(["l0@1ms:drain"], fabric), fabric)
    with pytest.raises(BadInputError, match="without a path"):
        link_changes(parse_failures(["l0@1ms:drain", "h0-l0b@2ms:drain"], fabric), fabric)


@pytest.mark.parametrize(("a", "groups", "between"), [(4, 9, 1), (8, 33, 1), (4, 3, 4), (4, 4, 2)])
def test_a_dragonfly_joins_each_two_groups_alike_within_its_routers_ports(a, groups, between):
    fabric = load_fabric(f"dragonfly:a={a},groups={groups}")
    assert len(fabric.hosts) == groups * a * a // 2
    group = {name: n for n, names in enumerate(fabric.groups) for name in names}
    joined = networkx.MultiGraph(
        (link.a, link.b)
        for link in fabric.links
        if group.get(link.a, -1) not in (-1, group[link.b])
    )
    assert max(degree for _, degree in joined.degree) <= a // 2
    pairs = [frozenset((group[one], group[other])) for one, other in joined.edges()]
    assert {pairs.count(pair) for pair in pairs} == {between}
    assert len(set(pairs)) == groups * (groups - 1) // 2
    assert Paths(fabric).diameter <= 3
