"""A scheduler with a program of its own, in whole runs: the same on every engine that runs P4."""

import json
import shutil
from pathlib import Path

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control import Entry, Needs, Plan, Probe
from flowloom.control.entries.limits import limits_for
from flowloom.control.entries.own import check_needs_fit, own_entries, probe_frame
from flowloom.p4src.build import current_program
from flowloom.study import api
from flowloom.testing.plugin import SWITCH_KINDS
from support.cli import flowloom, json_of, one_line
from support.manual import ROOT
from support.simulate import first, simulate
from support.tools import skip_without_thrift

SOURCE = Path(__file__).parents[1] / "programs" / "every_slot.p4"
LIMITS = limits_for(current_program(SOURCE))
# It tells the test what it has measured, through a file for each switch.
WATCHER = """
import json, pathlib
from flowloom.control import *

class Watcher(LocalScheduler):
    program = {source!r}

    def setup(self):
        self.heard = set()

    def needs(self):
        counters = ["seen", "found_depths", "left_depths", "waits"]
        return Needs(interval=0.25, counters=counters, digests=["hello_digest_t"])

    def step(self, measured):
        self.heard |= {{(s["sender"], s["port"]) for s in measured.digests["hello_digest_t"]}}
        read = measured.counters.items()
        counts = {{name: {{i: c.packets for i, c in own.items()}} for name, own in read}}
        facts = {{"time": measured.time, "heard": sorted(self.heard), **counts}}
        pathlib.Path({folder!r}, self.switch).write_text(json.dumps(facts))
        return Plan(
            tables={{"mirror": [Entry("copy", {{"session": 5}})]}} if {clones} else {{}},
            clones={{5: [2]}},
            multicast={{1: list(self.fabric.fabric_ports(self.switch))}},
            probes=[Probe({{"sender": self.fabric.switch_index[self.switch]}}, 0.1)],
        )
"""
ENGINES = [
    pytest.param({"engine": "packet"}, id="packet"),
    *(
        pytest.param({"engine": "lab", "switch": name}, id=name, marks=getattr(kind, "marks", ()))
        for kind, name in zip(SWITCH_KINDS, ("embedded", "bmv2"), strict=True)
    ),
]
LINE = {"topo": "leafspine:leaves=2,spines=1,hosts=2", "rate": "1211200bps"}  # 10 ms a frame


def watched(folder, rows, engine, clones=False, **scenario):
    (folder / "watcher.py").write_text(
        WATCHER.format(source=str(SOURCE), folder=str(folder), clones=clones)
    )
    settings = {**LINE, "schedulers": str(folder / "watcher.py"), **scenario, **engine}
    run = simulate(settings.pop("engine"), rows, **settings)
    return run, {name: json.loads((folder / name).read_text()) for name in ("l0", "s0", "l1")}


def commonest(cells):
    return int(max(cells, key=cells.get))


@pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_full_queue_shows_its_depth_and_wait_and_probes_reach_the_neighbours(tmp_path, engine):
    """Two senders at the full rate fill the uplink's 5 places. A packet gets in as one leaves, so
    it finds 4, leaves 4 behind, and waits for at most 5 frames of 10 ms."""
    skip_without_thrift(engine.get("switch"))
    rows = [f"h{n},h{n + 2},inf,0,udp,1211200bps" for n in (0, 1)]
    run, seen = watched(tmp_path, rows, engine, queue=5, duration=3)
    assert commonest(seen["l0"]["found_depths"]) == commonest(seen["l0"]["left_depths"]) == 4
    waits = {int(ms): count for ms, count in seen["l0"]["waits"].items()}
    assert 38 < sum(ms * count for ms, count in waits.items()) / sum(waits.values()) < 51
    assert commonest(seen["l1"]["found_depths"]) == 0
    assert first(run)["goodput_bps"] == pytest.approx(1211200 * 1472 / 1522, rel=0.04)
    # The switches are l0, l1 and s0, in that order.
    assert (seen["s0"]["heard"], seen["l1"]["heard"]) == ([[0, 1], [1, 2]], [[2, 3]])
    assert seen["l1"]["seen"]["1"] == pytest.approx(seen["l1"]["time"] / 0.1, abs=5)


def test_the_packet_engine_clones_and_marks_behind_a_header(tmp_path):
    _, seen = watched(tmp_path, ["h0,h2,inf,0,udp,100kbps"], {"engine": "packet"}, True, duration=2)
    assert seen["l0"]["seen"]["2"] == seen["l0"]["seen"]["0"] > 10
    rows, dctcp = ["h0,h2,inf,0", "h1,h3,inf,0"], {"tcp": "dctcp:k=5", "queue": 100, "duration": 20}
    for run in (
        watched(tmp_path, rows, {"engine": "packet"}, **dctcp)[0],
        simulate("packet", rows, schedulers="conga", **LINE, **dctcp),
    ):
        assert first(run)["queue_drops"] == 0
        assert 2 < first(run)["queue_busiest_mean"] < 8


@pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
@pytest.mark.parametrize("engine", ENGINES)
def test_frames_that_no_host_can_take_are_counted_and_explained(tmp_path, engine):
    """With its table of host ports under another name, the header is never taken off."""
    skip_without_thrift(engine.get("switch"))
    built = current_program(SOURCE)
    for source, suffix in ((built.json_path, "json"), (built.p4info_path, "p4info.txtpb")):
        (tmp_path / f"leaky.{suffix}").write_text(
            source.read_text().replace("host_ports", "unfilled")
        )
    (tmp_path / "flows.csv").write_text(
        "src,dst,bytes,start,protocol,rate\nh0,h2,14720,0,udp,500kbps\nh1,h3,100,0,udp,500kbps\n"
    )
    flags = " ".join(f"--{key} {value}" for key, value in {**LINE, **engine}.items())
    done = flowloom(
        f"run {flags} --traffic flows.csv -s ecmp:p4=leaky.json --duration 1s --out run",
        cwd=tmp_path,
    )
    assert "10 frames were too long for their host's link" in done.stdout, done.stderr
    assert "1 frames reached a host that could not read them" in done.stdout
    assert "nothing arrived" in done.stdout


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        (Plan(tables={"choises": []}), "did you mean choices"),
        (Plan(tables={"routes": []}), "table that a plan can write"),
        (Plan(tables={"choices": [Entry("copy")]}), "action 'copy'"),
        (Plan(tables={"choices": [Entry("take")]}), "port must be a whole number of 8 bits"),
        (Plan(tables={"choices": [Entry("take", {"port": 256})]}), "not 256"),
        (Plan(tables={"choices": [Entry("take", {"port": 1.5})]}), "not 1.5"),
        (Plan(tables={"choices": [Entry("draw", {"port": 1})]}), "parameter 'port'"),
        (Plan(tables={"choices": [Entry("draw", match={"dst": 1})]}), "takes a pair"),
        (Plan(tables={"choices": [Entry("draw", match={"dst": (3, 1)})]}), "outside its mask"),
        (Plan(tables={"choices": [Entry("draw", match={"dts": (1, 1)})]}), "match field 'dts'"),
        (Plan(tables={"choices": [Entry("draw", match={})] * 2}), "same match"),
        (Plan(tables={"choices": [Entry("draw", {}, {"protocol": n}) for n in range(5)]}), "size"),
        (Plan(multicast={0: [1]}), "at least 1"),
        (Plan(clones={1: [300]}), "impossible port"),
        (Plan(weights={"e0": {1: 1}}), "weights, which only"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_program_cannot_do_is_named(plan, cause):
    with pytest.raises(ValueError, match=cause):
        own_entries(plan, LIMITS)


def test_so_are_needs_and_probes_that_it_cannot_meet():
    with pytest.raises(ValueError, match="did you mean seen"):
        check_needs_fit(Needs(interval=1, counters=["sene"]), LIMITS)
    with pytest.raises(ValueError, match="did you mean sender"):
        probe_frame(Probe({"sendr": 1}, 1), LIMITS)
    with pytest.raises(ValueError, match="no PROBE_HEADER"):
        probe_frame(Probe({}, 1), limits_for(current_program()))
    for name in ("scatter", "localflow", "dahu"):
        with pytest.raises(BadInputError, match="cannot run with this P4 program"):
            simulate("packet", schedulers=f"{name}:p4={SOURCE}", duration=0.01)


def test_an_engine_that_cannot_run_a_scheme_refuses_it_by_name(tmp_path):
    assert "drill has a P4 program" in one_line(
        flowloom("run --engine flow -s drill", cwd=tmp_path), 2
    )
    refusal = flowloom("run --engine lab --switch embedded --rate unshaped -s drill", cwd=tmp_path)
    assert "drill reads enq_qdepth, deq_qdepth" in one_line(refusal, 2)


def test_the_example_is_short_beats_ecmp_on_uneven_links_and_is_stored_whole(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "greedy", tmp_path / "greedy")
    assert sum(len(file.read_text().splitlines()) for file in folder.glob("greedy.*")) < 100
    words = "run --engine packet --topo leafspine:leaves=2 --rate 100Mbps --fail l0-s0@0s:10%"
    words += " --traffic poisson:src=l0,dst=l1,load=0.15,sizes=exponential --duration 2s"
    ecmp, greedy = json_of(f"{words} -s ecmp -s greedy/greedy.py --out run", cwd=tmp_path)[
        "results"
    ]
    assert greedy["slowdown_mean"] < ecmp["slowdown_mean"] / 2
    shutil.rmtree(folder)
    again = api.run(tmp_path / "run" / "scenario.toml", out=tmp_path / "again")
    assert again.summary["results"][1]["slowdown_mean"] == greedy["slowdown_mean"]


def test_an_edited_program_without_p4c_says_where_to_get_it(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "greedy", tmp_path / "greedy")
    (folder / "greedy.p4").write_text((folder / "greedy.p4").read_text() + "const bit<1> A = 0;")
    done = flowloom(
        "run --engine packet -s greedy/greedy.py",
        cwd=tmp_path,
        env={"PATH": "/nowhere", "HOME": str(tmp_path)},
    )
    assert "p4lang/p4c" in one_line(done, 1)
