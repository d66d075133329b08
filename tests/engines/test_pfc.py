"""Shared buffers, dynamic thresholds and PFC."""

import random
import re

import pytest

from flowloom.base.errors import BadInputError
from flowloom.testing.uneven import uneven_fabric
from support.roce import PAYLOAD_SHARE, ring, roce
from support.simulate import column, first

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
UNMARKED = "dcqcn:kmin=1GB,kmax=1GB"
ONE_SWITCH = "leafspine:leaves=2,spines=1,hosts=23"
# So that one build of it serves every fabric.
FIXED = "dcqcn:alpha_period=1us,cut_period=4us,rise_period=300us"


def least_buffer(rows, **settings):
    with pytest.raises(BadInputError, match="for headroom") as refusal:
        roce(rows, buffer=19_000, **settings)
    return 1000 * int(re.search(r"--buffer (\d+)KB", str(refusal.value))[1])


@pytest.mark.parametrize("seed", range(30))
def test_a_lossless_run_drops_nothing(tmp_path, seed):
    """Incasts on a random uneven fabric, with anything from the least buffer that PFC accepts."""
    rng, fabric = random.Random(seed), uneven_fabric(seed)
    topo = tmp_path / "fabric.toml"
    fabric.write(tmp_path)
    delays = (0, 0.1, 1, 1, 5)
    topo.write_text(
        re.sub('Gbps"', lambda _: f'Gbps", delay="{rng.choice(delays)}us"', topo.read_text())
    )
    hosts, rows = [cable.a for cable in fabric.access], []
    for dst in rng.sample(hosts, rng.randint(1, 3)):
        start, size = rng.uniform(0, 20e-6), rng.choice((200_000, 400_000))
        rows += [f"{src},{dst},{size},{start}" for src in hosts if src != dst]
    rows += [f"{a},{b},{rng.randint(1, 2000)},{rng.uniform(0, 1e-4)}" for a, b in fabric.flows * 5]
    share, marks = rng.choice((1 / 64, 1 / 16, 1)), rng.choice(("", ",kmin=1GB,kmax=1GB"))
    settings = {
        **{"topo": str(topo), "rate": rng.choice(("25Gbps", "100Gbps", "800Gbps"))},
        "tcp": f"{FIXED},pfc_share={share},recovery={rng.choice(('gbn', 'ooo'))}{marks}",
        **{"mtu": rng.choice((1044, 4140, 9000)), "duration": "5ms"},
        "schedulers": rng.choice(("ecmp", "scatter", "conga", "drill", "conweave")),
    }
    buffer = least_buffer(rows, **settings) + rng.choice((0, 0, 20_000, 200_000))
    result = first(roce(rows, buffer=buffer, **settings))
    assert result["pauses"] > 0 or share == 1
    assert (result["queue_drops"], result["switch_drops"]) == (0, {})


def test_one_busy_input_is_paused_at_a_seventeenth_of_the_pool():
    """Of 9 MiB, less what 24 ports keep, that is near 505 KB. Headroom then takes 27 KB more."""
    settings = {"topo": ONE_SWITCH, "tcp": UNMARKED, "fail": "h1-l0@0s:1%", "duration": "300us"}
    result = first(roce(["h0,h1,inf,0"], **settings))
    assert 1058 * result["queue_peak"] == pytest.approx(505e3 + 27e3, rel=0.03)


def test_pauses_hold_each_sender_to_its_share_and_keep_the_link_full():
    rows = [f"h{n},h3,inf,0" for n in range(3)]
    run = roce(rows, tcp=UNMARKED, duration="2ms", warmup="1ms")
    assert first(run)["goodput_bps"] == pytest.approx(100e9 * PAYLOAD_SHARE, rel=0.002)
    paused = {link["src"]: link["paused_s"] for link in run.links.to_pylist() if link["pauses"]}
    assert paused == pytest.approx(dict.fromkeys(("h0", "h1", "h2"), 2 / 3 * 1e-3), rel=0.03)
    assert first(run)["paused_s"] == pytest.approx(sum(paused.values()))


