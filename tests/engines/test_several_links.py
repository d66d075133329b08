"""Hosts with several links in each engine, held to the arithmetic of their links' rates."""

import pytest

from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, WITH_OWN_P4
from flowloom.testing.plugin import SWITCH_KINDS
from support.simulate import ENGINES, PAYLOAD_SHARE, column, first, results, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
each_engine = pytest.mark.parametrize("engine", ENGINES)
PLANES = "leafspine:leaves=2,spines=2,hosts=2,planes=4"
ONE_FLOW = ["h0,h2,inf,0"]
WHOLE = 100e6 * PAYLOAD_SHARE


def used(run, host, scheme="ecmp"):
    rows = [row for row in run.links.to_pylist() if row["scheduler"] == scheme]
    return [row["dst"] for row in rows if row["src"] == f"{host}nic" and row["utilisation"] > 0.2]


@each_engine
def test_a_hashed_connection_gets_one_plane_and_a_split_one_all(engine):
    run = simulate(
        engine, ONE_FLOW, topo=PLANES, schedulers=["ecmp", "localflow"], duration=2, warmup=1
    )
    ecmp, split = results(run).values()
    assert ecmp["goodput_bps"] == pytest.approx(WHOLE / 4, rel=0.02)
    assert split["goodput_bps"] == pytest.approx(WHOLE, rel=0.1)
    assert (len(used(run, "h0")), len(used(run, "h0", "localflow"))) == (1, 4)
    assert run.summary["optimum"]["bound_bps"] == pytest.approx(WHOLE)
    assert ecmp["mean_hops"] == pytest.approx(2, rel=0.01)


@each_engine
def test_links_that_fail_at_either_end_leave_the_planes_that_both_still_have(engine):
    """The plane that h0 has lost and the one that h2 has lost could be joined through h1."""
    settings = {"fail": ["h0-l0@0.1s", "h2-l1p1@0.2s"], "duration": 2, "warmup": 1}
    schemes = ["scatter", "localflow", "dahu", "mincost"]
    run = simulate(engine, ["h0,h2,inf,0,udp,50Mbps"], topo=PLANES, schedulers=schemes, **settings)
    for scheme in schemes:
        assert {*used(run, "h0", scheme)} <= {"l0p2", "l0p3"}
        assert not used(run, "h1", scheme) + used(run, "h3", scheme)
    assert results(run)["scatter"]["goodput_bps"] == pytest.approx(50e6 * 1472 / 1514, rel=0.03)
    bound = simulate("flow", ONE_FLOW, topo=PLANES, **settings).summary["optimum"]["bound_bps"]
    assert bound == pytest.approx(WHOLE / 2)


@each_engine
def test_hosts_with_no_plane_in_common_are_reported_as_cut_off(engine):
    fail = ["h0-l0@1ms", "h4-l1p1@1ms"]
    run = simulate(engine, ["h0,h4,inf,0"], topo="leafspine:planes=2", fail=fail, duration=0.2)
    assert first(run)["endless_unreachable"] == 1


@each_engine
def test_a_leaf_of_two_is_drained_and_put_back_without_loss(engine):
    rows = [f"h{n},h{(n + 5) % 16},1472000,0,udp,10Mbps" for n in range(16)]
    fail = ["l1@0.2s:drain", "l1@0.6s", "l1@0.8s:up"]
    run = simulate(engine, rows, topo="leafspine:dual_tor=true", fail=fail, duration=2)
    assert column(run.flows, "delivered_bytes") == pytest.approx([1472000] * 16, abs=1)


@pytest.mark.parametrize("shape", ["planes=2", "dual_tor=true"])
def test_every_scheme_finishes_a_job_through_the_loss_of_a_hosts_link(shape):
    schemes = [name for name in (*SCHEDULERS, *WITH_OWN_P4, *HOST_BALANCERS) if name != "ugal"]
    settings = {"topo": f"leafspine:leaves=2,hosts=2,{shape}", "rate": "100Gbps", "tcp": "nscc"}
    settings |= {"traffic": "allreduce:bytes=4MB", "fail": "h0-l0@50us", "duration": 0.05}
    schemes.remove("conweave")  # it needs RoCE
    for name, result in results(simulate("packet", schedulers=schemes, **settings)).items():
        assert result["flows_finished"] == result["flows"], name
        # h0 sends 6 MB, of which at most 50 us' worth on two links, and the rest on one.
        assert result["elapsed_s"] > 8 * 6e6 / 50e9 - 50e-6, name


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_in_the_lab_a_host_sends_on_two_links_and_outlives_one(kind):
    settings = {"topo": "leafspine:leaves=1,spines=1,hosts=2,planes=2", "rate": "2Mbps"}
    settings |= {"switch": kind, "schedulers": "scatter", "duration": 4, "warmup": 2}
    # Datagrams, since after a loss TCP hands over at once what had arrived long before.
    both, one = (
        first(simulate("lab", ["h0,h1,inf,0,udp,90%"], fail=fail, **settings))["goodput_bps"]
        for fail in ([], ["h0-l0@0.3s"])
    )
    assert (both, one) == pytest.approx((1.8e6 * 1472 / 1514, 1e6 * 1472 / 1514), rel=0.15)
