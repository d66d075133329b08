"""The command that writes an FCT file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from flowloom.base.errors import BadInputError, reported
from flowloom.study.cli.options import app, option


@app.command(epilog="Example: flowloom fct runs/mine -s conweave > conweave_out_fct.txt")
def fct(
    directory: Annotated[Path, typer.Argument(metavar="RUN", help="A run's directory.")],
    scheduler: Annotated[
        str | None, option("SPEC", "Whose flows, if the run has several.", "-s", "--scheduler")
    ] = None,
    seed: Annotated[
        int | None, option("N", "Which of the run's seeds. Default: the first.")
    ] = None,
    hpcc: Annotated[
        bool, typer.Option("--hpcc", help="Write HPCC's addresses, in place of node numbers.")
    ] = False,
) -> None:
    """Print a run's flows as the FCT file of conweave-ns3 or HPCC."""
    from flowloom.study.storing.run_directory import open_run
    from flowloom.study.sweep.stored import is_sweep
    from flowloom.study.tools.fct_file import fct_lines

    if is_sweep(directory):
        raise BadInputError(
            f"{directory} is a sweep; name one of its points, from sweep.csv's run column"
        )
    with reported():
        sys.stdout.writelines(fct_lines(open_run(directory), scheduler, seed, hpcc))
