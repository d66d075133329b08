"""Writes the report of some runs, or of a sweep."""

from collections.abc import Sequence
from pathlib import Path

from flowloom.base.errors import BadInputError, unknown
from flowloom.study.report.export import exports, sweep_exports
from flowloom.study.report.page import render_bytes
from flowloom.study.report.sweep_page import render_sweep
from flowloom.study.storing.run_directory import RunWriter, claim, open_run
from flowloom.study.sweep.stored import sweep_of

_FORMATS = ("svg", "pdf", "csv")


def save_report(
    directories: Sequence[Path], formats: Sequence[str] = (), out: Path | None = None
) -> list[Path]:
    """The page, and the charts in each format. Returns the files."""
    formats = list(dict.fromkeys(map(str.lower, formats)))
    for name in set(formats) - set(_FORMATS):
        raise unknown("format", name, _FORMATS)
    sweep = sweep_of(directories)
    runs = [] if sweep else list(map(open_run, directories))
    try:
        files = {"report.html": render_sweep(sweep) if sweep else render_bytes(runs)}
    except (LookupError, TypeError, ValueError) as error:
        raise BadInputError(f"a run directory is damaged ({error!r}); name another") from None
    for name in formats:
        files.update(sweep_exports(sweep, name) if sweep else exports(runs, name))
    is_own = out is None and len(directories) == 1
    writer = RunWriter(directories[0] if is_own else claim(out, "report.html"))
    for name, content in files.items():
        writer.save_bytes(name, content)
    return [writer.path / name for name in files]
