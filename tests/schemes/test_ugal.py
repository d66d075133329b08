"""UGAL on the dragonfly's worst case: each group sends to the next, over their one global link."""

import pytest

from flowloom.base.errors import BadInputError
from support.simulate import first, results, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
HOSTS, IN_A_GROUP, PAYLOAD = 72, 8, 1472 / 1514


def to_the_next_group(rate, **settings):
    rows = [f"h{n},h{(n + IN_A_GROUP) % HOSTS},inf,0,udp,{rate}" for n in range(HOSTS)]
    settings = {"topo": "dragonfly", "duration": 0.3, "warmup": 0.1, "optimum": "off", **settings}
    return simulate("packet", rows, **settings)


def test_minimal_paths_carry_one_link_a_group_and_ugal_nearly_half_of_the_hosts_rate():
    """A group has eight global links and eight hosts, and a detour takes two of those links."""
    schemes = ["ugal:bias=1000000", "ugal:progressive=false", "ugal"]
    minimal, first_only, ugal = results(to_the_next_group("40Mbps", schedulers=schemes)).values()
    assert minimal["goodput_bps"] == pytest.approx(HOSTS / IN_A_GROUP * 1e8 * PAYLOAD, rel=0.02)
    assert ugal["goodput_bps"] > 0.8 * HOSTS * 40e6 * PAYLOAD
    # Only the two hosts on the global link's own router see that it is full.
    assert first_only["goodput_bps"] < 0.8 * ugal["goodput_bps"]


def test_a_lone_stream_stays_minimal_and_one_finds_a_way_round_its_dead_global_link():
    settings = {"topo": "dragonfly", "schedulers": "ugal", "duration": 0.1, "warmup": 0.05}
    rows = ["h0,h14,inf,0,udp,50Mbps"]  # from g0r0 to g1r3, which a global link joins
    assert first(simulate("packet", rows, **settings))["mean_hops"] == pytest.approx(1, rel=0.01)
    around = first(simulate("packet", rows, fail="g0r0-g1r3@10ms", **settings))
    assert around["goodput_bps"] == pytest.approx(50e6 * PAYLOAD, rel=0.02)


def test_ugal_refuses_hosts_with_several_links():
    with pytest.raises(BadInputError, match="one plane"):
        to_the_next_group("1Mbps", topo="dragonfly:planes=2", schedulers="ugal")
