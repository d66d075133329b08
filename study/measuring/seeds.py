"""The summaries of a run's seeds, joined into one."""

import statistics
from collections.abc import Sequence
from typing import Any

from flowloom.study.measuring.collectives import JOB_FIGURES
from flowloom.study.measuring.comparisons import BySeed, compare
from flowloom.study.measuring.metrics import Row
from flowloom.study.storing.columns import finished_seeds

_TALLIES = ("switch_drops", "faults")  # they leave out what never happened
# It is the worst seeds that lack these.
_OF_ALL_OR_NONE = ("collective_s", "network_cost", *JOB_FIGURES)
_OF_THE_FIRST = ("periods_s", "deadlock", "not_extrapolated")  # seed that has one


def _mean(values: Sequence[Any], key: str = "") -> Any:
    """Of values of one shape, part by part. A flag or a doubt in any seed holds for all."""
    known = [value for value in values if value is not None]
    if key in _OF_ALL_OR_NONE and len(known) < len(values):
        return None
    if not known or key in _OF_THE_FIRST or all(value == known[0] for value in known):
        return known[0] if known else None
    if isinstance(known[0], bool):
        return any(known)
    if key == "extrapolation_margin":
        return max(known)
    if key == "peak_entries":
        return {name: max(one.get(name, 0) for one in known) for own in known for name in own}
    if isinstance(known[0], dict):
        absent = 0 if key in _TALLIES else None
        names = dict.fromkeys(name for value in known for name in value)
        return {name: _mean([value.get(name, absent) for value in known], name) for name in names}
    if key == "censored":
        return list(dict.fromkeys(name for value in known for name in value))
    if isinstance(known[0], list):
        return [_mean(parts) for parts in zip(*known, strict=True)]
    return statistics.fmean(known)


def results_by_seed(summary: Row) -> dict[str, BySeed]:
    """By scheduler."""
    found: dict[str, Any] = {}
    for run in summary.get("runs") or [summary]:
        for result in run["results"]:
            found.setdefault(result["scheduler"], {})[run["seed"]] = result
    return found


def _with_seeds(mean: Row, results: Sequence[Row]) -> Row:
    counts = finished_seeds(results)
    return {**mean, **dict.fromkeys(counts), "seeds": len(results), "finished_seeds": counts}


def over_seeds(runs: Sequence[Row]) -> Row:
    """Each run has a seed's yardsticks and `results`. This has their means, and `comparisons`."""
    joined: Row = {**_mean(runs), "seed": runs[0]["seed"], "seeds": len(runs)}
    if len(runs) > 1:
        by_scheduler = zip(*(run["results"] for run in runs), strict=True)
        joined["results"] = list(map(_with_seeds, joined["results"], by_scheduler))
        joined["runs"] = list(runs)
    return {**joined, "comparisons": [one._asdict() for one in compare(results_by_seed(joined))]}
