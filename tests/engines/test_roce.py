"""RoCE's hosts: three congestion controls, and three ways to recover."""

import itertools

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, WITH_OWN_P4
from flowloom.engines.packet.engine import PacketEngine
from support.roce import LEAF_SPINE, PAYLOAD_SHARE, roce, traced
from support.simulate import column, first, results

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
each_recovery = pytest.mark.parametrize("recovery", ["gbn", "irn", "ooo"])
TWO_TO_ONE = ["h0,h4,inf,0", "h1,h4,inf,0"]


@pytest.mark.parametrize("tcp", ["dcqcn", "dcqcn:recovery=irn", "timely:recovery=ooo"])
def test_a_lone_flow_starts_at_line_rate_and_ends_on_its_ack(tcp):
    """The last frame is stored and forwarded three times, and its ACK crosses four links."""
    wire_bytes = (500 + 3) * 1058 + 4 * 62
    run = roce(["h0,h4,500000,0"], tcp=tcp)
    assert column(run.flows, "fct_s") == [pytest.approx(8e-6 + 8 * wire_bytes / 100e9, rel=1e-5)]


def test_dcqcn_halves_its_rate_4_us_after_a_notice_and_comes_halfway_back_every_300(tmp_path):
    rows = ["h0,h4,inf,0", "h1,h4,300000,0"]
    _, trace = traced(tmp_path, "flows=0", rows, duration="1.2ms")
    notice = next(row["time_s"] for row in trace["senders"] if row["event"] == "mark")
    timers = [row for row in trace["senders"] if row["event"] == "timer"]
    # Alpha has had four ticks, which can each lose it 1/256.
    assert 50e9 <= timers[0]["rate_bps"] <= 100e9 * (1 - (255 / 256) ** 4 / 2) + 1
    assert timers[0]["time_s"] - notice == pytest.approx(4e-6, abs=0.2e-6)
    last_cut = min(timers, key=lambda row: row["rate_bps"])
    rises = timers[timers.index(last_cut) :]
    assert len(rises) == 4
    for before, after in itertools.pairwise(rises):
        assert after["rate_bps"] == pytest.approx((before["rate_bps"] + 100e9) / 2)
        assert after["time_s"] - before["time_s"] == pytest.approx(300e-6, rel=0.02)


@pytest.mark.parametrize("flows", [2, 7])
def test_hpcc_settles_just_over_its_target_with_no_queue(flows):
    """At U = 0.95 + n I / rate. Its frames carry 42 bytes of telemetry."""
    rows = [f"h{n},h7,inf,0" for n in range(flows)]
    result = first(roce(rows, tcp="hpcc", duration="3ms", warmup="1ms"))
    wire_rate = result["goodput_bps"] * 1058 / 958
    assert wire_rate == pytest.approx(100e9 * (0.95 + flows * 0.0004), rel=0.02)
    assert result["queue_busiest_mean"] < 2


def test_hpcc_hears_of_its_hops_from_a_program_that_reads_its_queues():
    result = first(roce(TWO_TO_ONE, tcp="hpcc:recovery=ooo", schedulers="drill", duration="1ms"))
    assert result["queue_busiest_mean"] < 5


def test_timely_ignores_a_round_trip_below_low_and_cuts_above_it(tmp_path):
    _, trace = traced(tmp_path, "flows=0", TWO_TO_ONE, tcp="timely", duration="500us")
    acks = [row for row in trace["senders"] if row["event"] == "ack"]
    cuts = [b for a, b in itertools.pairwise(acks) if b["rate_bps"] < a["rate_bps"]]
    assert cuts
    assert min(row["rtt_s"] for row in cuts) >= 50e-6


def one_slow_spine(tcp):
    """Sprayed over a quick path and a slower one, on which it just fits."""
    run = roce(["h0,h4,400000,0"], tcp=tcp, schedulers="scatter", fail="l0-s0@0s:30%")
    return first(run)


def test_reordering_costs_go_back_n_most_and_out_of_order_placement_nothing():
    gbn, irn, ooo = (one_slow_spine(f"dcqcn:recovery={name}") for name in ("gbn", "irn", "ooo"))
    assert gbn["retransmissions"] > irn["retransmissions"] > ooo["retransmissions"] == 0
    assert gbn["fct_mean_s"] > irn["fct_mean_s"] > 2 * ooo["fct_mean_s"]
    assert ooo["reordered"] > 100
    # Half of its bytes cross the slow link.
    assert ooo["fct_mean_s"] == pytest.approx(8 * 200 * 1058 / 30e9 + 8e-6, rel=0.03)


def test_a_nack_for_an_early_packet_cuts_the_rate():
    cutting, plain = (one_slow_spine(f"dcqcn:recovery=irn,nack_cuts={on}") for on in (1, 0))
    assert cutting["marks"] == 0
    assert cutting["fct_mean_s"] > 1.5 * plain["fct_mean_s"]


