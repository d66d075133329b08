"""Congestion control from a user's C file."""

import shutil

import pytest

from flowloom.base.errors import BadInputError
from flowloom.engines.packet.core import C_DIRECTORY
from flowloom.study import api
from support.manual import ROOT
from support.simulate import PAYLOAD_SHARE, column, first, simulate

pytestmark = pytest.mark.usefixtures("c_in_this_process")

SWIFT = ROOT / "examples" / "swift.c"
RECOVERIES = ["sack", "newreno", "ultra_ethernet"]
STAR = {"topo": "leafspine:leaves=1,spines=1,hosts=9", "optimum": "off", "mtu": 1500}
STAR |= {"rate": "10Gbps", "delay": "25us"}
FIXED = """#include "congestion.h"
#ifndef WINDOW
#define WINDOW 10.0
#endif
#ifndef RATE
#define RATE 0.0
#endif
struct state { int unused; };
static void start(struct state *state, struct flow *flow) {
    flow->window = WINDOW, flow->rate = RATE;
}
static void acknowledged(struct state *state, struct flow *flow, const struct ack *ack) {}
static void congested(struct state *state, struct flow *flow, const struct congestion *news) {}
"""


@pytest.fixture
def fixed(tmp_path):
    (path := tmp_path / "fixed.c").write_text(FIXED)
    return path


@pytest.mark.parametrize("recovery", RECOVERIES)
def test_a_window_or_a_rate_sets_the_pace(fixed, recovery):
    def goodput(options):
        tcp = f"{fixed}:recovery={recovery},{options}"
        run = simulate("packet", ["h0,h1,inf,0"], tcp=tcp, duration="40ms", **STAR)
        return first(run)["goodput_bps"]

    # An ACK can wait for the rest of a window of four.
    round_trip = 100e-6 + 2 * 1.21e-6
    assert goodput("window=4") == pytest.approx(4 * 1448 * 8 / round_trip, rel=0.05)
    assert goodput("window=500,rate=2e9") == pytest.approx(2e9 * PAYLOAD_SHARE, rel=0.01)


@pytest.mark.parametrize(
    ("name", "recovery"), [("cubic", "sack"), ("dctcp", "sack"), ("nscc", "ultra_ethernet")]
)
def test_a_copy_of_one_of_ours_runs_as_ours_does(tmp_path, name, recovery):
    copy = shutil.copy(C_DIRECTORY / "congestion" / f"{name}.c", tmp_path / "copy.c")
    ours = name if name == "nscc" else f"{name}:ecn=true"
    one, other = (
        simulate("packet", traffic="incast:bytes=1MB", tcp=tcp, **STAR).flows
        for tcp in (ours, f"{copy}:recovery={recovery}")
    )
    assert column(one, "fct_s") == column(other, "fct_s")


@pytest.mark.parametrize("recovery", RECOVERIES)
def test_swift_fills_a_link_fairly_and_holds_its_queue_to_the_target(recovery):
    """The target is 1.25 to 1.75 round trips, and a round trip is 85 packets."""
    rows, tcp = [f"h{n},h0,inf,0" for n in range(1, 9)], f"{SWIFT}:recovery={recovery}"
    result = first(simulate("packet", rows, tcp=tcp, queue=1000, duration="100ms", **STAR))
    assert result["goodput_bps"] > 0.97 * 10e9 * PAYLOAD_SHARE
    assert result["fairness"] > 0.95
    assert 0.2 * 85 < result["queue_busiest_mean"] < 0.75 * 85
    assert len(SWIFT.read_text().splitlines()) < 80


@pytest.mark.parametrize("recovery", RECOVERIES)
def test_swift_comes_back_from_the_losses_of_an_incast(recovery):
    incast = {"topo": "leafspine", "rate": "100Gbps", "traffic": "incast:bytes=2MB"}
    result = first(simulate("packet", tcp=f"{SWIFT}:recovery={recovery}", **incast))
    assert result["queue_drops"] > 0
    assert result["last_finish_s"] < 1.25 * 15 * 2e6 * 8 / (100e9 * PAYLOAD_SHARE)


def test_the_file_is_kept_with_its_run(tmp_path, fixed):
    scenario = {"engine": "packet", "traffic": "incast", "schedulers": "ecmp", **STAR}
    run = api.run(out=tmp_path / "run", tcp=f"{fixed}:window=2", **scenario)
    fixed.unlink()
    assert api.run(run.path / "scenario.toml", out=tmp_path / "again").flows == run.flows


@pytest.mark.parametrize(
    ("engine", "old", "new", "options", "cause"),
    [
        ("packet", "= WINDOW", "= NAN", "", r"fixed\.c.*window"),
        ("packet", "= RATE", "= -1", "", r"fixed\.c.*rate"),
        ("packet", "void congested", "void cut", "", "congested"),
        ("packet", "RATE", "ACKS", "", "acks is an option of the transport"),
        ("packet", "", "", ":widnow=3", "window"),
        ("packet", "", "", ":recovery=guess", "ultra_ethernet"),
        ("flow", "", "", "", "packet"),
        ("lab", "", "", "", "C file"),
    ],
)
def test_what_cannot_run_is_refused(fixed, engine, old, new, options, cause):
    fixed.write_text(FIXED.replace(old, new))
    with pytest.raises(BadInputError, match=cause):
        simulate(engine, ["h0,h1,1MB,0"], tcp=f"{fixed}{options}")
