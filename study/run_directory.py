"""A run directory: the resolved scenario, the summary, and per-flow and per-link tables."""

import functools
import itertools
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.text import read_text
from flowloom.study.metrics import Result, Row
from flowloom.study.scenario import Scenario, load_scenario
from flowloom.study.tables import SCHEMAS
from flowloom.traffic.workload import names_a_file

FORMAT = 1
_DEFAULT_PARENT = Path("runs")


def _write_table(tables: Sequence[Any], path: Path) -> None:
    pyarrow.parquet.write_table(pyarrow.concat_tables(tables), path)


def _read_table(name: str, directory: Path) -> Any:
    """A column that the run's release did not write yet is all null."""
    table = pyarrow.parquet.read_table(directory / f"{name}.parquet")
    for field in SCHEMAS[name]:
        if field.name not in table.column_names:
            table = table.append_column(field, pyarrow.nulls(table.num_rows, field.type))
    return table


def _claim(requested: Path | None) -> Path:
    """The scenario file is made exclusively, so two runs can never share a directory."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    numbered = (_DEFAULT_PARENT / (f"{stamp}-{n}" if n > 1 else stamp) for n in itertools.count(1))
    for path in [requested] if requested else numbered:
        try:
            if not (path.exists() and (not path.is_dir() or any(path.iterdir()))):
                path.mkdir(parents=True, exist_ok=True)
                (path / "scenario.toml").touch(exist_ok=False)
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

    def _replace(self, name: str, write: Callable[[Path], object]) -> None:
        partial = self.path / f".{name}.partial"
        try:
            write(partial)
            partial.replace(self.path / name)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise FlowloomError(
                f"cannot write {self.path / name}: {cause}; free some space"
            ) from None
        finally:
            partial.unlink(missing_ok=True)

    def save_scenario(self, scenario: Scenario) -> None:
        """With copies of its flow files, so that it runs again from here."""
        parts = scenario.traffic_parts
        for number, part in enumerate(parts):
            if names_a_file(part):
                parts[number] = f"traffic-{number + 1}.csv"
                self._replace(parts[number], functools.partial(shutil.copyfile, part))
        text = scenario.model_copy(update={"traffic": tuple(parts)}).to_toml()
        self._replace("scenario.toml", lambda path: path.write_text(text, "utf-8"))

    def save_results(self, summary: Row, results: Sequence[Result]) -> None:
        """The summary comes last, so it never names a result that the tables lack."""
        for name in SCHEMAS:
            tables = [getattr(result, name) for result in results]
            self._replace(f"{name}.parquet", functools.partial(_write_table, tables))
        text = json.dumps({"format": FORMAT, **summary}, indent=2) + "\n"
        self._replace("run.json", lambda path: path.write_text(text))


@contextmanager
def new_run_directory(requested: Path | None) -> Iterator[RunWriter]:
    """A run that ends before its first result leaves nothing behind."""
    target = (requested or _DEFAULT_PARENT / "new").absolute()
    made = [folder for folder in target.parents if not os.path.exists(folder)]
    existed = requested is not None and os.path.exists(requested)
    path = _claim(requested)
    try:
        yield RunWriter(path)
    finally:
        if not (path / "run.json").exists():
            for file in path.iterdir():
                file.unlink()
            for folder in made if existed else [path, *made]:
                if not any(folder.iterdir()):
                    folder.rmdir()


@dataclass(frozen=True)
class StoredRun:
    summary: Row
    scenario: Scenario
    flows: Any  # a pyarrow.Table, as is `links`
    links: Any


def open_run(path: Path | str) -> StoredRun:
    path = Path(path)
    try:
        summary = json.loads(read_text(path / "run.json"))
        if summary["format"] != FORMAT:
            raise BadInputError(
                f"{path} has format {summary['format']}, and this release reads {FORMAT}; upgrade"
            )
        tables = [_read_table(name, path) for name in SCHEMAS]
    except (ValueError, LookupError, TypeError, OSError):
        raise BadInputError(f"{path} is not a whole run directory; name another") from None
    return StoredRun(summary, load_scenario(path / "scenario.toml", {}), *tables)
