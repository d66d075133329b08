"""No result depends on threads, batches or worker processes."""

import os
import signal
import subprocess
import time

import pytest

from flowloom.engines.lab.cpu import descendants
from flowloom.engines.packet.engine import PacketEngine
from flowloom.study import turns
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from flowloom.switch import pipeline
from support.cli import FLOWLOOM

LARGE = {"engine": "packet", "topo": "fattree:k=8", "optimum": "off"}


def tables(folder, threads, **scenario):
    run_scenario(load_scenario(None, scenario), folder, report=False, threads=threads)
    run = open_run(folder)
    return run.flows, run.links, [result["switch_drops"] for result in run.summary["results"]]


@pytest.mark.parametrize(
    "scenario",
    [
        {"schedulers": "scatter", "duration": 0.012, "delay": "2us"},
        {
            "schedulers": "localflow:interval=1ms",
            "duration": 0.012,
            "latency": 1e-5,
            "tcp": "dctcp",
        },
        {"schedulers": "reps+letflow", "duration": 2e-4, "tcp": "nscc"},
        {"schedulers": "spray", "duration": 1e-4, "tcp": "dcqcn", "buffer": "400KB"},
    ],
    ids=lambda scenario: scenario["schedulers"],
)
def test_batches_on_any_number_of_threads_change_no_result(tmp_path, monkeypatch, scenario):
    late = 0.8 * scenario["duration"]
    scenario = {**LARGE, **scenario, "fail": [f"a0-c0@{late}", f"e1-a1@{late / 2}:loss=1%"]}
    builds, interleaver = [], pipeline.interleaver
    monkeypatch.setattr(pipeline, "interleaver", lambda code: builds.append(1) or interleaver(code))
    batched = [tables(tmp_path / str(threads), threads, **scenario) for threads in (1, 2, 3)]
    assert len(builds) == 3

    monkeypatch.setattr(PacketEngine, "takes_shortcuts", False)
    one_by_one = tables(tmp_path / "plain", 1, **scenario)
    assert len(builds) == 3
    assert batched == [one_by_one] * 3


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
