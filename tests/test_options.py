"""Each option has an effect of its own. A simulated run always gives the same bytes, so where two
differ in one option alone, that option is the cause. The schemes' own tests say what is right."""

import functools
import typing

import pytest

from flowloom.base.spec import join_spec, parse_file_spec
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, WITH_OWN_P4, parse_choice
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths
from flowloom.traffic.jobs.source import JobSource
from flowloom.traffic.workload import PATTERNS, Workload
from support.simulate import column, first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")

SCHEMES = [*SCHEDULERS, *WITH_OWN_P4, *HOST_BALANCERS]
WORN = {
    "topo": "leafspine:leaves=3,spines=3,hosts=3",
    "fail": ["l0-s0@0s:30%", "l1-s1@0.7s:20%"],
    "traffic": ["permutation:active=50%", "poisson:sizes=pareto,mean=150KB,load=0.4"],
}
STAGES = {
    "worn": {**WORN, "engine": "flow", "duration": 2},
    "worn packets": {**WORN, "engine": "packet", "duration": 1.5},
    "clique": {"engine": "flow", "duration": 2, "topo": "hyperx:l=2,s=3,t=6"}
    | {"traffic": "clique:size=3,bytes=1MB+poisson:sizes=exponential,load=0.2"},
    "hot pair": {"engine": "flow", "duration": 1, "topo": "hyperx:l=2,s=3,t=6"}
    | {"traffic": "between:src=s0,dst=s2,repeat=4", "warmup": 0},
    "mesh packets": {"engine": "packet", "duration": 1, "topo": "hyperx:l=1,s=4,t=4"},
    "dragonfly": {"engine": "packet", "duration": 0.1, "topo": "dragonfly:a=2,p=4"},
    "marks": {**WORN, "engine": "packet", "duration": 0.002, "tcp": "nscc", "rate": "100Gbps"}
    | {"traffic": "permutation:active=60%+closed:sizes=exponential"}
    | {"fail": ["l0-s0@0s:30%", "l1-s1@0.2ms:loss=5%"]},
    "roce": {**WORN, "engine": "packet", "duration": 0.001, "tcp": "dcqcn", "rate": "100Gbps"}
    | {"fail": ["l0-s0@0s:30%"]},
}
# A stage on which they come into play, a spec, and the options that are set on it one at a time.
CHANGES = [
    ("worn packets", "scatter", "mode=random"),
    ("worn packets", "letflow", "gap=50ms"),
    ("worn", "localflow", "paper=true delta=0.2 policy=increasing policy=arrival precision=0"),
    ("worn", "localflow", "split=random split=none variant=metaflow interval=200ms target=rack"),
    ("worn", "localflow", "unplaced=scatter packing=paper"),
    ("worn", "localflow:variant=metaflow", "flows=1"),
    ("worn packets", "localflow:split=sequence", "split=counter subflows=assumed"),
    ("worn packets", "localflow:split=sequence", "flowlet=mss flowlet=16KB"),
    ("clique", "dahu", "paper=true cautious=false window=1 interval=200ms saturation=monitor"),
    ("clique", "dahu:cautious=false", "groups=single load=0.3 deroutes=0 hold=0 ports=1"),
    ("clique", "dahu:cautious=false", "balance=full balance=none tolerance=1 shed=lowest"),
    ("clique", "dahu:cautious=false", "reserve=0.9 targets=members"),
    ("clique", "dahu:saturation=monitor", "saturated=0.05"),
    ("hot pair", "dahu:cautious=false,groups=single", "widen=all"),
    ("mesh packets", "dahu", "saturation=feedback"),
    ("mesh packets", "dahu:saturation=feedback", "pause=100ms"),
    ("worn", "hedera", "paper=true interval=100ms round_trips=20 detect=monitor detect=poll"),
    ("worn", "hedera", "threshold=0.6 placement=annealing reserve=once overflow=ecmp move=false"),
    ("worn", "hedera:placement=annealing", "iterations=1"),
    ("worn", "micetrap+hedera", "detect=push"),
    ("worn", "micetrap", "paper=true interval=300ms round_trips=1 elephant=5KB mark=sent"),
    ("worn", "micetrap", "trigger=0.5 smoothing=0 update=compound target=host least_change=0.3"),
    ("worn", "mincost", "paper=true interval=300ms round_trips=1 alpha=8 form=differential"),
    ("worn", "mincost", "size=1% move=false period=200ms short=cheapest short=ecmp"),
    ("worn", "mincost", "distributed=true"),
    ("worn", "mincost:short=ecmp", "long=1MB"),
    ("clique", "mincost", "ties=uniform"),
    ("worn packets", "adaptive", "by=flowlet"),
    ("worn packets", "adaptive:by=flowlet", "gap=50ms"),
    ("worn packets", "conga", "gap=50ms window=200ms"),
    ("worn packets", "hula", "gap=50ms period=100ms"),
    ("dragonfly", "ugal", "bias=1000 progressive=false"),
    ("roce", "ecmp", "queue_pair=true"),
    ("roce", "conweave", "slack=20us ban=500us margin=1us idle=2us"),
    ("roce", "conweave:margin=1us", "wait=1us"),
    ("marks", "spray", "entropies=2"),
    ("marks", "bitmap", "entropies=2"),
    ("marks", "reps", "entropies=2 ring=1 freeze=10us"),
    ("marks", "reps:freeze=10us", "explore=0"),
    ("marks", "plb", "entropies=2 threshold=0.01 rounds=1"),
    ("marks", "plb:threshold=0.01,rounds=1", "pause=1us"),
    ("marks", "plb:threshold=0.01,pause=1us", "idle_rounds=1"),
    ("marks", "presto", "entropies=2 flowcell=16KB"),
    ("marks", "clove", "entropies=2 gap=1us cut=0.9"),
]
# These move no byte, and have tests of their own below.
UNSEEN_IN_TRAFFIC = {("hedera", "idle"), ("mincost", "idle"), ("micetrap", "dscp")}


