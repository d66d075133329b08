"""Whole jobs: their bytes against the usual formulas, their times against arithmetic, and merged
steps against unmerged ones."""

import numpy as np
import pytest

from flowloom.base.errors import BadInputError
from flowloom.study import api
from flowloom.topo.generators import load_fabric
from flowloom.traffic.jobs.exchange import Exchange
from flowloom.traffic.jobs.graph import Kind
from flowloom.traffic.workload import Workload
from support.simulate import ENGINES, PAYLOAD_SHARE, column, first, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
each_engine = pytest.mark.parametrize("engine", ENGINES)
ONE_SWITCH = "leafspine:leaves=1,spines=1,hosts=8"
GOODPUT = 100e9 * PAYLOAD_SHARE / 8  # bytes a second
FAST = {"rate": "100Gbps", "optimum": "off"}


def table(spec, topo, **options):
    return Workload.parse(spec, **options).table(load_fabric(topo), 1.0, 1)


def sent_by_host(flows):
    return np.bincount(flows.rows["src"], flows.rows["size"])


def what_each_rank_ends_with(exchange, ranks):
    """Plays the messages in their order, each carrying what its sender has heard of so far."""
    heard, fired = {}, {}
    known = [{rank} for rank in range(ranks)]
    for message in exchange.messages(ranks):
        assert len(fired.get(message.trigger, ())) >= message.firings * bool(message.trigger)
        carried = {message.src}.union(*fired.get(message.trigger, ()))
        for trigger in message.fires:
            fired.setdefault(trigger, []).append(carried)
        known[message.dst] |= carried
        heard[message.dst] = heard.get(message.dst, 0) + message.size
    return known, heard


@pytest.mark.parametrize("ranks", [2, 5, 8, 13])
def test_each_algorithm_gives_every_rank_what_it_should(ranks):
    everyone, size = set(range(ranks)), 1040 * 1000
    for operation in ("allgather", "reducescatter"):
        known, heard = what_each_rank_ends_with(Exchange(operation, size), ranks)
        assert (known, set(heard.values())) == ([everyone] * ranks, {size * (ranks - 1) // ranks})
    known, heard = what_each_rank_ends_with(Exchange("broadcast", size), ranks)
    assert all(0 in own for own in known)
    assert heard == dict.fromkeys(range(1, ranks), size)
    tree = Exchange("allreduce", size, algorithm="tree", chunk=100_000)
    known, heard = what_each_rank_ends_with(tree, ranks)
    assert (known, sum(heard.values())) == ([everyone] * ranks, 2 * size * (ranks - 1))
    assert max(heard.values()) <= 2 * size + size // 2 * (ranks % 2)


SHAPE = "params=201326592,layers=16,hidden=1024,sequence=512,microbatches=6"  # 12 * 16 * 1024²
ACTIVATION = 2 * 512 * 1024


@pytest.mark.parametrize("merge", ["false", "true"])
@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ("tp=4,dp=1", [8 * 6 * 16 * ACTIVATION * 3 / 4] * 4),
        ("dp=4", [6 * 201326592 * 3 / 4] * 4),
        ("dp=4,buckets=4", [6 * 201326592 * 3 / 4] * 4),
        ("pp=4,dp=1", [6 * ACTIVATION * n for n in (1, 2, 2, 1)]),
        (
            "tp=2,pp=2,dp=1,sequence_parallel=true",
            [8 * 6 * 8 * ACTIVATION / 2 + 3 * ACTIVATION] * 4,
        ),
        # A ninth of the parameters are the attention's, which all four hold.
        ("ep=4,dp=4", [4 * 6 * 16 * 2 * ACTIVATION * 3 / 4 + 6 * 201326592 / 9 * 3 / 4] * 4),
    ],
)
def test_a_gpu_sends_what_the_formulas_say(groups, expected, merge):
    flows = table(f"training:{SHAPE},{groups},merge={merge}", ONE_SWITCH, may_merge=True)
    assert sent_by_host(flows) == pytest.approx(expected, rel=1e-6)


def test_on_rails_tensor_traffic_stays_in_the_server_and_the_rest_on_one_rail():
    flows = table(f"training:{SHAPE},pp=2", "rails:servers=8")
    assert np.all(flows.rows["src"] % 8 == flows.rows["dst"] % 8)
    assert sent_by_host(flows) == pytest.approx([6 * 201326592 / 16 * 3 / 4 + 6 * ACTIVATION] * 64)


def test_a_ring_over_servers_uses_every_nic_alike():
    flows = table("allreduce:bytes=32MB", "rails:servers=4")
    assert np.all((flows.rows["dst"] - flows.rows["src"]) % 32 == 8)
    assert sent_by_host(flows) == pytest.approx([2 * 32e6 * 31 / 32 / 8] * 32)


