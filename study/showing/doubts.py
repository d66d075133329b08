"""Why a result's figures may not mean what they seem to. A run and a sweep say the same."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Sized
from statistics import fmean
from typing import Any

from flowloom.base.scale import REAL_INTERVAL
from flowloom.base.units import format_time
from flowloom.study.measuring.metrics import Row
from flowloom.study.storing.columns import (
    censored,
    deadlock_in,
    hardly_acted,
    margin_of,
    switch_drops,
)

_MEAN_OVER_TRIMMED = 1.25  # exponential slowdowns would give 1.05
_LEAST_OF_NOMINAL = 0.9
_MOST_SETTINGS_NAMED = 3
_LASTING_DROPS = {"ttl_expired", "no_route", "no_allowed_port", "malformed", "bad_checksum"}
_MORE_TIME = (
    "A longer --drain lets TCP flows finish, and a longer --duration lets waiting ones start."
)


def _mean(rows: Sequence[Row], key: str) -> float | None:
    known = [row[key] for row in rows if row.get(key) is not None]
    return fmean(known) if known else None


def on_steering(rows: Sequence[Row]) -> Iterator[str]:
    """`rows` are one scheduler's results, flat or not, as are the others' here."""
    if hardly_acted(rows):
        advice = "No byte left its rack" if rows[0]["mean_hops"] == 0 else rows[0]["idle_advice"]
        share = _mean(rows, "steered_share")
        yield f"it hardly acted, steering {share:.1%} of the bytes. {advice}."


def on_outliers(rows: Sequence[Row]) -> Iterator[str]:
    mean, trimmed = _mean(rows, "slowdown_mean"), _mean(rows, "slowdown_trimmed_mean")
    if mean and trimmed and mean > _MEAN_OVER_TRIMMED * trimmed:
        timeouts = sum((row.get("timeouts") or 0) * row.get("seeds", 1) for row in rows)
        cause = f" Timeouts: {timeouts:,.0f}." if timeouts else ""
        yield (
            f"a few flows decide its mean slowdown of {mean:,.2f}; without the slowest 1% it is "
            f"{trimmed:,.2f}.{cause}"
        )


def on_stalls(rows: Sequence[Row]) -> Iterator[str]:
    if count := round(sum((row.get("flows_stalled") or 0) * row.get("seeds", 1) for row in rows)):
        totals = {"timeouts": "Timeouts", "retransmissions": "Retransmissions"}
        counts = "".join(
            f" {words}: {total:,.0f}."
            for key, words in totals.items()
            if (total := sum((row.get(key) or 0) * row.get("seeds", 1) for row in rows))
        )
        yield f"flows that made no progress for over half of their time: {count:,}.{counts}"


def on_deadlock(rows: Sequence[Row]) -> Iterator[str]:
    if where := next(filter(None, map(deadlock_in, rows)), None):
        yield (
            f"PFC deadlocked {where}, and the flows that cross those links never finish; "
            "use pfc=false, or keep to shortest paths."
        )


def on_extrapolation(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """`rows` are single seeds'."""
    short = [row for row in rows if row.get("iterations_extrapolated")]
    whole = [row for row in rows if row.get("not_extrapolated")]

    def seeds(own: Sized) -> str:
        return f" in {len(own)} of {len(rows)} runs" * (len(own) < len(rows))

    if short:
        total = short[0]["iterations_simulated"] + short[0]["iterations_extrapolated"]
        counts = sorted(row["iterations_simulated"] for row in short)
        simulated = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (counts[0], counts[-1])))
        margin, exposed = (
            max(margin_of(row, figure) for row in short) for figure in ("iteration_s", "exposed_s")
        )
        yield (
            f"{simulated} of {total:,.0f} iterations were simulated{seeds(short)}, and the job's "
            f"figures are extrapolated: ±{margin:.2%} of its time, or ±{exposed:.1%} of its "
            "exposed communication. Flows, links and their figures are of the simulated ones alone."
        )
    if whole:
        yield f"all iterations were simulated{seeds(whole)}, since {whole[0]['not_extrapolated']}."