def test_a_pause_spreads_to_a_flow_that_shares_only_a_link():
    rows = ["h0,h4,inf,0", "h1,h5,inf,0"]
    settings = {"topo": "leafspine:leaves=2,spines=1,hosts=4,speedup=2", "fail": "h4-l1@0s:10%"}
    settings |= {"duration": "4ms", "warmup": "3ms"}
    lossless, lossy = (
        column(roce(rows, tcp=f"{UNMARKED},pfc={pfc}", **settings).flows, "goodput_bps")[1]
        for pfc in ("true", "false")
    )
    assert lossless < 20e9 < 90e9 < lossy


@pytest.mark.parametrize("queues", [1, 3])
@pytest.mark.parametrize("tcp", ["dcqcn:pfc=false", "dctcp"])
def test_without_pfc_full_queues_leave_one_queues_worth_free(tcp, queues):
    """Choudhury and Hahne's dynamic threshold: each of n gets 1 / (n + 1) of the buffer."""
    rows = [f"h{2 * n + m + 3},h{n},inf,0,udp,90Gbps" for n in range(queues) for m in (0, 1)]
    settings = {"topo": ONE_SWITCH, "buffer": "1MB", "mtu": 986, "duration": "1ms"}
    result = first(roce(rows, tcp=tcp, warmup="800us", **settings))
    assert result["queue_busiest_mean"] == pytest.approx(1000 / (queues + 1), rel=0.02)
    assert result["pauses"] == 0 < result["queue_drops"]


def test_a_deadlock_is_reported_with_its_cycle_and_the_run_ends(tmp_path):
    """Hedera would otherwise step a hundred million times."""
    result = first(roce(duration="100000s", schedulers="hedera", **ring(tmp_path)))
    assert result["deadlock"]["cycle"] == ["s0", "s1", "s2", "s3", "s4"]
    assert 0 < result["deadlock"]["time_s"] < 1e-3
    assert (result["flows_finished"], result["queue_drops"]) == (0, 0)


def test_long_pauses_without_a_cycle_are_no_deadlock(tmp_path):
    settings = ring(tmp_path)
    result = first(roce(**settings | {"rows": settings["rows"][1:], "fail": "h0-s0@0s:5%"}))
    assert result["paused_s"] > 10e-3
    assert (result["deadlock"], result["flows_unfinished"]) == (None, 0)


def test_a_link_that_fails_ends_a_deadlock(tmp_path):
    result = first(roce(fail="s0-s1@30ms", duration="100ms", **ring(tmp_path)))
    assert result["deadlock"]["time_s"] < 1e-3
    assert result["flows_finished"] == 5


def test_dahus_detours_deadlock_where_shortest_paths_do_not():
    settings = {"topo": "hyperx:l=2,s=3,t=4", "traffic": "clique:size=3,count=2", "buffer": "1MB"}
    run = roce(schedulers=["ecmp", "dahu:cautious=false"], duration="2ms", **settings)
    ecmp, dahu = (result["deadlock"] for result in run.summary["results"])
    paused = {(link["src"], link["dst"]) for link in run.links.to_pylist() if link["pauses"]}
    assert ecmp is None
    assert set(zip(dahu["cycle"], dahu["cycle"][1:] + dahu["cycle"][:1], strict=True)) <= paused


def test_a_header_that_the_switch_adds_does_not_overflow_its_headroom():
    """Nothing leaves, so all of a long link's round trip arrives, and each frame grows."""
    stopped = [f"l0-s{n}@0s:0.001%" for n in (0, 1)]
    settings = {"delay": "100us", "fail": stopped, "duration": "1ms", "schedulers": "conweave"}
    buffer = least_buffer(["h0,h4,inf,0"], **settings)
    result = first(roce(["h0,h4,inf,0"], buffer=buffer, warmup=0, **settings))
    assert result["pauses"] > 0 == result["queue_drops"]