@functools.cache
def traffic_on(stage, spec):
    settings = {"rate": "20Mbps", "optimum": "off", "drain": 0, **STAGES[stage]}
    run = simulate(settings.pop("engine"), schedulers=spec, **settings)
    return column(run.links, "bytes"), column(run.flows, "delivered_bytes")


def scheme_of(spec):
    return spec.partition(":")[0].rpartition("+")[2]


def words_of(field):
    """The values that are words, other than the default."""
    kinds = (field.annotation, *typing.get_args(field.annotation))
    literals = (kind for kind in kinds if typing.get_origin(kind) is typing.Literal)
    return [word for kind in literals for word in typing.get_args(kind) if word != field.default]


@pytest.mark.parametrize("name", [name for name in SCHEMES if name != "ecmp"])
def test_no_scheme_is_ecmp(name):
    stage = next((stage for stage, spec, _ in CHANGES if spec == name), "worn packets")
    assert traffic_on(stage, name) != traffic_on(stage, "ecmp")


@pytest.mark.parametrize(("stage", "spec", "options"), CHANGES)
def test_each_option_changes_what_the_links_carry(stage, spec, options):
    name, given = parse_file_spec(spec)
    changed = [join_spec(name, given | dict([option.split("=")])) for option in options.split()]
    # Nor may two options be the same one under different names.
    seen = {repr(traffic_on(stage, one)): one for one in (*changed, spec)}
    assert list(seen.values()) == [*changed, spec]


def test_every_option_and_every_word_is_among_them():
    tried = {(scheme_of(spec), one) for _, spec, options in CHANGES for one in options.split()}
    tried |= {(name, option.partition("=")[0]) for name, option in tried} | UNSEEN_IN_TRAFFIC
    offered = {
        (name, option)
        for name in SCHEMES
        for key, field in parse_choice(name).parts[0][0].Options.model_fields.items()
        for option in (key, *(f"{key}={word}" for word in words_of(field)))
    }
    assert offered - tried == set()


