"""A run directory: the resolved scenario, the summary, and per-flow and per-link tables."""

import fcntl
import functools
import itertools
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import collected_notes
from flowloom.base.text import read_text
from flowloom.study.checking.scenario import Scenario, load_scenario
from flowloom.study.measuring.metrics import Result, Row
from flowloom.study.storing.bundle import bundle
from flowloom.study.storing.columns import flat_result

FORMAT = 1
EXPLANATION = "explanation.json"
_DEFAULT_PARENT = Path("runs")
_DICTIONARY_BYTES = 2**16  # Parquet then soon gives up on a column whose values seldom repeat
_TABLES = ("flows", "links")


def _arrow() -> Any:
    """Imported late, for the reason that measuring/tables.py gives."""
    import pyarrow.parquet

    return pyarrow


def joined_tables(results: Sequence[Result]) -> tuple[Any, Any]:
    """All the flows, and all the links."""
    flows, links = zip(*((result.flows, result.links) for result in results), strict=True)
    return _arrow().concat_tables(flows), _arrow().concat_tables(links)


def _read_table(name: str, directory: Path) -> Any:
    """A column that the run's release did not write yet is all null."""
    from flowloom.study.measuring.tables import SCHEMAS

    table = _arrow().parquet.read_table(directory / f"{name}.parquet")
    for field in SCHEMAS[name]:
        if field.name not in table.column_names:
            table = table.append_column(field, _arrow().nulls(table.num_rows, field.type))
    return table


def claim(requested: Path | None, first_file: str) -> Path:
    """The first file is made exclusively, so two runs can never share a directory."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    numbered = (_DEFAULT_PARENT / (f"{stamp}-{n}" if n > 1 else stamp) for n in itertools.count(1))
    for path in [requested] if requested else numbered:
        try:
            if not (path.exists() and (not path.is_dir() or any(path.iterdir()))):
                path.mkdir(parents=True, exist_ok=True)
                (path / first_file).touch(exist_ok=False)
                return path
        except FileExistsError:
            if not path.is_dir():
                raise BadInputError(f"a file is in the way of {path}; choose with --out") from None
        except OSError as error:
            raise BadInputError(
                f"cannot make {path}: {error.strerror}; choose with --out"
            ) from None
    raise BadInputError(f"{requested} already exists, and a run never overwrites; choose another")


class RunWriter:
    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def has_results(self) -> bool:
        return (self.path / "run.json").exists()

    def _replace(self, writers: Mapping[str, Callable[[Path], object]]) -> None:
        """No file takes its place until all are written."""
        partials = {name: self.path / f".{name}.partial" for name in writers}
        try:
            for name, write in writers.items():
                write(partials[name])
            for name, partial in partials.items():
                partial.replace(self.path / name)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise FlowloomError(
                f"cannot write {self.path / name}: {cause}; free some space"
            ) from None
        finally:
            for partial in partials.values():
                partial.unlink(missing_ok=True)

    def folder(self, name: str) -> "RunWriter":
        try:
            (self.path / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FlowloomError(
                f"cannot make {self.path / name}: {error.strerror}; free some space"
            ) from None
        return RunWriter(self.path / name)

    def save_scenario(self, scenario: Scenario) -> None:
        """With copies of the files that it names, so that it runs again from here."""
        scenario, files = bundle(scenario)
        self._replace(
            {name: functools.partial(shutil.copyfile, one) for name, one in files.items()}
        )
        self.save_text("scenario.toml", scenario.to_toml())

    def save_text(self, name: str, text: str) -> None:
        self.save_bytes(name, text.encode())

    def save_bytes(self, name: str, content: bytes) -> None:
        self._replace({name: lambda path: path.write_bytes(content)})

    def save_results(self, summary: Row, results: Sequence[Result]) -> None:
        """The summary comes last, so it never names a result that the tables lack."""
        tables = {
            f"{name}.parquet": functools.partial(
                _arrow().parquet.write_table, table, dictionary_pagesize_limit=_DICTIONARY_BYTES
            )
            for name, table in zip(_TABLES, joined_tables(results), strict=True)
        }
        text = json.dumps({"format": FORMAT, **summary}, indent=2) + "\n"
        self._replace({**tables, "run.json": lambda path: path.write_text(text)})
        (self.path / "report.html").unlink(missing_ok=True)  # it is of the results before


@contextmanager
def _alone_in(path: Path) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(OSError):  # not every file system has locks
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BadInputError(f"another run is writing to {path}; choose another") from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def new_run_directory(requested: Path | None, may_resume: bool = False) -> Iterator[RunWriter]:
    """A run that ends before its first result leaves nothing behind."""
    if may_resume and requested is not None and os.path.exists(requested / "run.json"):
        with _alone_in(requested):
            yield RunWriter(requested)
        return
    target = (requested or _DEFAULT_PARENT / "new").absolute()
    made = [folder for folder in target.parents if not os.path.exists(folder)]
    existed = requested is not None and os.path.exists(requested)
    path = claim(requested, "scenario.toml")
    try:
        with _alone_in(path):
            yield RunWriter(path)
    finally:
        if not (path / "run.json").exists():
            for file in path.iterdir():
                shutil.rmtree(file) if file.is_dir() else file.unlink()
            for folder in made if existed else [path, *made]:
                if not any(folder.iterdir()):
                    folder.rmdir()


@dataclass(frozen=True)
class StoredRun:
    """The results of a run. `summary` is what `run --json` prints, and `path` its directory."""

    summary: Row
    scenario: Scenario
    flows: Any  # a pyarrow.Table, as is `links`
    links: Any
    path: Path

    @property
    def results(self) -> Any:
        """The summary's results as a table, a row per scheduler: its means over the seeds."""
        return _arrow().Table.from_pylist(list(map(flat_result, self.summary["results"])))

    @property
    def results_by_seed(self) -> Any:
        """A row per seed and scheduler."""
        runs = self.summary.get("runs") or [self.summary]
        return _arrow().Table.from_pylist(
            [{"seed": run["seed"], **flat_result(one)} for run in runs for one in run["results"]]
        )

    @property
    def comparisons(self) -> Any:
        """Each scheduler against the first, a row per metric."""
        return _arrow().Table.from_pylist(self.summary.get("comparisons", []))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, OSError, RecursionError):
        raise BadInputError(f"{path} is not a whole run directory; name another") from None


