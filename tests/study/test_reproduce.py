from collections import Counter

import pytest

from flowloom.control.schedulers import parse_choice
from flowloom.study.checking.scenario import Scenario
from flowloom.study.reproduce.claims import (
    Estimate,
    about,
    close,
    estimate,
    gain,
    higher,
    mean_of,
    verdict,
)
from flowloom.study.reproduce.computed import COMPUTED
from flowloom.study.reproduce.deciding import run_until_decided
from flowloom.study.reproduce.papers import PAPERS
from flowloom.study.reproduce.plots import charts_of
from flowloom.study.reproduce.run import COMPARISON, SCENARIOS
from flowloom.study.sweep.points import Point, load_points
from flowloom.topo.generators import load_fabric
from flowloom.traffic.workload import Workload
from support.cli import flowloom, json_of, one_line

EXPERIMENTS = {claim.experiment for paper in PAPERS.values() for claim in paper.claims}


def test_the_interval_is_students_over_the_seeds():
    rows = [
        {"seed": seed, "scheduler": name, "goodput_bps": value}
        for seed, ours in enumerate((110, 120, 130))
        for name, value in (("ecmp", 100), ("mine", ours))
    ]
    ours = estimate(mean_of("mine"), rows)
    # t(0.975, 2) = 4.303, and the standard deviation is 10.
    assert ours == pytest.approx((120, 4.303 * 10 / 3**0.5, 3), rel=1e-3)
    assert verdict(about(0.2), estimate(gain("absent"), rows)) == "not measured"


def test_a_seed_counts_only_if_it_has_every_run_behind_the_figure():
    """The second seed was run for MPTCP alone, whose scheduler is ECMP too."""
    rows = [
        {"variant": variant, "seed": seed, "scheduler": "ecmp", "goodput_bps": value}
        for variant, seed, value in (("ecmp", 1, 40), ("mptcp", 1, 90), ("mptcp", 2, 80))
    ]
    assert estimate(mean_of("ecmp"), rows) == (40, None, 1)
    assert estimate(mean_of("mptcp"), rows).mean == 85


def test_schedulers_that_take_turns_at_being_twice_as_good_are_level():
    """The plain mean of the ratios 2 and 1/2 would put either one 25% above the other."""
    rows = [
        {"seed": seed, "scheduler": name, "goodput_bps": 1 + (seed + turn) % 2}
        for seed in range(100)
        for turn, name in enumerate(("ecmp", "mine"))
    ]
    ours = estimate(gain("mine"), rows)
    factor = 2 ** (1.984 / 99**0.5)  # t(0.975, 99) = 1.984
    assert ours.mean == pytest.approx(0)
    assert ours.ends == pytest.approx((1 / factor - 1, factor - 1), rel=1e-3)
    assert ours.show("{:+.0%}") == "+0% (-13% to +15%)"
    assert verdict(higher(), ours) == "undecided"


@pytest.mark.parametrize(
    ("target", "mean", "margin", "expected"),
    [
        (about(0.2), 0.22, 0.02, "reproduced"),  # from 15% to 25%
        (about(0.2), 0.22, 0.04, "undecided"),
        (about(0.2), 0.28, 0.04, "undecided"),
        (about(0.2), 0.28, 0.02, "not reproduced"),
        (about(0.2), 0.2, None, "undecided"),
        (close(), -0.024, 0.269, "undecided"),
        (higher(), 0.001, 0.0, "not reproduced"),
        (higher(), 0.2, 0.25, "undecided"),
        (higher(), 0.2, 0.1, "reproduced"),
    ],
)
def test_a_verdict_needs_the_whole_interval(target, mean, margin, expected):
    assert verdict(target, Estimate(mean, margin, 3)) == expected


@pytest.mark.parametrize(("times", "expected"), [(1.02, "not reproduced"), (1.3, "reproduced")])
def test_a_ratio_is_judged_by_its_gain(times, expected):
    drill_over_conga = PAPERS["drill"].claims[0].target  # 1.3 to 1.4 times
    assert verdict(drill_over_conga, Estimate(times, 0.02, 6)) == expected


def test_seeds_are_added_only_to_the_runs_that_an_undecided_claim_needs():
    points = [
        Point({"variant": name, "seed": seed}, Scenario(schedulers=name, seed=seed))
        for seed in (1, 2, 3)
        for name in ("ecmp", "wcmp", "scatter")
    ]

    def sweep(points):
        """WCMP gains 0 and 20% by turns: 10% ± 11.5% after 6 seeds, and ± 6.6% after 12."""
        gains = {"ecmp": (0, 0), "wcmp": (0, 20), "scatter": (50, 50)}
        return [
            {**p.labels, "run": p.name}
            | {"goodput_bps": 100 + gains[p.labels["variant"]][p.scenario.seed % 2]}
            for p in points
        ]

    def undecided(rows):
        gains = [gain("wcmp"), gain("scatter")]
        return [m for m in gains if verdict(higher(), estimate(m, rows)) == "undecided"]

    for limit, seeds in ((48, 12), (5, 5)):
        runs = Counter(row["variant"] for row in run_until_decided(points, sweep, undecided, limit))
        assert runs == {"ecmp": seeds, "wcmp": seeds, "scatter": 3}


@pytest.mark.parametrize("name", sorted({COMPARISON, *EXPERIMENTS} - COMPUTED.keys()))
def test_every_scenario_is_valid_at_both_scales(name):
    scenarios = [
        p.scenario for full in (0, 1) for p in load_points(SCENARIOS / f"{name}.toml", full)
    ]
    for scenario in scenarios:
        assert all(map(parse_choice, scenario.schedulers))
        assert Workload.parse(*scenario.traffic).sources
    assert load_fabric(scenarios[0].topo).hosts


def test_micetraps_worked_example_is_reproduced(tmp_path):
    records = json_of("reproduce micetrap-weights --workers 1", cwd=tmp_path)["results"]
    # Figure 4: 0.5 Gbps and half of 1 Gbps share a link of 1.5.
    assert records[0]["mean"] == pytest.approx(2 / 3, abs=0.03)
    assert all(record["seeds"] >= 3 for record in records)
    assert "<svg" in (tmp_path / "runs" / "reproduce" / "micetrap-weights.svg").read_text()
    again = flowloom("reproduce micetrap-weights", cwd=tmp_path)
    assert "done" not in again.stderr
    assert "reproduced" in again.stdout


def test_bars_are_means_over_the_same_seeds():
    rows = [
        {"seed": seed, "variant": name, "goodput_bps": 1, "nonblocking_fraction": seed / 10}
        | {"scheduler": name, "run": f"{name}{seed}"}
        for name, seeds in (("ecmp", (1, 3, 8)), ("wcmp", (1, 3)))
        for seed in seeds
    ]
    (chart,) = charts_of("any", rows)
    assert [bar.x[0] for bar in chart.series] == pytest.approx([0.2, 0.2])


def test_an_unknown_paper_is_refused(tmp_path):
    assert "did you mean dahu" in one_line(flowloom("reproduce dahou", cwd=tmp_path), 2)
