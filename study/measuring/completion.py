"""Completion times, and whether the flows that did not finish leave them in doubt."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.study.measuring.records import Columns

MOUSE_BYTES = 100_000
# The same for every run, so that classes can be compared and averaged.
_SIZE_CLASSES = (0, 1_000, 10_000, MOUSE_BYTES, 1_000_000, 10_000_000, None)


def _mean_and_tail(values: NDArray[np.float64]) -> tuple[float | None, float | None]:
    known = values[~np.isnan(values)]
    return (float(known.mean()), float(np.percentile(known, 99))) if len(known) else (None, None)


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


def completion_figures(flows: Columns, duration: float) -> dict[str, Any]:
    """Times are over the finished flows. `censored` names those that the others could change."""
    sizes, finished, times = flows["bytes"], flows["finished"], flows["fct_s"]
    is_late, is_waiting = (flows["start_s"] >= duration) & ~finished, np.isnan(flows["start_s"])
    is_due, is_mouse = ~np.isnan(sizes) & ~is_late, sizes <= MOUSE_BYTES
    is_missing = is_due & ~finished
    fct, slowdown = _mean_and_tail(times), _mean_and_tail(flows["slowdown"])
    figures = {
        **{"fct_mean_s": fct[0], "fct_p99_s": fct[1]},
        **{"slowdown_mean": slowdown[0], "slowdown_p99": slowdown[1]},
        "last_finish_s": float(np.nanmax(flows["start_s"] + times)) if finished.any() else None,
    }
    censored = list(figures) if is_missing.any() else []
    if np.any(is_missing & is_mouse):
        censored.append("mice_fct_p99_s")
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
        "mice_fct_p99_s": _mean_and_tail(times[is_mouse])[1],
        "slowdown_by_size": _by_size(flows, is_due),
        "first_start_s": float(np.nanmin(flows["start_s"])),
        "censored": censored,
    }
