import json
from collections import Counter
from ipaddress import IPv4Address

import pytest

from flowloom.base.errors import BadInputError
from flowloom.topo.generators import load_fabric
from support.cli import json_of
from support.samples import SAMPLES, copies, needs_samples
from support.simulate import first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")

# Hosts, switches and links: as each file states them, or by arithmetic from its tiers.
COUNTS = {
    "p4tutorials_pod.json": (4, 4, 8),
    "p4tutorials_load_balance.json": (3, 3, 6),
    "p4tutorials_ecn.json": (5, 3, 8),
    "p4app_fattree.json": (16, 20, 48),
    "hpcc_fat.txt": (320, 56, 480),
    "conweave_fat_k4.txt": (32, 20, 64),
    "htsim_leaf_spine_tiny.topo": (32, 4 + 2, 32 + 8),
    "htsim_bundled.topo": (8, 4 + 4 + 4, 8 + 8 + 16),
    "htsim_fat_tree_1024.topo": (1024, 320, 3072),
    "zoo_Abilene.graphml": (11, 11, 11 + 14),
    "zoo_AttMpls.gml": (25, 25, 25 + 57),
}
OWN = """
rate = "10Gbps"
links = [["left", "top"], ["right", "bottom"],
         { a = "top", b = "bottom", rate = "1Gbps", b_port = 7 }, ["top", "bottom"]]
[hosts]
left = { ip = "192.168.5.9", mac = "08:00:00:00:01:11" }
right = {}
[switches]
top = { address = "127.0.0.1:50051", device_id = 4 }
bottom = {}
"""


def read(tmp_path, text, options=""):
    (tmp_path / "fabric.txt").write_text(text)
    return load_fabric(f"{tmp_path}/fabric.txt{options}")


def counts(fabric):
    return len(fabric.hosts), len(fabric.switches), len(fabric.links)


@needs_samples
@pytest.mark.parametrize("name", COUNTS)
def test_a_sample_has_its_counts_and_carries_a_small_run(name):
    path = str(SAMPLES / "topology" / name)
    assert counts(load_fabric(path)) == COUNTS[name]
    run = simulate("packet", topo=path, traffic="permutation:bytes=5KB", optimum="off")
    assert first(run)["flows_finished"] == COUNTS[name][0]


@needs_samples
@pytest.mark.parametrize("name", COUNTS)
def test_a_sample_saved_another_way_is_the_same_fabric(tmp_path, name):
    original = load_fabric(str(SAMPLES / "topology" / name))
    for copy in copies(SAMPLES / "topology" / name, tmp_path):
        again = load_fabric(str(copy))
        assert (again.hosts, again.links) == (original.hosts, original.links), copy.name


@needs_samples
def test_names_addresses_ports_rates_and_parallel_links_are_kept():
    def sample(name):
        return load_fabric(str(SAMPLES / "topology" / name))

    pod = sample("p4tutorials_pod.json")
    assert str(IPv4Address(pod.find_host("h3").address)) == "10.0.3.3"
    assert pod.ports["s1"][3][:2] == ("s3", 1)
    assert min(link.rate for link in sample("p4tutorials_ecn.json").links) == 0.5e6
    assert Counter(link.rate for link in sample("hpcc_fat.txt").links) == {1e11: 320, 4e11: 160}
    assert "New York" in sample("zoo_Abilene.graphml").switches
    pairs = Counter(frozenset((link.a, link.b)) for link in sample("zoo_AttMpls.gml").links)
    assert sorted(pairs.values())[-2:] == [1, 2]


def test_our_own_file_keeps_all_that_it_states(tmp_path):
    fabric = read(tmp_path, OWN)
    assert str(IPv4Address(fabric.find_host("left").address)) == "192.168.5.9"
    assert fabric.mac("left", 0) == 0x080000000111
    assert [link.rate for link in fabric.links] == [1e10, 1e10, 1e9, 1e10]
    assert fabric.ports["bottom"][7].rate == 1e9
    assert fabric.endpoints == {"top": ("127.0.0.1:50051", 4)}


def test_a_graph_takes_its_hosts_and_rate_from_options(tmp_path):
    gml = 'graph [ node [ id 0 label "a" ] node [ id 1 label "a" ] edge [ source 0 target 1 ] ]'
    fabric = read(tmp_path, gml, ":hosts=3,rate=40Gbps")
    assert (counts(fabric), fabric.switches) == ((6, 2, 7), ("a 0", "a 1"))
    assert {link.rate for link in fabric.links} == {4e10}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "fabric.txt:1: this is not a topology"),
        ('{"hosts": {"h1": {}},\n"links": [,]}', "fabric.txt:2: Expecting value"),
        ('{"hosts": {"h1": {}, "h1": {}}}', "'h1' stands twice"),
        ('{"a":' * 100_000, "nested too deeply"),
        (OWN.replace('["top", "bottom"]', '["top", "botom"]'), "link 4: unknown node 'botom'"),
        (OWN.replace("right = {}", 'right = { ip = "192.168.5.9" }'), "both have 192.168.5.9"),
        (OWN.replace("b_port = 7", "b_port = 129"), "number them from 1 to 128"),
        ("3 1 2\n2\n0 2 1Gbps 1us 0\n1 2 fast 1us 0\n", "fabric.txt:4: "),
        ("3 1 2\n2\n0 2 1Gbps 1us 0\n", "fabric.txt:3: "),
        ("999999999 9 2\n", "keep it within"),
        ("Nodes 4\nTiers 2\nPodsize 4\nTier 0\nRadix_Dwon 2\n", "fabric.txt:5: unknown key"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "XML entities"),
        ("graph [ " + "a [ " * 50_000, "nested wrongly"),
        ("a" + ".a" * 100 + " = 1\n[hosts]", "over 40 parts"),
    ],
    ids=range(14),
)
def test_a_bad_file_is_refused_with_its_place_and_cause(tmp_path, text, cause):
    with pytest.raises(BadInputError, match=cause):
        read(tmp_path, text)


def test_in_the_lab_no_command_or_name_of_a_file_is_run_and_its_rates_are_scaled(tmp_path):
    mark = tmp_path / "mark"
    host, switch = "$(touch mark)", "s; touch mark #"
    topology = {
        "hosts": {host: {"commands": [f"touch {mark}"]}, "`touch mark`": {}},
        "switches": {switch: {}},
        "links": [[host, switch, {"bw": 100_000}], ["`touch mark`", switch, {"bw": 100_000}]],
    }
    document = {"exec_scripts": [{"cmd": f"touch {mark}"}], "topology": topology}
    (tmp_path / "p4app.json").write_text(json.dumps(document))
    words = "run --topo p4app.json --switch embedded --traffic stride:bytes=9KB -s ecmp"
    summary = json_of(words, cwd=tmp_path, says="is scaled alike")
    assert summary["results"][0]["flows_finished"] == 2
    assert summary["rate_bps"] <= 1e8
    assert not mark.exists()
