"""What a chart can show of a result: its words, its limits, and a unit that suits its values."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from flowloom.study.report.chart_data import Chart, needs_log_axis
from flowloom.study.storing.columns import censored

SECONDS, BITS_PER_SECOND = "s", "bit/s"
# For each of those, the units that may stand for it, and how many of them make one.
_MULTIPLES = {
    SECONDS: {"ns": 1e9, "µs": 1e6, "ms": 1e3, "s": 1.0},
    BITS_PER_SECOND: {
        "bit/s": 1.0,
        "kbit/s": 1e-3,
        "Mbit/s": 1e-6,
        "Gbit/s": 1e-9,
        "Tbit/s": 1e-12,
    },
}
_LEAST_TOP = 2  # an axis runs to 1500 µs rather than to 1.5 ms


class Quantity(NamedTuple):
    title: str
    axis: str
    unit: str = ""
    least: float = 0
    most: float = math.inf


def _slowdown(words: str, flows: str = "") -> Quantity:
    return Quantity(f"{words} slowdown{flows}", f"{words} slowdown{flows}", least=1)


def _completion_time(words: str, flows: str = "") -> Quantity:
    return Quantity(f"{words} completion time{flows}", f"{words} FCT{flows}", SECONDS)


_SMALL, _LARGE = ", flows up to 100 KB", ", flows over 1 MB"
# By result column. A sweep's page draws these, in this order.
CHARTED = {
    "fct_mean_s": _completion_time("Mean"),
    "goodput_bps": Quantity("Goodput", "Goodput", BITS_PER_SECOND),
    "nonblocking_fraction": Quantity("Share of a non-blocking switch", "Normalised goodput"),
    "fct_p99_s": _completion_time("p99"),
    "mice_fct_p99_s": _completion_time("p99", _SMALL),
    "slowdown_mean": _slowdown("Mean"),
    "slowdown_p99": _slowdown("p99"),
    "mice_fct_mean_s": _completion_time("Mean", _SMALL),
    "slowdown_small_p99": _slowdown("p99", _SMALL),
    "slowdown_large_mean": _slowdown("Mean", _LARGE),
    "last_finish_s": Quantity("Last finish", "Finish time of the last flow", SECONDS),
    "collective_s": Quantity("Collective's time", "Collective completion time", SECONDS),
    "iteration_s": Quantity("Iteration time", "Iteration time", SECONDS),
    "exposed_s": Quantity("Exposed communication", "Exposed communication", SECONDS),
    "bus_bandwidth_bps": Quantity("Bus bandwidth", "Bus bandwidth", BITS_PER_SECOND),
    "fairness": Quantity("Fairness", "Jain's fairness index", most=1),
    "uplink_imbalance": Quantity("Uplink imbalance", "Uplink imbalance, (max − min) / mean"),
    "queue_mean": Quantity("Mean queue depth", "Mean queue depth", "packets"),
    "queue_drops": Quantity("Drops", "Packets dropped at queues"),
    "retransmissions": Quantity("Retransmissions", "Retransmitted segments"),
    "timeouts": Quantity("Timeouts", "Retransmission timeouts"),
    "steered_share": Quantity("Bytes that the scheme steered", "Share of bytes steered", most=1),
    "reordered": Quantity("Reordering", "Out-of-order segments"),
    "peak_rules": Quantity("Rules, at their peak", "Peak table entries, all switches"),
}
_OTHERS = {
    "slowdown_small_mean": _slowdown("Mean", _SMALL),
    "slowdown_large_p99": _slowdown("p99", _LARGE),
    "slowdown_trimmed_mean": _slowdown("Trimmed mean"),
    "queue_peak": Quantity("Peak queue depth", "Peak queue depth", "packets"),
    "marks": Quantity("ECN marks", "ECN-marked packets"),
    "updates": Quantity("Work of the control loop", "Table updates"),
}


def quantity_of(column: str) -> Quantity:
    """A column that has no words of its own is known by its name, which ends in its unit."""
    if known := CHARTED.get(column) or _OTHERS.get(column):
        return known
    stem, _, ending = column.rpartition("_")
    unit = {"s": SECONDS, "bps": BITS_PER_SECOND}.get(ending, "")
    words = (stem if unit else column).replace("_", " ").capitalize()
    return Quantity(words, words, unit)


def is_of_finished_flows_only(column: str, result: Mapping[str, Any]) -> bool:
    return {"slowdown_trimmed_mean": "slowdown_mean"}.get(column, column) in censored(result)


def axis_for(words: str, unit: str, values: Iterable[float]) -> tuple[str, float]:
    """The label of an axis for these values, and the factor that takes them to its unit."""
    top, factor = max(values, default=0), 1.0
    if multiples := _MULTIPLES.get(unit):
        fitting = [pair for pair in multiples.items() if top * pair[1] >= _LEAST_TOP]
        unit, factor = fitting[-1] if fitting else (unit, factor)
    return f"{words} ({unit})" if unit else words, factor


def _times(factor: float, values: Iterable[float]) -> list[float]:
    return [factor * value for value in values]


def with_x_axis(chart: Chart, words: str, unit: str) -> Chart:
    """The chart, whose x is in `unit`, in the multiple of that which suits it."""
    label, factor = axis_for(words, unit, (x for one in chart.series for x in one.x))
    return chart._replace(
        x_label=label,
        series=[
            s._replace(x=_times(factor, s.x), span=_times(factor, s.span)) for s in chart.series
        ],
        marks=[(text, factor * x) for text, x in chart.marks],
    )


def with_y_axis(chart: Chart, quantity: Quantity) -> Chart:
    """The same for y, on a logarithmic axis if its points need one."""
    values = [y for one in chart.series for y in one.y]
    label, factor = axis_for(quantity.axis, quantity.unit, values)
    series = [
        s._replace(y=_times(factor, s.y), low=_times(factor, s.low), high=_times(factor, s.high))
        for s in chart.series
    ]
    return chart._replace(
        y_label=label, series=series, log_y=needs_log_axis(values), least_y=quantity.least
    )
