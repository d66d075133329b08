"""Failures that routing does not see, or sees late."""

import pytest

from flowloom.base.errors import BadInputError
from flowloom.testing.plugin import SWITCH_KINDS
from flowloom.topo.failures import link_changes, parse_failure
from flowloom.topo.generators import load_fabric
from support.simulate import ENGINES, column, first, simulate

LINE = {"topo": "leafspine:leaves=2,spines=1,hosts=1", "rate": "4Mbps", "switch": "embedded"}
BOTH_WAYS = ["h0,h1,inf,0,udp,50%", "h1,h0,inf,0,udp,50%"]
SENT = 2 * 2e6 / 8 * 1472 / 1514  # in two seconds


def arriving(engine, fail, **more):
    run = simulate(engine, BOTH_WAYS, fail=fail, duration=2, warmup=0, **LINE | more)
    return [size / SENT for size in column(run.flows, "delivered_bytes")], first(run)


@pytest.mark.parametrize("where", ["packet", *SWITCH_KINDS])
def test_a_link_loses_its_share_one_way_and_routing_hears_nothing(where):
    engine, switch = ("packet", "embedded") if where == "packet" else ("lab", where)
    shares, result = arriving(engine, "l0-s0@0s:loss=30%,oneway", switch=switch)
    # 330 datagrams: a deviation of 2.5 points.
    assert shares == pytest.approx([0.7, 1], abs=0.1)
    assert result["switch_drops"]["lost_in_silence"] == pytest.approx(0.3 * 330, abs=33)
    assert result["control"]["updates"] == 0


@pytest.mark.parametrize("engine", [*ENGINES, "lab"])
def test_a_flapping_link_passes_packets_only_while_it_is_up(engine):
    shares, _ = arriving(engine, ["h0-l0@0s:flap=300ms/100ms", "h0-l0@1.2s:up"])
    assert shares == pytest.approx([(0.3 + 0.8) / 2] * 2, abs=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_link_that_is_slow_one_way_is_whole_the_other(engine):
    assert arriving(engine, "s0-l0@0s:25%,oneway")[0] == pytest.approx([1, 0.5], abs=0.03)


@pytest.mark.parametrize("engine", [*ENGINES, "lab"])
def test_routes_follow_a_failure_after_the_delay(engine):
    """Spraying sends half of the packets to the dead spine until then."""
    two_spines = {"topo": "leafspine:leaves=2,spines=2,hosts=1", "schedulers": "scatter"}
    shares, _ = arriving(engine, "s0@0.4s", reroute=1, **two_spines)
    assert shares == pytest.approx([0.75, 0.75], abs=0.07)


def test_a_switch_that_comes_back_does_not_mend_a_lossy_link():
    fabric = load_fabric(LINE["topo"])
    texts = ["l0-s0@1s:loss=50%", "s0@2s:loss=50%", "s0@3s:up"]
    changes = link_changes([parse_failure(text, fabric) for text in texts], fabric)
    (direction, _) = sorted(changes[0].losses)
    assert [change.losses[direction] for change in changes] == [0.5, 0.75, 0.5]
    assert not any(change.rates for change in changes)


@pytest.mark.parametrize(
    ("engine", "fail", "cause"),
    [
        ("flow", "l0-s0@0s:loss=1%", "cannot lose a share"),
        ("packet", "l0-s0@0s:loss=120%", "a loss is a share"),
        ("packet", "l0-s0@0s:lose=1%", "unknown state 'lose'"),
        ("packet", "l0-s0@0s:silnt", "unknown state 'silnt'"),
        ("packet", "l0-s0@0s:flap=0", "a flap takes some time"),
        ("packet", "l0-s0@0s:flap=1us", "flap over 100,000 times"),
        ("packet", "s0@0s:silent,oneway", "only a link fails one way"),
        ("lab", "l0-s0@0s:flap=1ms", "more often than every 50 ms"),
    ],
)
def test_a_failure_that_cannot_be_made_is_refused(engine, fail, cause):
    with pytest.raises(BadInputError, match=cause):
        arriving(engine, fail)