def on_switch_drops(rows: Sequence[Row]) -> Iterator[str]:
    totals: Counter[str] = Counter()
    for row in rows:
        totals.update({key: round(n * row.get("seeds", 1)) for key, n in switch_drops(row).items()})
    if totals:
        causes = (f"{count:,} for {key.replace('_', ' ')}" for key, count in totals.most_common())
        yield f"the switches dropped packets: {', '.join(causes)}."


def _why_time_is_no_cure(result: Row) -> str | None:
    unfinished = result.get("flows_unfinished") or 0
    if result.get("deadlock"):
        return "PFC has deadlocked"
    if 2 * (result.get("flows_unreachable") or 0) > unfinished:
        return "Most of them have no path"
    if 2 * (result.get("flows_stalled") or 0) > unfinished:
        return "Most of them have stalled"
    if switch_drops(result).keys() & _LASTING_DROPS:
        return "The switches cannot deliver some packets"
    return None


def advice_on_unfinished(results: Sequence[Row]) -> str:
    reasons = list(map(_why_time_is_no_cure, results))
    return f"{reasons[0]}, so more time may not help." if all(reasons) else _MORE_TIME


def on_nominal_load(by_scheduler: Sequence[Sequence[Row]]) -> Iterator[str]:
    best = max(_mean(rows, "nominal_fraction") or 0 for rows in by_scheduler)
    if 0 < best < _LEAST_OF_NOMINAL:
        yield (
            f"No scheduler carried over {best:.0%} of the nominal load. The run is too short for "
            "its large flows, or the fabric cannot carry that load; raise --duration, and give a "
            "--warmup."
        )


def on_controller(intervals: dict[str, float | None]) -> Iterator[str]:
    """From each scheduler's interval."""
    quick = {name: own for name, own in intervals.items() if own and own < 0.999 * REAL_INTERVAL}
    if quick:
        steps = ", ".join(f"{name} every {format_time(own)}" for name, own in quick.items())
        yield (
            f"No real controller runs its control loop so often ({steps}): it needs about "
            f"{format_time(REAL_INTERVAL)}. --controller real uses realistic timing."
        )


def sweep_notes(rows: Sequence[Row], axes: Sequence[str]) -> Iterator[str]:
    """Of each kind of doubt about a scheduler, the first few."""
    settings: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        where = ", ".join(f"{key}={row[key]}" for key in axes if key != "schedulers")
        settings.setdefault(where, {}).setdefault(row["scheduler"], []).append(row)
    found: dict[object, list[str]] = {}
    for where, results in settings.items():
        for note in on_nominal_load(list(results.values())):
            found.setdefault(on_nominal_load, []).append(f"At {where}: {note}" if where else note)
        for name, own in results.items():
            for doubt in (
                *(on_extrapolation, on_steering, on_outliers),
                *(on_stalls, on_deadlock, on_switch_drops),
            ):
                label = f"{name} at {where}" if where else name
                found.setdefault((doubt, name), []).extend(f"{label}: {n}" for n in doubt(own))
    for notes in found.values():
        yield from notes[:_MOST_SETTINGS_NAMED]
        if len(notes) > _MOST_SETTINGS_NAMED:
            yield f"The same holds at {len(notes) - _MOST_SETTINGS_NAMED} more settings."
    slowest_first = sorted(rows, key=lambda row: -(row.get("interval_s") or 0))
    yield from on_controller({row["scheduler"]: row.get("interval_s") for row in slowest_first})
    if in_doubt := list(filter(censored, rows)):
        yield (
            "* Some flows did not finish, so it names no winner. A count like 1 of 8 is of the "
            f"seeds that have the figure. {advice_on_unfinished(in_doubt).replace('--', '')}"
        )