@each_engine
def test_without_spines_a_message_changes_rail_inside_its_server(engine):
    run = simulate(engine, topo="rails:servers=2,gpus=4,spines=0", traffic="alltoall", tcp="nscc")
    assert (first(run)["flows_finished"], first(run)["mean_hops"]) == (8 * 4, 0)


@each_engine
def test_iterations_add_computation_and_communication(engine):
    traffic = "allreduce:bytes=8MB,iterations=3,compute=2ms"
    run = simulate(engine, topo=ONE_SWITCH, traffic=traffic, tcp="nscc", mtu=1500, **FAST)
    (job,) = first(run)["collectives"]
    exposed = 14 * (1e6 / GOODPUT + 2e-6)
    assert (job["iteration_bound_s"], job["exposed_bound_s"]) == pytest.approx(
        (2e-3 + exposed, exposed), 1e-3
    )
    assert job["exposed_bound_s"] <= job["exposed_s"] < 1.03 * exposed
    assert job["iteration_s"] == pytest.approx(job["exposed_s"] + 2e-3) == job["collective_s"] / 3
    assert job["bus_bandwidth_bps"] == pytest.approx(8 * 8e6 * 2 * 7 / 8 / job["exposed_s"])
    assert sorted(set(column(run.flows, "iteration"))) == [1, 2, 3]


@pytest.mark.parametrize(
    "spec",
    ["allreduce", "allgather", "broadcast", "tornado", "alltoall:window=1"]
    + [f"allreduce:algorithm={name}" for name in ("butterfly", "halving", "tree")],
)
def test_steps_change_no_collectives_time(spec):
    """With computation it has a graph of steps, and without it only triggers."""
    with_steps = f"{spec}{',' if ':' in spec else ':'}compute=1ms"
    plain, stepped = (
        first(simulate("flow", topo="leafspine", schedulers="scatter", traffic=s, **FAST))
        for s in (spec, with_steps)
    )
    assert stepped["exposed_s"] == pytest.approx(plain["collective_s"], rel=0.01)


def test_a_pipeline_has_its_bubble():
    """1F1B takes m + p - 1 turns of a forward and a backward pass."""
    traffic = f"training:{SHAPE},pp=4,dp=1,tflops=1"
    (job,) = first(simulate("flow", topo=ONE_SWITCH, traffic=traffic, **FAST))["collectives"]
    turn = 6 * 201326592 / 4 * 512 / 1e12
    assert job["iteration_s"] - job["exposed_s"] == pytest.approx((6 + 4 - 1) * turn)
    assert 6 * ACTIVATION / GOODPUT < job["exposed_s"] < 20 * ACTIVATION / GOODPUT


def test_buckets_hide_the_reduction_behind_the_backward_pass():
    exposed = [
        first(
            simulate(
                "flow", topo=ONE_SWITCH, traffic=f"training:{SHAPE},tflops=1,buckets={n}", **FAST
            )
        )["exposed_s"]
        for n in (1, 4)
    ]
    per_byte = 201326592 * 7 / 8 / GOODPUT
    assert exposed == pytest.approx([(4 + 2) * per_byte, (1 + 2) * per_byte], rel=0.01)


def test_a_straggler_holds_up_its_job_and_is_no_communication():
    traffic = "allreduce:compute=10ms,iterations=2,jobs=2"
    even, slow = (
        first(simulate("flow", topo=ONE_SWITCH, traffic=traffic + more, **FAST))
        for more in ("", ",stragglers=1,slow=3")
    )
    assert slow["iteration_s"] - even["iteration_s"] == pytest.approx(0.02, rel=0.01)
    assert slow["exposed_s"] == pytest.approx(even["exposed_s"], rel=0.2)


def test_jitter_has_the_spread_that_is_asked_for():
    steps = table("tornado:compute=1ms,jitter=10%,iterations=500", ONE_SWITCH).graph.steps
    seconds = steps["seconds"][steps["kind"] == Kind.COMPUTE]
    assert (seconds.mean(), seconds.std()) == pytest.approx((1e-3, 1e-4), rel=0.04)


