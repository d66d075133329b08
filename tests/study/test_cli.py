import json
import os

import pytest

from flowloom.base.errors import BadInputError
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.storing.run_directory import open_run
from support.cli import flowloom, json_of, one_line


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run --topo fattree:k=5", "k must be even; try k=4 or k=6"),
        ("run --topo fattree:k", "write fattree:key=value"),
        ("run --topo fatree", "did you mean fattree?"),
        ("run --topo fattree:k=16", "the lab holds 400"),
        ("run --topo hyperx:l=9,s=9", "keep it within"),
        ("run --topo leafspine:hosts=128", "over 128 ports"),
        ("run --traffic stride:step=16", "sends each host to itself"),
        ("run --traffic absent.csv", "cannot read absent.csv"),
        ("run --traffic stride:rate=5%", "add protocol=udp"),
        ("run -s localflo", "unknown scheduler 'localflo' (did you mean localflow?)"),
        ("run -s localflow:dleta=1", "did you mean delta?"),
        ("run -s localflow:delta=2", "delta=2: it must be less than or equal to 1"),
        ("run -s wcmp:x=1", "wcmp takes no parameters"),
        ("run -s localflow+dahu", "would steer the same packets"),
        ("run --topo hyperx -s hedera:placement=annealing", "needs core switches"),
        ("run --rate 100", "like 100Mbps"),
        ("run --duration 0s", "greater than 0"),
        ("run --seed x", "valid integer"),
        ("run --switch ovs", "'bmv2' or 'embedded'"),
        ("run --tcp nonesuch", "unknown congestion control 'nonesuch'"),
        ("run --fail a0-c0@30s", "after the run's end"),
        ("run absent.toml", "cannot read absent.toml"),
        ("run --bogus", "--bogus"),
        ("switch -i 1@absent0 --no-p4 -- --cpu-port 255", "no interface 'absent0'"),
        ("nonesuch", "nonesuch"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, words, cause):
    assert cause in one_line(flowloom(words, cwd=tmp_path), status=2)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("words", "cause"), [("run", "sudo apt-get install gcc"), ("doctor", "FAILED cc")]
)
def test_a_missing_tool_is_named_with_its_package(tmp_path, words, cause):
    result = flowloom(words, cwd=tmp_path, env={**os.environ, "PATH": ""})
    assert result.returncode == 1
    assert cause in result.stdout + result.stderr
    assert "Traceback" not in result.stderr


def test_doctor_passes_where_the_tests_can_run():
    assert flowloom("doctor").returncode == 0


def test_doctor_fails_where_all_the_parts_are_there_and_a_run_would_not_work(tmp_path):
    (fake := tmp_path / "simple_switch_grpc").write_text("#!/bin/sh\necho no\nexit 127\n")
    fake.chmod(0o755)
    result = flowloom("doctor", env={**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"})
    (failed,) = (line for line in result.stdout.splitlines() if line.startswith("FAILED"))
    assert (result.returncode, "a small run" in failed, "status 127" in failed) == (1, True, True)


def test_an_existing_directory_is_never_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "never overwrites" in one_line(flowloom(f"run --out {tmp_path}"), status=2)
    assert [file.name for file in tmp_path.iterdir()] == ["notes"]


def test_inspect_counts_the_fabric_and_the_traffic():
    facts = json_of("inspect --topo fattree:k=8 --traffic permutation:bytes=2MB")
    assert facts.items() >= {"hosts": 128, "switches": 80, "links": 384}.items()
    assert facts.items() >= {"flows": 128, "bytes": 256_000_000, "mean_flow_bytes": 2e6}.items()
    assert json_of("inspect --traffic poisson:sizes=pareto,mean=3MB")["mean_flow_bytes"] == 3e6
    assert "16 hosts, 20 switches, 48 links" in flowloom("inspect").stdout


def test_a_scenario_finds_its_files_beside_it_and_flags_override_it(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(
        'traffic = "flows.csv+incast"\nduration = "2min"\nseed = 4\nschedulers = "dahu"'
    )
    scenario = load_scenario(path, {"seed": 9, "topo": None})
    assert scenario.traffic == (str(tmp_path / "flows.csv"), "incast")
    assert (scenario.duration, scenario.seed, scenario.schedulers) == (120, 9, ("dahu",))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sead = 1", "did you mean seed"),
        ("topo = fattree", "line 1"),
        ("format = 4", "has format 4"),
    ],
)
def test_a_bad_scenario_file_is_refused(tmp_path, text, cause):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(BadInputError, match=cause):
        load_scenario(tmp_path / "scenario.toml", {})


def test_a_run_directory_of_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(BadInputError, match="has format 99"):
        open_run(tmp_path)
