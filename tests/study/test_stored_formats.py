"""What users stored with an earlier release opens whole, and runs with the values that it had."""

from pathlib import Path

import pytest

from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from support.simulate import simulate

FORMAT_1, FORMAT_2 = (Path(__file__).with_name(f"format_{n}") for n in (1, 2))


def test_a_run_directory_of_format_1_opens_whole():
    run = open_run(FORMAT_1)
    assert run.scenario.traffic == (str(FORMAT_1 / "traffic-1.csv"),)
    assert [result["scheduler"] for result in run.summary["results"]] == ["ecmp", "localflow"]
    assert run.flows["bytes"].to_pylist() == [200_000, 10**9] * 2
    assert run.flows["finished"].to_pylist() == [True, False] * 2
    assert run.links.num_rows == 2 * 2 * 6


def test_a_run_directory_of_format_2_opens_whole():
    run = open_run(FORMAT_2)
    assert run.scenario.traffic == (str(FORMAT_2 / "traffic-1.csv"),)
    assert (run.scenario.seeds, run.scenario.drain, run.scenario.mtu) == (2, 0.5, 1000)
    assert "delta=0.01" in run.scenario.chosen["localflow"]  # 2% of one of two paths
    assert run.flows["bytes"].to_pylist() == [200_000, 10**9] * 4
    assert run.flows["finished"].to_pylist() == [True, False] * 4
    assert {found["seeds"] for found in run.summary["comparisons"]} == {2}


def options_of(spec):
    return dict(option.split("=") for option in spec.partition(":")[2].split(","))


@pytest.mark.parametrize(
    ("spec", "kept"),
    [
        ("localflow", {"delta": "0.05", "flowlet": "2048", "precision": "3", "interval": "0.05"}),
        ("localflow:delta=0", {"delta": "0", "flowlet": "2048"}),
        ("dahu", {"shed": "lowest", "interval": "0.01"}),
        ("hedera", {"interval": "0.5"}),
        ("hedera:detect=poll", {"interval": "5.0"}),
        ("micetrap", {"interval": "0.1"}),
        ("mincost", {"interval": "0.1"}),
    ],
)
def test_a_scenario_of_format_1_runs_with_the_defaults_of_its_release(tmp_path, spec, kept):
    lines = ["format = 1", f'schedulers = ["{spec}"]', 'engine = "flow"', "duration = 0.01"]
    (tmp_path / "old.toml").write_text("\n".join(lines))
    run_scenario(load_scenario(tmp_path / "old.toml", {}), tmp_path / "run", report=False)
    stored = open_run(tmp_path / "run").scenario
    assert options_of(stored.chosen[spec]).items() >= kept.items()
    assert (stored.queue, stored.drain) == (20, 0)


def test_a_stored_scenario_keeps_what_was_chosen_for_it_on_another_fabric(tmp_path):
    """At k=32 the tolerance is 2% of a 256th, which is written with an exponent."""
    chosen = {"localflow": f"localflow:delta={0.02 / 256}"}
    run = simulate("flow", schedulers="localflow", chosen=chosen, duration=0.01)
    assert float(options_of(run.scenario.chosen["localflow"])["delta"]) == 0.02 / 256
