"""Flowloom from Python: run a scenario or a sweep, and get tables and figures back."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.study.checking.objects import ObjectFiles
from flowloom.study.checking.scenario import load_scenario, read_values
from flowloom.study.explaining.explain import explain_run
from flowloom.study.report.catalogue import ALL, STANDARD, chosen
from flowloom.study.report.saving import save_report
from flowloom.study.report.selection import offers_of
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import StoredRun, open_run
from flowloom.study.sweep.directory import note_points_left_out, run_sweep
from flowloom.study.sweep.points import parse_axes, points_of
from flowloom.study.sweep.stored import StoredSweep, open_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "BadInputError",
    "StoredRun",
    "StoredSweep",
    "explain",
    "figure",
    "figure_names",
    "open_run",
    "open_sweep",
    "run",
    "sweep",
]


@contextmanager
def _object_files() -> Iterator[ObjectFiles]:
    with tempfile.TemporaryDirectory(prefix="flowloom") as folder:
        files = ObjectFiles(Path(folder))
        try:
            yield files
        except BadInputError as error:
            raise BadInputError(files.label(str(error))) from None


def run(
    scenario: Path | str | None = None,
    *,
    out: Path | str | None = None,
    threads: int = 1,
    trace: str | None = None,
    **settings: object,
) -> StoredRun:
    """As `flowloom run`. `settings` are a scenario file's keys, and override the file's.

    Wherever a file may be named, a `Path` will do. `topo` may be a NetworkX graph, whose nodes are
    switches unless they have `type="host"`. `traffic` may be a DataFrame with a flow file's
    columns, or a list of dicts or of tuples (src, dst, bytes, start). A scheduler may be a class,
    or a pair of a class and a dict of its options. Bad input raises BadInputError.

    With `threads`, a simulator uses so many cores, and a scheduler may run in another process.
    `trace` is what `--trace` takes.
    """
    with _object_files() as files:
        given = {key: files.setting(key, value) for key, value in settings.items()}
        loaded = load_scenario(None if scenario is None else Path(scenario), given)
        names = files.label(list(loaded.schedulers))
        summary = run_scenario(
            loaded,
            None if out is None else Path(out),
            report=False,
            names=names,
            threads=threads,
            trace=trace,
        )
    save_report([Path(summary["directory"])])
    return open_run(summary["directory"])


def sweep(
    scenario: Path | str | None = None,
    *,
    vary: Mapping[str, Iterable[object]] | None = None,
    seeds: int | None = None,
    out: Path | str = "runs/sweep",
    workers: int | None = None,
    **settings: object,
) -> StoredSweep:
    """As `flowloom sweep`, with the settings that `run` takes.

    `vary` gives the values of each axis: a setting, or a {blank} in a spec. `seeds` runs seeds 1 to
    N. Points that `out` has already are not run again. If any point fails, it raises FlowloomError
    once the others are done.
    """
    path = Path("sweep" if scenario is None else scenario)
    with _object_files() as files:

        def beside_us(key: str, value: object) -> Any:
            """The sweep's own files are found beside it, and ours in the working directory."""
            value = files.setting(key, value)
            if key not in ("topo", "traffic", "schedulers", "p4") or path.parent == Path():
                return value
            moved = load_scenario(None, {key: value}).with_files(lambda role, file: file.absolute())
            return list(found) if isinstance(found := getattr(moved, key), tuple) else found

        values = {} if scenario is None else read_values(path)
        values |= {
            key: beside_us(key, value) for key, value in settings.items() if value is not None
        }
        axes = {key: [beside_us(key, one) for one in own] for key, own in (vary or {}).items()}
        points = [
            replace(point, labels={key: files.label(value) for key, value in point.labels.items()})
            for point in points_of(values, path, False, axes | parse_axes([], seeds))
        ]
        swept = run_sweep(points, Path(out), workers=workers)
    if swept.rows:
        note_points_left_out(swept)
        save_report([swept.directory])
    for point, cause in swept.failures:
        raise FlowloomError(f"{len(swept.failures)} points failed, among them {point}: {cause}")
    return open_sweep(swept.directory)


def explain(
    run: StoredRun,
    schedulers: Sequence[str] = (),
    *,
    flow: int | str | None = None,
    seed: int | None = None,
    count: int = 3,
    job: int | None = None,
) -> dict[str, Any]:
    """As `flowloom explain --json`: where the slowest flows' time went, and where the first
    scheduler lost to the second. By default, those are the run's worst and its best."""
    names = [schedulers] if isinstance(schedulers, str) else schedulers
    return explain_run(run, names, None if flow is None else str(flow), seed, count, job=job)


_Results = StoredRun | Sequence[StoredRun] | StoredSweep


def _runs_or_sweep(results: _Results) -> Sequence[StoredRun] | StoredSweep:
    if not results:
        raise BadInputError("there is no run to draw; give a run, a list of runs or a sweep")
    return [results] if isinstance(results, StoredRun) else results


def figure_names(results: _Results, *, standard: bool = False) -> list[str]:
    """The names of the figures of a run, a list of runs or a sweep.

    With `standard`, only those that `flowloom report --export` writes by default.
    """
    offers = offers_of(_runs_or_sweep(results))
    return [chart.name for chart in chosen(offers, [STANDARD if standard else ALL])]


def figure(results: _Results, name: str, *, labels: Mapping[str, str] | None = None) -> "Figure":
    """One of those figures, as a matplotlib Figure as wide as a paper's column.

    `name` may also be any result column, such as `queue_peak`, or in a sweep `queue_peak-by-load`.
    `labels` gives your own words for schemes, runs, swept settings and variants.

    A notebook shows it. Restyle it through `figure.axes[0]`, and save it with `figure.savefig`.
    """
    from flowloom.study.report.figures import drawn

    first, *others = chosen(offers_of(_runs_or_sweep(results), labels or {}), [name])
    if others:
        raise BadInputError(
            f"{name!r} stands for {1 + len(others)} figures; name one, such as {first.name}"
        )
    return drawn([first])
