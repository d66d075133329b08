"""A sweep's directory: a run directory per finished point, and one table of them all."""

import itertools
import json
import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import assume
from flowloom.base.version import VERSION
from flowloom.study.measuring.metrics import Row
from flowloom.study.optimum.throughput import Optimum
from flowloom.study.storing.columns import flat_result, to_csv
from flowloom.study.storing.run_directory import RunWriter, read_summary
from flowloom.study.sweep.points import Point
from flowloom.study.sweep.stored import MARK
from flowloom.study.sweep.stored import TABLE as TABLE
from flowloom.study.sweep.workers import Files, in_parallel, serially

_FORMAT = 1
_MOST_BYTES_COPIED = 2**20
_BOUNDS = (*Optimum._fields, "least_peak_utilisation")


@dataclass(frozen=True)
class Swept:
    directory: Path
    rows: list[Row]  # one per finished point and scheduler
    failures: list[tuple[Point, str]]
    reused: int  # points that an earlier sweep had finished


def _version_of(mark: Path) -> str:
    """The first releases stored none."""
    try:
        return str(json.loads(mark.read_text())["version"])
    except (ValueError, LookupError, TypeError):
        return "0.1.0"


def _claim(directory: Path) -> None:
    mark = directory / MARK
    try:
        directory.mkdir(parents=True, exist_ok=True)
        if not mark.exists():
            if any(directory.iterdir()):
                raise BadInputError(f"{directory} holds something else; choose with --out")
        elif (version := _version_of(mark)) == VERSION:
            return
        elif any(directory.glob("*/run.json")):
            assume(
                f"{directory} was last swept by Flowloom {version}, and this is {VERSION}: "
                "the points of that release are not used"
            )
        mark.write_text(json.dumps({"format": _FORMAT, "version": VERSION}) + "\n")
    except OSError as error:
        raise BadInputError(
            f"cannot make {directory}: {error.strerror}; choose with --out"
        ) from None


def _store(files: Files, place: Path, latest: Path | None) -> None:
    """Whole or not at all. A large input that the `latest` point has too is linked, not copied."""
    scratch = None
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=place.parent))
        for name, content in files.items():
            file = scratch / Path(name).name
            with suppress(OSError):
                is_large = len(content) > _MOST_BYTES_COPIED
                if latest and is_large and (latest / file.name).read_bytes() == content:
                    file.hardlink_to(latest / file.name)
                    continue
            file.write_bytes(content)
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
            bounds = {key: (summary["optimum"] or {}).get(key) for key in _BOUNDS}
            rows += [
                {**labels, **flat_result(result), **bounds, "run": point.name}
                for result in summary["results"]
            ]
    return rows


def _is_simulated(point: Point) -> bool:
    return point.scenario.engine in ("packet", "flow")


def _finished_in(directory: Path) -> set[str]:
    return {file.parent.name for file in directory.glob("[!.]*/run.json")}


def note_points_left_out(swept: Swept) -> None:
    if count := len(_finished_in(swept.directory) - {row["run"] for row in swept.rows}):
        assume(
            f"{swept.directory} has {count:,} more points, which {TABLE} and the report now leave "
            "out; a sweep that names them brings them back without running them"
        )


@contextmanager
def _claimed(directory: Path) -> Iterator[None]:
    """A sweep that finishes no point leaves nothing."""
    _claim(directory)
    try:
        yield
    except KeyboardInterrupt:
        if count := len(_finished_in(directory)):
            kept = f"{directory} keeps {count:,} finished points, and the same command goes on"
            raise KeyboardInterrupt(kept) from None
        raise
    finally:
        if [file.name for file in directory.glob("*")] == [MARK]:
            shutil.rmtree(directory)


def _run_missing(
    sweeps: Mapping[Path, Sequence[Point]],
    cluster: str | None,
    workers: int | None,
    tell: Callable[[str], None],
) -> tuple[int, list[tuple[Point, str]]]:
    """How many points it ran, and those that failed."""
    missing, places = dict[str, Point](), defaultdict[str, list[Path]](list)
    for directory, points in sweeps.items():
        for name, point in {point.name: point for point in points}.items():
            if not (directory / name).exists():
                missing[name] = point
                places[name].append(directory / name)
    simulated = [point for point in missing.values() if _is_simulated(point)]
    # A lab measures the machine that it shares, so these have it to themselves.
    labs = [point for point in missing.values() if not _is_simulated(point)]
    finishing = itertools.chain(in_parallel(simulated, cluster, workers), serially(labs))
    failures, latest = [], None
    for number, (point, outcome) in enumerate(finishing, 1):
        for assumption in outcome.assumptions:
            assume(assumption)
        if outcome.failure is None:
            for place in places[point.name]:
                _store(outcome.files, place, latest)
                latest = place
        else:
            failures.append((point, outcome.failure))
        sweep = f"{places[point.name][0].parent.name}, " if len(sweeps) > 1 else ""
        ending = f"failed: {outcome.failure}" if outcome.failure else "done"
        tell(f"[{number}/{len(missing)}] {sweep}{point}: {ending}")
    return len(missing), failures


def run_together(
    sweeps: Mapping[Path, Sequence[Point]],
    cluster: str | None = None,
    workers: int | None = None,
    tell: Callable[[str], None] = lambda line: None,
) -> None:
    """Runs the simulated points that these directories lack, so that no worker waits for the end
    of a sweep, and a point that two of them share runs once. `run_sweep` then does the rest, and
    tries any that failed again."""
    with ExitStack() as claims:
        for directory in sweeps:
            claims.enter_context(_claimed(directory))
        simulated = {place: list(filter(_is_simulated, own)) for place, own in sweeps.items()}
        _run_missing(simulated, cluster, workers, tell)


def run_sweep(
    points: Sequence[Point],
    directory: Path,
    cluster: str | None = None,
    workers: int | None = None,
    tell: Callable[[str], None] = lambda line: None,
) -> Swept:
    """Runs the points that `directory` lacks."""
    with _claimed(directory):
        try:
            ran, failures = _run_missing({directory: points}, cluster, workers, tell)
        finally:
            if rows := _rows(points, directory):
                table = to_csv(list(rows[0]), map(dict.values, rows))
                RunWriter(directory).save_text(TABLE, table)
    return Swept(directory, rows, failures, len({point.name for point in points}) - ran)
