"""Completion times, and whether the flows that did not finish leave them in doubt."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Outcome
from flowloom.study.measuring.records import Columns

MOUSE_BYTES, LARGE_BYTES = 100_000, 1_000_000
# The same for every run, so that classes can be compared and averaged.
_SIZE_CLASSES = (0, 1_000, 10_000, MOUSE_BYTES, 1_000_000, 10_000_000, None)
_ROUND_TRIPS_OF_A_STALL = 100


def _mean_and_tail(values: NDArray[np.float64]) -> tuple[float | None, float | None]:
    known = values[~np.isnan(values)]
    return (float(known.mean()), float(np.percentile(known, 99))) if len(known) else (None, None)


def _without_the_slowest(slowdowns: NDArray[np.float64]) -> float | None:
    """The mean, less a hundredth of the flows. One of very few says nothing of the others."""
    known = np.sort(slowdowns[~np.isnan(slowdowns)])
    return float(known[: -(len(known) // 100 or 1)].mean()) if len(known) >= 20 else None


def _by_size(flows: Columns, is_due: NDArray[np.bool_]) -> list[dict[str, Any]]:
    classes = []
    for above, up_to in itertools.pairwise(_SIZE_CLASSES):
        chosen = is_due & (flows["bytes"] > above) & (flows["bytes"] <= (up_to or np.inf))
        mean, tail = _mean_and_tail(flows["slowdown"][chosen])
        classes.append(
            {
                **{"above_bytes": above, "up_to_bytes": up_to, "flows": int(chosen.sum())},
                **{"mean": mean, "p99": tail, "censored": not flows["finished"][chosen].all()},
            }
        )
    return classes


def stalled_flows(flows: Columns, outcome: Outcome, round_trip: float) -> int:
    """The unfinished ones that once went for over half of their time without delivering a byte."""
    age = outcome.elapsed + outcome.drain.seconds - flows["start_s"]
    is_silent = flows["longest_stall_s"] > np.maximum(age / 2, _ROUND_TRIPS_OF_A_STALL * round_trip)
    is_reliable = flows["protocol"] != 1
    return int(np.sum(is_silent & is_reliable & ~flows["finished"]))


def completion_figures(flows: Columns, duration: float) -> dict[str, Any]:
    """Times are over the finished flows that began after the warm-up. `censored` names those that
    the unfinished ones could change."""
    sizes, finished, times = flows["bytes"], flows["finished"], flows["fct_s"]
    is_late, is_waiting = (flows["start_s"] >= duration) & ~finished, np.isnan(flows["start_s"])
    is_due, is_mouse = ~np.isnan(sizes) & ~is_late, sizes <= MOUSE_BYTES
    is_missing = is_due & ~finished
    is_timed = is_due & ~flows.get("in_warmup", np.zeros_like(is_due))
    is_small, is_large = is_timed & is_mouse, is_timed & (sizes > LARGE_BYTES)
    figures: dict[str, float | None] = {}
    censored: list[str] = []
    for keys, column, chosen in (
        (("fct_mean_s", "fct_p99_s"), "fct_s", is_timed),
        (("slowdown_mean", "slowdown_p99"), "slowdown", is_timed),
        (("mice_fct_mean_s", "mice_fct_p99_s"), "fct_s", is_small),
        (("slowdown_small_mean", "slowdown_small_p99"), "slowdown", is_small),
        (("slowdown_large_mean", "slowdown_large_p99"), "slowdown", is_large),
    ):
        figures.update(zip(keys, _mean_and_tail(flows[column][chosen]), strict=True))
        censored += keys if np.any(is_missing & chosen) else ()
    censored += ["last_finish_s"] if is_missing.any() else []
    return {
        "flows": len(sizes),
        "flows_finished": int(finished.sum()),
        "flows_unfinished": int(np.sum(is_missing & ~is_waiting)),
        "flows_late": int(is_late.sum()),
        "flows_waiting": int(is_waiting.sum()),
        "unfinished_bytes_fraction": float(sizes[is_missing].sum() / sizes[is_due].sum())
        if is_due.any()
        else None,
        **figures,
        "flows_in_warmup": int(np.sum(is_due & ~is_timed)),
        "last_finish_s": float(np.nanmax(flows["start_s"] + times)) if finished.any() else None,
        "slowdown_trimmed_mean": _without_the_slowest(flows["slowdown"][is_timed]),
        "slowdown_by_size": _by_size(flows, is_timed),
        "first_start_s": float(np.nanmin(flows["start_s"])),
        "censored": censored,
    }
