"""How long the collectives took."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flowloom.engines.interface import Job, Outcome


def collective_figures(job: Job, outcome: Outcome, bounds: Mapping[int, float]) -> dict[str, Any]:
    """From first start to last finish: of all jobs, and of each. None if it is unfinished."""
    rows = job.flows.rows
    numbers = np.unique(rows["collective"][is_part := rows["collective"] > 0])
    if not len(numbers):
        return {"collective_s": None, "collective_bound_s": None, "collectives": []}
    starts, ends = np.full(numbers[-1] + 1, np.inf), np.full(numbers[-1] + 1, -np.inf)
    finishes = np.where(np.isnan(outcome.flows["finish"]), np.inf, outcome.flows["finish"])
    np.minimum.at(starts, rows["collective"][is_part], rows["start"][is_part])
    np.maximum.at(ends, rows["collective"][is_part], finishes[is_part])
    starts[0], ends[0] = starts.min(), ends.max()

    def figures(number: int) -> dict[str, float | None]:
        seconds = float(ends[number] - starts[number])
        return {
            "collective_s": seconds if np.isfinite(seconds) else None,
            "collective_bound_s": bounds.get(number),
        }

    return {**figures(0), "collectives": [figures(number) for number in numbers.tolist()]}
