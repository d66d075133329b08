"""No result depends on threads, shards or worker processes."""

import os
import random
import signal
import subprocess
import time

import numpy as np
import pytest

from flowloom.engines.lab.cpu import descendants
from flowloom.engines.packet import shards
from flowloom.engines.packet.engine import PacketEngine
from flowloom.study import turns
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from flowloom.testing.uneven import uneven_fabric
from flowloom.topo.generators import load_fabric
from support.cli import FLOWLOOM
from support.fuzzing import SCALE

LARGE = {"engine": "packet", "topo": "fattree:k=8", "optimum": "off"}


def tables(folder, threads, **scenario):
    run_scenario(load_scenario(None, scenario), folder, report=False, threads=threads)
    run = open_run(folder)
    return run.flows, run.links, [result["switch_drops"] for result in run.summary["results"]]


def agree_on_threads(folder, monkeypatch, scenario):
    """Returns whether the hosts were divided, once every run has matched the plain one."""
    divisions, divide = [], shards.shards_of_nodes
    monkeypatch.setattr(
        shards, "shards_of_nodes", lambda *given: divisions.append(given[1:]) or divide(*given)
    )
    quick = [tables(folder / str(threads), threads, **scenario) for threads in (1, 2, 4)]
    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    in_order_of_time = tables(folder / "plain", 2, **scenario)
    assert quick == [in_order_of_time] * 3
    assert [count > 1 for count, _ in divisions] == [True, True]
    return divisions[0][1]


@pytest.mark.parametrize(
    "scenario",
    [
        {"schedulers": "scatter", "duration": 0.004, "delay": "5us"},
        {
            **{"schedulers": "localflow:interval=1ms", "duration": 0.004, "delay": "5us"},
            **{"latency": 1e-5, "tcp": "dctcp"},
        },
        {"schedulers": "hula", "duration": 0.002, "delay": "5us"},
        {"schedulers": "reps+letflow", "duration": 5e-5, "tcp": "nscc"},
        {"schedulers": "spray", "duration": 4e-5, "tcp": "dcqcn", "buffer": "400KB"},
        {"schedulers": "ecmp", "duration": 4e-5, "tcp": "hpcc", "buffer": "400KB"},
    ],
    ids=lambda scenario: scenario["schedulers"],
)
def test_shards_change_no_result_through_failures(tmp_path, monkeypatch, scenario):
    late = 0.8 * scenario["duration"]
    fail = [f"a0-c0@{late}", f"e1-a1@{late / 2}:loss=1%"]
    assert agree_on_threads(tmp_path, monkeypatch, {**LARGE, **scenario, "fail": fail})


@pytest.mark.parametrize(
    ("scenario", "divides_hosts"),
    [
        ({"traffic": "permutation:bytes=200KB", "tcp": "nscc"}, True),
        ({"traffic": "permutation:bytes=200KB", "tcp": "nscc", "fail": ["h0-e0"]}, True),
        ({"traffic": "poisson:load=0.3", "duration": 1e-4, "drain": 1e-4, "rate": "25Gbps"}, True),
        ({"traffic": "permutation:bytes=50KB", "tcp": "htsim", "rate": "25Gbps"}, False),
        ({"traffic": "allreduce:bytes=256KB", "tcp": "nscc"}, False),
    ],
    ids=["last flow", "a host cut off", "drain", "direct ACKs", "a job"],
)
def test_no_shard_runs_past_the_end(tmp_path, monkeypatch, scenario, divides_hosts):
    scenario = {**LARGE, "schedulers": "scatter", "delay": "1us", **scenario}
    assert agree_on_threads(tmp_path, monkeypatch, scenario) == divides_hosts


@pytest.mark.filterwarnings("ignore::flowloom.base.notes.Assumption")
@pytest.mark.parametrize("seed", range(10 * SCALE))
def test_shards_change_no_result_on_an_uneven_fabric(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    topo = uneven_fabric(seed).write(tmp_path)["topo"]
    scenario = {
        **{"engine": "packet", "topo": topo, "optimum": "off", "seed": seed},
        **{"rate": "100Gbps", "delay": "3us", "duration": 1e-4, "drain": 1e-4},
        "traffic": rng.choice(["permutation:bytes=100KB", "poisson:load=0.4", "incast:bytes=50KB"]),
        "schedulers": rng.choice(["scatter", "localflow", "dahu", "drill", "conga", "reps"]),
        "tcp": rng.choice(["reno", "dctcp", "nscc", "dcqcn"]),
    }
    monkeypatch.setattr(shards, "most_shards", lambda wiring: 4)
    agree_on_threads(tmp_path, monkeypatch, scenario)


@pytest.mark.parametrize("count", [2, 4, 8, 16])
def test_a_fat_tree_is_cut_only_at_its_core(count):
    fabric = load_fabric("fattree:k=16")
    wiring = fabric.wiring
    owners = shards.shards_of_nodes(wiring, count, divides_hosts=True)
    assert np.bincount(owners).tolist() == [(1024 + 320) // count] * count
    # Each of 64 cores has a link to each of 16 pods, and shares its shard with 16 / count of them.
    cut = owners[wiring.sources] != owners[wiring.targets]
    assert cut.sum() == 2 * 64 * (16 - 16 // count)


def test_workers_take_turns_and_change_no_result(tmp_path, monkeypatch):
    scenario = {"engine": "packet", "rate": "100Mbps", "duration": 0.1, "seeds": 3}
    alone = tables(tmp_path / "alone", 1, **scenario)
    here, play = [], turns._play

    def slowly(*arguments):
        here.append(time.sleep(0 if here else 5))
        return play(*arguments)

    monkeypatch.setattr(turns, "_SECONDS_ALONE", 0)
    monkeypatch.setattr(turns, "_play", slowly)
    assert tables(tmp_path / "together", 2, **scenario) == alone
    assert len(here) < 6


@pytest.mark.parametrize("victim", ["worker", "run"])
def test_a_death_is_told_in_a_line_and_leaves_no_process(tmp_path, victim):
    words = "run --engine packet --duration 1.5s --seeds 50 --threads 2 --optimum off -s ecmp"
    with subprocess.Popen(
        [FLOWLOOM, *words.split()], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as run:
        while "Seed 6" not in run.stderr.readline():
            assert run.poll() is None
        (worker,) = descendants(run.pid)
        os.kill(worker, signal.SIGKILL) if victim == "worker" else run.send_signal(signal.SIGINT)
        said = run.communicate(timeout=60)[1]
    assert "Traceback" not in said
    assert not os.path.exists(f"/proc/{worker}")
    assert ("--threads 1" in said) == (victim == "worker")
    assert open_run(next((tmp_path / "runs").iterdir())).summary["seeds"] >= 5
