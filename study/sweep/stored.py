"""A sweep's directory, opened."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow

from flowloom.base.errors import BadInputError
from flowloom.base.text import read_text
from flowloom.study.measuring.comparisons import compare
from flowloom.study.measuring.metrics import Row
from flowloom.study.storing.columns import JOB_COLUMNS
from flowloom.study.storing.run_directory import StoredRun, open_run

TABLE, MARK = "sweep.csv", "sweep.json"
_TEXT_COLUMNS = (
    "scheduler",
    "censored",
    "run",
    "idle_advice",
    "traffic_kinds",
    *JOB_COLUMNS.values(),
    "switch_drops",
    "peak_entries",
    "deadlock",
    "not_extrapolated",
)
# Its points differ in these too, but a chart has them as its intervals and its lines.
_NOT_SETTINGS = ("seed", "schedulers")


@dataclass(frozen=True)
class StoredSweep:
    """The results of a sweep. `path` is its directory."""

    path: Path
    settings: Sequence[str]  # the names of what was swept, beside seeds and schedulers
    rows: Sequence[Row]  # one for each point and scheduler

    @property
    def results(self) -> Any:
        """A PyArrow table, with a row for each point and scheduler."""
        return pyarrow.Table.from_pylist(list(self.rows))

    @property
    def comparisons(self) -> Any:
        """A PyArrow table: at each setting, each scheduler against the first, paired by seed."""
        return pyarrow.Table.from_pylist(self.compared)

    def run(self, name: str) -> StoredRun:
        """Opens the point that a row's `run` names."""
        return open_run(self.path / name)

    def grouped_by(self, settings: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in self.rows:
            groups.setdefault(tuple(row[key] for key in settings), []).append(row)
        return groups

    @cached_property
    def by_setting(self) -> dict[tuple[Any, ...], list[Row]]:
        return self.grouped_by(self.settings)

    @cached_property
    def compared(self) -> list[Row]:
        found = []
        for values, rows in self.by_setting.items():
            by_scheduler: dict[str, dict[int, Row]] = {}
            for row in rows:
                by_scheduler.setdefault(row["scheduler"], {})[row.get("seed", 0)] = row
            setting = dict(zip(self.settings, values, strict=True))
            found += [{**setting, **one._asdict()} for one in compare(by_scheduler)]
        return found


def _value(text: str) -> Any:
    for parse in (int, float, {"True": True, "False": False, "": None}.__getitem__):
        try:
            return parse(text)
        except (ValueError, KeyError):
            continue
    return text


def _column(name: str, cells: Sequence[str]) -> list[Any]:
    """Numbers, if every cell is one. An apostrophe kept a spreadsheet from running the text."""
    values = list(map(_value, cells))
    if name in _TEXT_COLUMNS or any(isinstance(value, str) for value in values):
        return [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for cell in cells]
    return values


def is_sweep(path: Path) -> bool:
    return (path / MARK).is_file()


def open_sweep(path: Path | str) -> StoredSweep:
    """Opens the directory of an earlier sweep."""
    path = Path(path)
    try:
        header, *lines = filter(None, csv.reader(io.StringIO(read_text(path / TABLE))))
        cells = zip(header, zip(*lines, strict=True), strict=True)
        columns = [_column(name, column) for name, column in cells]
        labels, _ = header[: header.index("scheduler")], header.index("run")
    except (ValueError, csv.Error):
        raise BadInputError(f"{path / TABLE} is not a sweep's table; run the sweep again") from None
    rows = [dict(zip(header, values, strict=True)) for values in zip(*columns, strict=True)]
    return StoredSweep(path, [name for name in labels if name not in _NOT_SETTINGS], rows)


def sweep_of(directories: Sequence[Path]) -> StoredSweep | None:
    """The sweep that these name: by its directory, or as several of its points."""
    if any(map(is_sweep, directories)):
        if len(directories) > 1:
            raise BadInputError("a sweep has a report of its own; name its directory alone")
        return open_sweep(directories[0])
    places = [directory.resolve() for directory in directories]
    if (
        len(places) < 2
        or len({place.parent for place in places}) > 1
        or not is_sweep(places[0].parent)
    ):
        return None
    sweep, names = open_sweep(places[0].parent), {place.name for place in places}
    rows = [row for row in sweep.rows if row["run"] in names]
    return replace(sweep, rows=rows) if len({row["run"] for row in rows}) == len(names) else None
