"""A run's results are the same with quick builds of its program as without."""

import pytest

from flowloom.base.errors import FlowloomError
from flowloom.engines.packet.engine import PacketEngine
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from flowloom.switch import specialiser

pytestmark = pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
SMALL = {"engine": "packet", "topo": "fattree:k=4", "optimum": "off", "duration": 0.02}
IN_ROUNDS = {"topo": "fattree:k=8", "delay": "2us"}  # see c/switch/rounds.c
FAST = {"duration": 6e-5, "traffic": "stride", "rate": "100Gbps"}


def outcome(folder, scenario):
    run_scenario(load_scenario(None, scenario), folder, report=False, threads=1)
    run = open_run(folder)
    (result,) = run.summary["results"]
    return run.flows, run.links, result["switch_drops"], result["steered_share"]


@pytest.fixture
def builds(monkeypatch):
    """The first comes early, and so lacks what the rest of the run needs."""
    made, build = [], specialiser.build_library

    def note(*arguments):
        made.append(build(*arguments))
        monkeypatch.setattr(specialiser.Specialiser, "packets_before_compiling", 30_000)
        return made[-1]

    monkeypatch.setattr(specialiser, "build_library", note)
    monkeypatch.setattr(specialiser.Specialiser, "packets_before_looking", 1000)
    monkeypatch.setattr(specialiser.Specialiser, "packets_before_compiling", 1000)
    return made


@pytest.mark.parametrize(
    "scenario",
    [
        {"schedulers": "localflow:interval=2ms", "tcp": "dctcp"},
        {"schedulers": "dahu:interval=1ms"},
        {"schedulers": "conga"},
        {"schedulers": "hula", "duration": 0.003, **IN_ROUNDS},
        {"schedulers": "drill", "tcp": "nscc", "queue": 8, **FAST, **IN_ROUNDS},
        {"schedulers": "conweave", "tcp": "dcqcn", **FAST, **IN_ROUNDS},
    ],
    ids=lambda scenario: scenario["schedulers"],
)
def test_tables_that_change_and_links_that_fail(tmp_path, monkeypatch, builds, scenario):
    scenario = SMALL | scenario
    late = 0.6 * scenario["duration"]
    scenario["fail"] = [f"a0-c0@{late}", f"e1-a1@{late / 2}:loss=1%"]
    specialised, count = outcome(tmp_path / "specialised", scenario), len(builds)
    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    assert outcome(tmp_path / "plain", scenario) == specialised
    assert len(builds) == count > 0


def test_a_run_goes_on_if_its_build_fails(tmp_path, monkeypatch, builds):
    def fail(name, sources):
        builds.append(name)
        raise FlowloomError("the disk is full")

    scenario = SMALL | {"schedulers": "scatter"}
    monkeypatch.setattr(specialiser, "build_library", fail)
    despite_it = outcome(tmp_path / "failed", scenario)
    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    assert outcome(tmp_path / "plain", scenario) == despite_it
    assert len(builds) == 1


def test_a_short_run_compiles_no_build(tmp_path, monkeypatch):
    monkeypatch.setattr(specialiser, "is_built", lambda name, sources: False)
    monkeypatch.setattr(specialiser, "build_library", pytest.fail)
    flows = outcome(tmp_path, SMALL | {"schedulers": "scatter", "duration": 0.1})[0]
    assert flows.num_rows == 16