@pytest.mark.parametrize("size", ["64KB", "2MB", "256MB"])
@pytest.mark.parametrize(
    ("topo", "spec", "fail"),
    [
        ("leafspine:leaves=8,spines=4", "allreduce:placement=random", ()),
        (
            "leafspine:leaves=8,spines=4",
            "allgather:placement=random,jobs=2,connections=2",
            "l0-s0:25%",
        ),
        ("fattree", "allreduce:placement=random,step_compute=1us", ()),
        ("rails:servers=8,gpus=4,segment=2", "allreduce:iterations=2", "s0"),
    ],
)
def test_merged_steps_take_as_long_as_unmerged_ones(topo, spec, fail, size):
    """From where delays decide to where links do. ECMP gives both the same paths."""
    settings = {
        "topo": topo,
        "fail": fail,
        "schedulers": "scatter" if "rails" in topo else "ecmp",
        **FAST,
    }
    merged, listed = (
        simulate("flow", traffic=f"{spec},bytes={size},compute=1ms,merge={merge}", **settings)
        for merge in ("true", "false")
    )
    assert first(merged)["exposed_s"] == pytest.approx(first(listed)["exposed_s"], rel=0.05)
    assert sum(column(merged.flows, "messages")) == len(listed.flows)
    assert first(merged)["exposed_s"] >= first(merged)["exposed_bound_s"]


@pytest.mark.parametrize("groups", ["tp=4,pp=2", "tp=2,ep=4,placement=random"])
def test_merged_layers_take_as_long_as_unmerged_ones(groups):
    settings = {"topo": "leafspine:leaves=4,spines=2", "schedulers": "scatter", **FAST}
    merged, listed = (
        first(simulate("flow", traffic=f"training:{SHAPE},{groups},merge={merge}", **settings))
        for merge in ("true", "false")
    )
    assert merged["iteration_s"] == pytest.approx(listed["iteration_s"], rel=0.05)
    assert merged["flows"] < listed["flows"] / 5


def test_a_large_ring_has_a_row_for_each_connection():
    flows = table("allreduce:bytes=1GB", "fattree:k=16", may_merge=True)
    assert (len(flows), set(flows.rows["steps"].tolist())) == (1024, {2 * 1023})


def test_jobs_of_a_fixed_size_take_the_next_free_servers_and_are_compared_each(tmp_path):
    traffic = [f"training:{SHAPE},dp=2", f"training:{SHAPE},dp=6,placement=random"]
    settings = {"engine": "flow", "topo": "rails:servers=8,segment=2", "seeds": 2}
    run = api.run(traffic=traffic, schedulers=["ecmp", "scatter"], out=tmp_path, **settings)
    rows = [row for row in run.flows.to_pylist() if row["seed"] == 1]
    servers = [{int(row["src"][1:]) // 8 for row in rows if row["job"] == job} for job in (1, 2)]
    assert (servers[0], len(servers[1] - servers[0])) == ({0, 1}, 6)
    changes = {
        one["job"]: one for one in run.summary["comparisons"] if one["metric"] == "iteration_s"
    }
    assert (changes[1]["change"], changes[2]["change"] < 0) == (0, True)


@each_engine
def test_a_jobs_critical_path_adds_up_and_names_its_straggler(engine, tmp_path):
    traffic = "allreduce:iterations=2,compute=1ms,stragglers=1,slow=2,jobs=2"
    settings = {"engine": engine, "topo": "rails:servers=4,gpus=2", "tcp": "nscc"}
    run = api.run(traffic=traffic, schedulers="ecmp", out=tmp_path, **settings)
    found, (_, job) = (
        api.explain(run, job=2)["collective"],
        run.summary["results"][0]["collectives"],
    )
    assert sum(found["parts"].values()) == pytest.approx(job["collective_s"])
    assert sum(stage["seconds"] for stage in found["stages"]) == pytest.approx(job["collective_s"])
    computing = [stage for stage in found["stages"] if stage["doing"] == "computing"]
    assert [stage["seconds"] for stage in computing] == pytest.approx([2e-3] * 2)
    assert len({stage["where"] for stage in computing}) == 1


def test_a_job_with_no_path_is_unfinished_and_not_a_hang():
    result = first(
        simulate("flow", topo="rails:servers=2", traffic="allreduce:iterations=2", fail="l3")
    )
    assert (result["iteration_s"], "iteration_s" in result["censored"]) == (None, True)


@pytest.mark.parametrize(
    ("engine", "topo", "traffic", "cause"),
    [
        ("packet", "rails", "allreduce:merge=true", "only the flow engine merges"),
        ("packet", "fattree:k=20", "allreduce", "--engine flow, which merges"),
        ("flow", "rails", "training:tp=8,pp=4,dp=8", "needs 256 GPUs, and 128 are free"),
        ("flow", "rails", "training:dp=6,ep=4", "no multiple of ep"),
        ("flow", "rails", "training:params=many", "like 350M"),
        ("flow", "rails", "allreduce:hosts=h0..h7", "no message leaves its server"),
        ("flow", "fattree", "allreduce:stragglers=1", "no computation to slow"),
        ("flow", "fattree", "alltoall:pxn=true", "for servers of several GPUs"),
    ],
)
def test_what_cannot_be_done_is_named(engine, topo, traffic, cause):
    with pytest.raises(BadInputError, match=cause):
        simulate(engine, topo=topo, traffic=traffic)