def test_irn_keeps_one_bandwidth_delay_product_in_flight():
    """With a quarter of the rate, three quarters of it wait at the slow link."""
    slow = ["l0-s0@0s:25%", "l0-s1@0s:25%"]
    result = first(roce(["h0,h4,2000000,0"], tcp="dcqcn:recovery=irn", fail=slow))
    assert result["queue_peak"] == pytest.approx(0.75 * 104, abs=4)


@each_recovery
@pytest.mark.parametrize("tcp", ["dcqcn", "hpcc", "timely"])
def test_every_byte_arrives_through_losses_and_an_outage(tcp, recovery):
    fail = ["l0-s0@0s:loss=1%", "l1-s1@20us", "l1-s1@60us:up"]
    settings = {"traffic": "stride:bytes=150KB", "fail": fail, "duration": "1s"}
    run = roce(tcp=f"{tcp}:recovery={recovery}", **settings)
    assert set(column(run.flows, "delivered_bytes")) == {150_000}
    assert all(column(run.flows, "finished"))
    assert first(run)["retransmissions"] >= first(run)["lost_on_dead_links"] / 2 > 0


@pytest.mark.parametrize(("recovery", "timeout"), [("gbn", 4e-3), ("irn", 100e-6), ("ooo", 4e-3)])
def test_only_a_timeout_finds_a_lost_last_packet(recovery, timeout):
    fail = ["h4-l1@0s:loss=100%", "h4-l1@50us:loss=0%"]
    run = roce(["h0,h4,1000,0"], tcp=f"dcqcn:recovery={recovery}", fail=fail, duration="10ms")
    assert first(run)["fct_mean_s"] == pytest.approx(timeout + 8.36e-6, abs=0.02e-6)


def test_every_scheme_fills_a_fabric_that_has_room():
    schemes = [*SCHEDULERS, *WITH_OWN_P4, *HOST_BALANCERS]
    run = roce(["h0,h4,inf,0"], tcp="dcqcn:recovery=ooo", schedulers=schemes, duration="400us")
    for name, result in results(run).items():
        assert result["goodput_bps"] > 0.98 * 100e9 * PAYLOAD_SHARE, name


@pytest.mark.parametrize(("flowlet", "burst"), [("segment", 1), ("8KB", 8)])
def test_localflow_deals_out_a_flow_by_its_psn(tmp_path, flowlet, burst):
    settings = {"schedulers": f"localflow:split=sequence,flowlet={flowlet}", "duration": "300us"}
    _, trace = traced(tmp_path, "flows=0,start=250us", ["h0,h4,inf,0"], **settings)
    ports = [row["port"] for row in trace["packets"] if (row["src"], row["kind"]) == ("l0", "data")]
    bursts = [len(list(same)) for _, same in itertools.groupby(ports)][1:-1]
    assert sum(bursts) / len(bursts) == pytest.approx(burst, rel=0.01)


@pytest.mark.parametrize("tcp", ["dcqcn", "hpcc:recovery=irn", "dctcp"])
def test_shortcuts_change_no_result_in_a_shared_buffer(monkeypatch, tcp):
    scenario = {
        "traffic": "permutation+poisson:sizes=alistorage,load=0.2+random:protocol=udp,rate=5%",
        **{"tcp": tcp, "buffer": "400KB", "duration": "600us", "drain": "100us"},
        **{"fail": ["s0@200us", "s0@300us:up"], "schedulers": ["ecmp", "scatter", "localflow"]},
    }
    quick = roce(**scenario)
    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    plain = roce(**scenario)
    assert quick.flows.equals(plain.flows)
    assert quick.links.equals(plain.links)


def test_a_users_congestion_control_runs_on_roce_with_a_timer_and_telemetry(tmp_path):
    (file := tmp_path / "third.c").write_text("""
        struct state { int hops; };
        static void start(struct state *state, struct flow *flow) {
            flow->window = INFINITY, flow->rate = flow->link_rate, flow->timer = flow->now + 50e-6;
        }
        static void acknowledged(struct state *state, struct flow *flow, const struct ack *ack) {
            state->hops = ack->hop_count;
        }
        static void congested(struct state *state, struct flow *flow, const struct congestion *c) {}
        static void expired(struct state *state, struct flow *flow) { flow->rate /= state->hops; }
    """)
    run = roce(["h0,h4,inf,0"], tcp=f"{file}:recovery=gbn,telemetry=true", duration="400us")
    assert first(run)["goodput_bps"] == pytest.approx(100e9 / 3 * 958 / 1058, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"tcp": "roce"}, "use dcqcn, hpcc, timely"),
        ({"tcp": "dcqcn:recovery=sack"}, "recovery"),
        ({"tcp": "dcqcn:kmin=500KB"}, "kmin=500 KB is over kmax=400 KB"),
        ({"tcp": "timely:low=1ms"}, "low is over high"),
        ({"queue": 100}, "use --buffer for --queue"),
        ({"buffer": "100KB"}, "PFC needs 184 KB of l0's buffer"),
        ({"buffer": "1KB", "tcp": "dctcp"}, "must hold two frames"),
        ({"engine": "lab", "topo": LEAF_SPINE}, "no RoCE"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, said):
    with pytest.raises(BadInputError, match=said):
        roce(**settings)
