"""Adds seeds to an experiment until each of its claims is decided."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from flowloom.study.measuring.metrics import Row
from flowloom.study.reproduce.claims import Measure, rows_behind
from flowloom.study.sweep.points import Point

# Each look at the results is another chance to decide wrongly, so there are few: seeds double.
MOST_SEEDS = 48


def _with_seed(point: Point, seed: int) -> Point:
    scenario = point.scenario.model_copy(update={"seed": seed})
    return replace(point, labels={**point.labels, "seed": seed}, scenario=scenario)


def run_until_decided(
    points: Sequence[Point],
    sweep: Callable[[Sequence[Point]], list[Row]],
    undecided: Callable[[Sequence[Row]], list[Measure]],
    most_seeds: int,
) -> list[Row]:
    """The rows of `points`, and of further seeds of those that an undecided figure needs."""
    points, rows = list(points), sweep(points)
    first, seeds = points[0].scenario.seed, max(point.scenario.seed for point in points)
    originals = [point for point in points if point.scenario.seed == first]
    while seeds < most_seeds and (measures := undecided(rows)):
        own = [row for row in rows if row["seed"] == first]
        needed = {row["run"] for measure in measures for row in rows_behind(measure, own)}
        seeds = min(2 * seeds, most_seeds)
        have = {point.name for point in points}
        more = (
            _with_seed(point, seed)
            for seed in range(1, seeds + 1)
            for point in originals
            if point.name in needed
        )
        points += [point for point in more if point.name not in have]
        rows = sweep(points)
    return rows