def read_summary(path: Path) -> Row:
    with _reading(path):
        summary: Row = json.loads(read_text(path / "run.json"))
        if summary["format"] != FORMAT:
            raise BadInputError(
                f"{path} has format {summary['format']}, and this release reads {FORMAT}; upgrade"
            )
        if not list(map(flat_result, summary["results"])):
            raise ValueError
    return summary


def read_flows(
    path: Path, scheduler: str, columns: Sequence[str]
) -> dict[str, NDArray[np.float64]]:
    """Some of the numbers of one scheduler's flows, with NaN for what is null. Those that began in
    the warm-up are left out."""
    with _reading(path):
        own: list[tuple[str, str, object]] = [("scheduler", "==", scheduler)]
        if "in_warmup" in _arrow().parquet.read_schema(path / "flows.parquet").names:
            own.append(("in_warmup", "==", False))
        table = _arrow().parquet.read_table(
            path / "flows.parquet", columns=list(columns), filters=own
        )
    return {name: np.asarray(table[name].to_numpy(), float) for name in columns}


def _rows_named_by(summary: Row, table: Any) -> Any:
    """A run that was killed as it saved may have later results in a table than in its summary."""
    from flowloom.study.measuring.arrow import codes_of, numbers_in

    names, codes = codes_of(table["scheduler"])
    is_named = np.isin(names, [result["scheduler"] for result in summary["results"]])[codes]
    last_seed = (summary.get("runs") or [summary])[-1]["seed"]
    return table.slice(0, int(np.sum(is_named & ~(numbers_in(table["seed"]) > last_seed))))


def open_run(path: Path | str) -> StoredRun:
    """Opens the directory of an earlier run."""
    path = Path(path)
    summary = read_summary(path)
    with _reading(path):
        flows, links = (_rows_named_by(summary, _read_table(name, path)) for name in _TABLES)
    with collected_notes():  # they are about running it again
        scenario = load_scenario(path / "scenario.toml", {})
    return StoredRun(summary, scenario, flows, links, path)
