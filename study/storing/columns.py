"""A result as one flat row, and CSV files that a spreadsheet opens safely."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from flowloom.base.units import format_time

# docs/runs.md gives each its meaning and unit.
RESULT_COLUMNS = (
    *("scheduler", "goodput_bps", "nonblocking_fraction", "optimum_fraction", "fairness"),
    *("flows", "flows_finished", "flows_unreachable", "fct_mean_s", "fct_p99_s"),
    *("slowdown_mean", "slowdown_p99", "mice_fct_p99_s", "mean_hops", "peak_utilisation"),
    *("retransmissions", "reordered"),
    *("queue_drops", "queue_peak", "cost", "lower_bound", "duality_gap"),
    *("steps", "overruns", "updates", "failed_updates", "peak_rules"),
    *("cpu_busy", "fell_behind", "elapsed_s", "wall_s"),
    *("censored", "flows_unfinished", "flows_late", "flows_waiting", "unfinished_bytes_fraction"),
    *("first_start_s", "last_finish_s", "drained_s", "wire_load", "uplink_load"),
    *("uplink_imbalance", "queue_mean", "queue_busiest_mean"),
    *("collective_s", "collective_bound_s"),
    *("slowdown_small_mean", "slowdown_small_p99", "slowdown_large_mean", "slowdown_large_p99"),
    *("rdma_slowdown_mean", "rdma_slowdown_p99"),
    *("slowdown_trimmed_mean", "mice_fct_mean_s", "flows_in_warmup", "nominal_fraction"),
    *("timeouts", "marks", "lost_on_dead_links", "steered_share", "idle_advice", "interval_s"),
    *("traffic_kinds", "job_times_s", "flows_stalled", "endless_unreachable", "switch_drops"),
    *("rules_left_out", "pauses", "paused_s", "deadlock"),
    *("iteration_s", "iteration_bound_s", "exposed_s", "exposed_bound_s"),
    *("bus_bandwidth_bps", "bus_bandwidth_bound_bps"),
    *("job_iterations_s", "job_exposed_s", "job_bus_bandwidths_bps"),
    *("peak_entries", "peak_groups", "updates_per_s", "counter_reads_per_s"),
    *("iterations_simulated", "iterations_extrapolated", "extrapolation_margin"),
    "not_extrapolated",
)
# For each figure of a job, the column that lists it for all of them.
JOB_COLUMNS = {
    **{"collective_s": "job_times_s", "iteration_s": "job_iterations_s"},
    **{"exposed_s": "job_exposed_s", "bus_bandwidth_bps": "job_bus_bandwidths_bps"},
}
LEAST_STEERED_SHARE = 0.05
FINISHED_ONLY = "finished flows only"
_COMPLETION_TIMES = ("fct_mean_s", "fct_p99_s", "slowdown_mean", "slowdown_p99", "mice_fct_p99_s")
_NOT_BY_SWITCHES = ("lost_in_silence", "too_long", "unreadable_at_host")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def censored(result: Mapping[str, Any]) -> list[str]:
    """The figures of a result, flat or not, that unfinished flows could change."""
    if (keys := result.get("censored")) is not None:
        return keys.split() if isinstance(keys, str) else list(keys)
    # An older run did not tell unfinished flows from endless ones.
    return list(_COMPLETION_TIMES) if 0 < result["flows_finished"] < result["flows"] else []


def finished_seeds(results: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    """For each figure that unfinished flows took from some of these seeds, how many have it. Those
    are the lucky ones, so their mean is no figure."""
    lacking = (key for one in results for key in censored(one) if one.get(key) is None)
    return {key: sum(one.get(key) is not None for one in results) for key in lacking}


def words_in(result: Mapping[str, Any], key: str) -> list[str]:
    """A list in a result, which is text in a flat one."""
    value = result.get(key)
    return list(value) if isinstance(value, list) else str(value or "").split()


def by_job(result: Mapping[str, Any], figure: str) -> list[float]:
    """Of a result, flat or not. NaN where a job lacks it."""
    if "collectives" not in result:
        return list(map(float, words_in(result, JOB_COLUMNS[figure])))
    values = (job.get(figure) for job in result["collectives"])
    return [math.nan if value is None else value for value in values]


def margin_of(result: Mapping[str, Any], figure: str) -> float:
    """The share by which extrapolation may have put a figure out. The computation's time is known,
    so the whole error falls on the communication."""
    margin = (result.get("extrapolation_margin") or 0.0) * (figure in JOB_COLUMNS)
    if margin and figure in ("exposed_s", "bus_bandwidth_bps") and result["exposed_s"]:
        margin *= result["iteration_s"] / result["exposed_s"]
    return margin


def hardly_acted(results: Iterable[Mapping[str, Any]]) -> bool:
    """Whether a scheme that is meant to steer was, over these seeds, little more than ECMP."""
    shares = [one.get("steered_share") for one in results if one.get("idle_advice")]
    known = [share for share in shares if share is not None]
    return bool(known) and sum(known) / len(known) < LEAST_STEERED_SHARE


def warning_on(results: Sequence[Mapping[str, Any]], is_censored: bool) -> str:
    """What must be said wherever a figure of these seeds goes."""
    doubts = {
        FINISHED_ONLY: is_censored,
        "the machine fell behind": any(one.get("fell_behind") for one in results),
        "the scheme hardly acted": hardly_acted(results),
        "not all iterations were simulated": any(
            one.get("iterations_extrapolated") for one in results
        ),
        "PFC deadlocked": any(one.get("deadlock") for one in results),
        "tables were full": any(one.get("control", one).get("rules_left_out") for one in results),
        "the switches dropped packets": any(map(switch_drops, results)),
    }
    return "; ".join(words for words, holds in doubts.items() if holds)


def switch_drops(result: Mapping[str, Any]) -> dict[str, float]:
    """By reason, of a result flat or not, without what the links lost."""
    drops = _tally(result.get("switch_drops"))
    return {key: count for key, count in drops.items() if key not in _NOT_BY_SWITCHES}


def _tally(value: Mapping[str, float] | str | None) -> Mapping[str, float]:
    """In a flat result, it is words like `flows=12`."""
    if isinstance(value, str):
        return {key: float(n) for key, n in (word.split("=") for word in value.split())}
    return value or {}


def _tally_in_words(counts: Mapping[str, float]) -> str:
    return " ".join(f"{key.replace(' ', '_')}={count:.9g}" for key, count in counts.items())


def switch_cost(result: Mapping[str, Any]) -> dict[str, Any]:
    """The busiest switch's, of a result flat or not. An older one has none."""
    own = result.get("control", {}).get("busiest_switch", result)
    if own.get("peak_groups") is None:
        return {}
    figures = {key: own[key] for key in ("peak_groups", "updates_per_s", "counter_reads_per_s")}
    return {"peak_entries": _tally(own["peak_entries"]), **figures}


def deadlock_in(result: Mapping[str, Any]) -> str:
    """When and where, of a result flat or not."""
    if not isinstance(found := result.get("deadlock") or "", Mapping):
        return str(found)
    cycle = " -> ".join([*found["cycle"], found["cycle"][0]])
    return f"at {format_time(found['time_s'])} on {cycle}"


def flat_result(result: Mapping[str, Any]) -> dict[str, Any]:
    values = {**result["control"], **(result.get("network_cost") or {}), **result}
    values["censored"] = " ".join(censored(result))
    values["traffic_kinds"] = " ".join(words_in(result, "traffic_kinds"))
    for figure, column in JOB_COLUMNS.items():
        values[column] = " ".join(f"{value:.9g}" for value in by_job(result, figure))
    values |= switch_cost(result) | {"deadlock": deadlock_in(result)}
    for key in ("switch_drops", "peak_entries"):
        values[key] = _tally_in_words(values.get(key, {}))
    return {name: values.get(name) for name in RESULT_COLUMNS}


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def to_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, header))
    writer.writerows(map(_as_text, row) for row in rows)
    return text.getvalue()
