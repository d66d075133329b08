"""The charts of a report, as data. The page and the exported figures both draw these."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow.compute
from numpy.typing import NDArray

from flowloom.study.metrics import MOUSE_BYTES, Row
from flowloom.study.run_directory import StoredRun

# Okabe and Ito's colours, which most colour-blind readers can tell apart, and two more.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#555555", "#882255", "#999933"),
)
_QUANTILES = np.concatenate([np.linspace(0, 0.98, 99), [0.99, 0.995, 0.999, 1]])
_LARGE_BYTES = 10_000_000


@dataclass(frozen=True)
class Contender:
    """One scheduler of one run."""

    name: str
    run: StoredRun
    result: Row

    def _own(self, table: Any) -> Any:
        return table.filter(pyarrow.compute.equal(table["scheduler"], self.result["scheduler"]))

    @cached_property
    def flows(self) -> Any:
        return self._own(self.run.flows)

    @cached_property
    def links(self) -> Any:
        return self._own(self.run.links)

    def of_flows(self, column: str) -> NDArray[np.float64]:
        return np.asarray(self.flows[column].to_numpy(), float)

    @cached_property
    def loads(self) -> NDArray[np.float32]:
        """A row per link direction and a column per period; none if the run has no such record."""
        values = self.links["load"].combine_chunks().flatten().to_numpy(zero_copy_only=False)
        return np.nan_to_num(np.asarray(values, np.float32)).reshape(self.links.num_rows, -1)


def contenders(runs: Sequence[StoredRun]) -> list[Contender]:
    folders = [run.path.resolve().name for run in runs]
    if len(set(folders)) < len(folders):
        folders = [f"{number} {folder}" for number, folder in enumerate(folders, 1)]
    return [
        Contender(f"{folder}: " * (len(runs) > 1) + result["scheduler"], run, result)
        for folder, run in zip(folders, runs, strict=True)
        for result in run.summary["results"]
    ]


class Series(NamedTuple):
    name: str
    colour: str
    x: list[float]
    y: list[float]  # for a bar: nothing, or its margin of error


class Chart(NamedTuple):
    name: str  # of its files
    title: str
    kind: Literal["bars", "lines"]
    x_label: str
    y_label: str
    series: list[Series]
    log_x: bool = False
    marks: Sequence[tuple[str, float]] = ()  # upright lines


def _coloured(all_: Sequence[Contender]) -> Iterator[tuple[Contender, str]]:
    return ((one, COLOURS[number % len(COLOURS)]) for number, one in enumerate(all_))


def _bars(all_: Sequence[Contender], key: str, scale: float = 1) -> list[Series]:
    values = (
        (one, c, {**one.result, **one.result["control"]}.get(key)) for one, c in _coloured(all_)
    )
    return [
        Series(one.name, c, [value * scale], []) for one, c, value in values if value is not None
    ]


def _spread(all_: Sequence[Contender], values: Sequence[NDArray[np.float64]]) -> list[Series]:
    known = (found[np.isfinite(found)] for found in values)
    return [
        Series(
            one.name,
            colour,
            np.quantile(found, _QUANTILES, method="inverted_cdf").tolist(),
            _QUANTILES.tolist(),
        )
        for (one, colour), found in zip(_coloured(all_), known, strict=True)
        if len(found)
    ]


def _bounds(all_: Sequence[Contender]) -> list[tuple[str, float]]:
    """Those that all the runs share. Equal ones share a line."""
    shared: dict[float, list[str]] = {}
    for name, key in (
        ("bound", "bound_bps"),
        ("shortest paths", "shortest_paths_bps"),
        ("non-blocking", "nonblocking_bps"),
    ):
        values = {
            {**one.run.summary, **(one.run.summary.get("optimum") or {})}.get(key) for one in all_
        }
        if len(values) == 1 and (value := values.pop()):
            near = next(
                (known for known in shared if abs(known * 1e6 / value - 1) < 0.02), value / 1e6
            )
            shared.setdefault(near, []).append(name)
    return [(", ".join(names), value) for value, names in shared.items()]


def _arriving(one: Contender, colour: str) -> Series:
    links = one.links
    hosts = pyarrow.compute.filter(links["src"], pyarrow.compute.equal(links["port"], 0))
    to_hosts = np.asarray(pyarrow.compute.is_in(links["dst"], hosts.combine_chunks()))
    rates = np.nan_to_num(np.asarray(links["rate_bps"].to_numpy(), float))[to_hosts]
    return Series(
        one.name,
        colour,
        one.result.get("periods_s", []),
        (rates @ one.loads[to_hosts] / 1e6).tolist(),
    )


def _all_charts(all_: Sequence[Contender]) -> Iterator[Chart]:
    share = "Share of flows"
    yield Chart(
        "goodput",
        "Goodput against the optimum",
        "bars",
        "Mbit/s",
        "",
        _bars(all_, "goodput_bps", 1e-6),
        marks=_bounds(all_),
    )
    arriving = [series for pair in _coloured(all_) if any((series := _arriving(*pair)).y)]
    yield Chart(
        "over-time", "Traffic that reaches the hosts", "lines", "Time (s)", "Mbit/s", arriving
    )
    rates = [one.of_flows("goodput_bps") / 1e6 for one in all_]
    yield Chart(
        "flow-goodput", "Goodput of single flows", "lines", "Mbit/s", share, _spread(all_, rates)
    )
    inner = [np.asarray(one.links["utilisation"].to_numpy(), float) for one in all_]
    yield Chart(
        "link-load",
        "Load of single links",
        "lines",
        "Share of its rate",
        "Share of links",
        _spread(all_, inner),
    )
    classes = {
        "small": ("up to 100 KB", 0, MOUSE_BYTES),
        "medium": ("100 KB to 10 MB", MOUSE_BYTES, _LARGE_BYTES),
        "large": ("over 10 MB", _LARGE_BYTES, np.inf),
    }
    for name, (words, low, high) in classes.items():
        chosen = [(one.of_flows("bytes") > low) & (one.of_flows("bytes") <= high) for one in all_]
        for column, scale, title, unit in (
            ("fct_s", 1e3, "Completion time", "ms"),
            ("goodput_bps", 1e-6, "Goodput", "Mbit/s"),
        ):
            values = [
                scale * one.of_flows(column)[rows] for one, rows in zip(all_, chosen, strict=True)
            ]
            file = f"{title.lower().replace(' ', '-')}-{name}"
            yield Chart(
                file,
                f"{title}, flows {words}",
                "lines",
                unit,
                share,
                _spread(all_, values),
                column == "fct_s",
            )
    for key, title, unit in (
        ("reordered", "Reordering", "Segments that arrived late"),
        ("retransmissions", "Retransmissions", "Segments"),
        ("peak_rules", "Rules, at their peak", "Entries on all switches"),
        ("updates", "Work of the control loop", "Table updates"),
    ):
        yield Chart(key.replace("_", "-"), title, "bars", unit, "", _bars(all_, key))


def charts(all_: Sequence[Contender]) -> list[Chart]:
    return [chart for chart in _all_charts(all_) if any(any(s.x) for s in chart.series)]