@pytest.mark.parametrize("name", ["hedera", "mincost"])
def test_a_flows_rules_go_once_it_has_been_idle_for_so_long(name):
    """Two flows take turns, a second apart, and each needs the same number of rules."""
    rows = ["h0,h15,5MB,0", "h0,h15,5MB,1.5"]
    soon, late = (
        first(simulate("flow", rows, schedulers=f"{name}:interval=50ms,idle={idle}"))["control"]
        for idle in ("200ms", "5s")
    )
    assert 0 < soon["peak_rules"] < late["peak_rules"] <= 2 * soon["peak_rules"]


def test_hosts_mark_with_the_dscp_that_micetrap_is_given():
    paths = Paths(load_fabric("leafspine"))
    assert parse_choice("micetrap:dscp=9").marking(paths, Context()).dscp == 9


@pytest.mark.parametrize("name", PATTERNS)
def test_each_word_of_a_pattern_changes_its_flows(name):
    # A rack's uplinks differ from its hosts' links, and servers from single GPUs.
    fabric = load_fabric("rails:servers=8,gpus=2,segment=4,speedup=0.5")
    given = {"src": "l0", "dst": "l1"} if name == "between" else {}
    given |= {"params": "100M", "pp": "2"} if name == "training" else {}
    changes = [
        {key: word}
        for key, field in PATTERNS[name].model_fields.items()
        for word in words_of(field)
        if key != "unit" and not (word == "udp" and issubclass(PATTERNS[name], JobSource))
    ]
    specs = [join_spec(name, given | change) for change in ({}, *changes)]
    flows = {repr(Workload.parse(spec).flows(fabric, 0.05, 1)): spec for spec in specs}
    assert list(flows.values()) == specs


@pytest.mark.parametrize("name", [n for n, kind in PATTERNS.items() if issubclass(kind, JobSource)])
def test_extrapolate_lists_three_of_any_jobs_ten_iterations(name):
    given = {"iterations": "10"} | ({"params": "100M"} if name == "training" else {})
    short, full = (
        Workload.parse(join_spec(name, given | more))
        .shortened()
        .table(load_fabric("fattree"), 1, 1)
        for more in ({"extrapolate": "1%"}, {})
    )
    assert list(short) == full[: len(full) * 3 // 10]


def test_each_option_of_roce_changes_what_arrives():
    changes = {
        "dcqcn": "recovery=irn recovery=ooo pfc=false pfc_share=0.005 kmin=9KB kmax=150KB pmax=1 "
        "timeout=10us bdp_cap=true nack_cuts=false alpha_period=50us cut_period=50us",
        "dcqcn:rise_period=20us": "step=1% fast_step=5%",
        "hpcc": "target=0.8 stages=5 step=1%",
        "timely": "high=50us",
        "timely:low=10us": "step=1% fast_step=5%",
    }
    specs = list(changes)
    for spec, options in changes.items():
        name, given = parse_file_spec(spec)
        specs += (join_spec(name, given | dict([one.split("=")])) for one in options.split())
    settings = {**STAGES["roce"], "drain": 0, "optimum": "off", "schedulers": "letflow:gap=4us"}
    settings["buffer"] = "2MB"
    runs = {spec: simulate(**settings | {"tcp": spec}) for spec in specs}
    seen = {repr(column(run.flows, "delivered_bytes")): spec for spec, run in runs.items()}
    assert list(seen.values()) == specs


def test_each_tcp_and_each_of_its_options_changes_what_arrives():
    names = ["reno", "cubic", "newreno", "paper", "dctcp", "htsim", "mptcp", "mptcp:subflows=2"]
    names += ["newreno:recovery=steady,min_rto=5ms", "newreno:min_rto=5ms", "reno:ecn=true"]
    names += [f"reno:{option}" for option in ("acks=1", "ssthresh=4", "reverse=direct")]
    names += ["newreno:undo=false", "newreno:dupacks=30", "dctcp:k=10"]
    settings = {**WORN, "rate": "20Mbps", "duration": 1, "drain": 0, "optimum": "off"}
    runs = {tcp: simulate("packet", tcp=tcp, schedulers="scatter", **settings) for tcp in names}
    seen = {repr(column(run.flows, "delivered_bytes")): tcp for tcp, run in runs.items()}
    assert list(seen.values()) == names
