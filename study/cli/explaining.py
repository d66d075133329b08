"""The command that says why."""

import json
from pathlib import Path
from typing import Annotated

import typer

from flowloom.base.errors import BadInputError, reported
from flowloom.study.cli.options import Json, app, option


@app.command(epilog="Example: flowloom explain runs/mine -s drill -s scatter")
def explain(
    directory: Annotated[Path, typer.Argument(metavar="RUN", help="A simulated run's directory.")],
    scheduler: Annotated[
        list[str] | None,
        option(
            "SPEC",
            "What to explain; a second is compared with it. Default: the worst and the best.",
            "-s",
            "--scheduler",
        ),
    ] = None,
    flow: Annotated[
        str | None,
        option("FLOW", "A flow's number, or its hosts, like h0:h5. Default: the slowest."),
    ] = None,
    count: Annotated[int, option("N", "How many of the slowest flows to show. Default: 3.")] = 3,
    seed: Annotated[
        int | None, option("N", "Which of the run's seeds. Default: the first.")
    ] = None,
    as_json: Json = False,
    job: Annotated[
        int | None, option("N", "The job whose critical path to show. Default: the last to end.")
    ] = None,
) -> None:
    """Say why a run's slowest flows were slow, and where one scheduler lost to another."""
    from flowloom.study.explaining.explain import explain_run
    from flowloom.study.report.saving import save_report
    from flowloom.study.showing.activity import Activity
    from flowloom.study.showing.display import print_table
    from flowloom.study.showing.explanation import sections
    from flowloom.study.storing.run_directory import EXPLANATION, RunWriter, open_run
    from flowloom.study.sweep.stored import is_sweep

    if is_sweep(directory):
        raise BadInputError(
            f"{directory} is a sweep; name one of its points, from sweep.csv's run column"
        )
    with reported(), Activity() as activity:
        run = open_run(directory)
        found = explain_run(
            run,
            scheduler or (),
            flow,
            seed,
            count,
            lambda name, _: activity.phase(f"Running {name} again"),
            job,
        )
        activity.phase("Writing the report")
        RunWriter(directory).save_text(EXPLANATION, json.dumps(found, indent=2) + "\n")
        save_report([directory])
    if as_json:
        print(json.dumps(found))
        return
    for section in sections(found):
        print(f"{section.title}.")
        print_table(section.header, section.rows)
        print(*section.remarks, sep="\n", end="\n\n")
    print(f"Report: {directory / 'report.html'}")
