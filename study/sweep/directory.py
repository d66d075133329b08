"""A sweep's directory: a run directory per finished point, and one table of them all."""

import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import assume
from flowloom.study.measuring.metrics import Row
from flowloom.study.optimum.throughput import Optimum
from flowloom.study.storing.columns import flat_result, to_csv
from flowloom.study.storing.run_directory import RunWriter, read_summary
from flowloom.study.sweep.points import Point
from flowloom.study.sweep.stored import MARK
from flowloom.study.sweep.stored import TABLE as TABLE
from flowloom.study.sweep.workers import Files, Outcome, in_parallel, serially

_FORMAT = 1


@dataclass(frozen=True)
class Swept:
    directory: Path
    rows: list[Row]  # one per finished point and scheduler
    failures: list[tuple[Point, str]]
    reused: int  # points that an earlier sweep had finished


def _claim(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        if not (directory / MARK).exists():
            if any(directory.iterdir()):
                raise BadInputError(f"{directory} holds something else; choose with --out")
            (directory / MARK).write_text(json.dumps({"format": _FORMAT}) + "\n")
    except OSError as error:
        raise BadInputError(
            f"cannot make {directory}: {error.strerror}; choose with --out"
        ) from None


def _store(files: Files, place: Path) -> None:
    """Whole or not at all."""
    scratch = None
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=place.parent))
        for name, content in files.items():
            (scratch / Path(name).name).write_bytes(content)
        scratch.chmod(place.parent.stat().st_mode & 0o777)
        scratch.rename(place)
    except OSError as error:
        if not (place / "run.json").exists():  # or another sweep has just finished it
            raise FlowloomError(f"cannot write {place}: {os.strerror(error.errno or 0)}") from None
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def _rows(points: Sequence[Point], directory: Path) -> list[Row]:
    rows = []
    for point in points:
        if (directory / point.name).exists():
            summary = read_summary(directory / point.name)
            labels = {
                k: " ".join(map(str, v)) if isinstance(v, list) else v
                for k, v in point.labels.items()
            }
            bounds = {key: (summary["optimum"] or {}).get(key) for key in Optimum._fields}
            rows += [
                {**labels, **flat_result(result), **bounds, "run": point.name}
                for result in summary["results"]
            ]
    return rows


def run_together(
    sweeps: Mapping[Path, Sequence[Point]],
    cluster: str | None = None,
    workers: int | None = None,
    tell: Callable[[str], None] = lambda line: None,
) -> None:
    """Runs the simulated points that these directories lack, so that no worker waits for the end
    of a sweep, and a point that two of them share runs once. `run_sweep` then does the rest, and
    tries any that failed again."""
    missing = {
        directory / point.name: point
        for directory, points in sweeps.items()
        for point in points
        if _is_simulated(point) and not (directory / point.name).exists()
    }
    distinct = list({point.name: point for point in missing.values()}.values())
    for number, (point, outcome) in enumerate(in_parallel(distinct, cluster, workers), 1):
        places = [place for place in missing if place.name == point.name]
        for assumption in outcome.assumptions:
            assume(assumption)
        for place in places if outcome.failure is None else ():
            _claim(place.parent)
            _store(outcome.files, place)
        tell(f"[{number}/{len(distinct)}] {places[0].parent.name}, {_ending(point, outcome)}")


def _is_simulated(point: Point) -> bool:
    return point.scenario.engine in ("packet", "flow")


def _ending(point: Point, outcome: Outcome) -> str:
    return f"{point}: failed: {outcome.failure}" if outcome.failure else f"{point}: done"


def run_sweep(
    points: Sequence[Point],
    directory: Path,
    cluster: str | None = None,
    workers: int | None = None,
    tell: Callable[[str], None] = lambda line: None,
) -> Swept:
    """Runs the points that `directory` lacks."""
    distinct = {point.name: point for point in points}.values()
    _claim(directory)
    missing = [point for point in distinct if not (directory / point.name).exists()]
    simulated = [point for point in missing if _is_simulated(point)]
    # A lab measures the machine that it shares, so these have it to themselves.
    labs = [point for point in missing if not _is_simulated(point)]
    failures = []
    try:
        finishing = itertools.chain(in_parallel(simulated, cluster, workers), serially(labs))
        for number, (point, outcome) in enumerate(finishing, 1):
            for assumption in outcome.assumptions:
                assume(assumption)
            if outcome.failure is None:
                _store(outcome.files, directory / point.name)
            else:
                failures.append((point, outcome.failure))
            tell(f"[{number}/{len(missing)}] {_ending(point, outcome)}")
    finally:
        if rows := _rows(points, directory):
            RunWriter(directory).save_text(TABLE, to_csv(list(rows[0]), map(dict.values, rows)))
        elif [file.name for file in directory.glob("*")] == [MARK]:
            shutil.rmtree(directory)
    return Swept(directory, rows, failures, len(distinct) - len(missing))
