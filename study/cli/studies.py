"""The commands that sweep, reproduce papers and write reports."""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer

from flowloom.base.errors import BadInputError, FlowloomError, reported
from flowloom.study.cli.options import Json, app, option

Cluster = Annotated[
    str | None,
    option("ADDRESS", "Send the runs to the Dask cluster at this address. Default: run here."),
]
TlsCa = Annotated[Path | None, option("PEM", "The CA certificate that verifies a tls:// cluster.")]
TlsCert = Annotated[
    Path | None, option("PEM", "The client certificate to present to a tls:// cluster.")
]
TlsKey = Annotated[Path | None, option("PEM", "The private key of the client certificate.")]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, help="Run this many simulations at once. Default: one per core."
    ),
]
Full = Annotated[
    bool, typer.Option("--full", help="Apply the larger settings in the file's [full] table.")
]


def _tell(line: str) -> None:
    print(line, file=sys.stderr)


def _fail_if_any(failures: int) -> None:
    if failures:
        raise FlowloomError(f"{failures} points failed; repeat the command to run only those again")


@app.command(epilog="Example: flowloom sweep mine.toml --seeds 5 --vary queue=20 --vary queue=100")
def sweep(
    scenario: Annotated[
        Path, typer.Argument(metavar="SCENARIO.toml", help="The scenario file to sweep.")
    ],
    vary: Annotated[
        list[str] | None, option("KEY=VALUE", "Sweep a setting. Repeat the flag for each value.")
    ] = None,
    seeds: Annotated[int | None, option("N", "Run each setting with random seeds 1 to N.")] = None,
    full: Full = False,
    cluster: Cluster = None,
    workers: Workers = None,
    out: Annotated[
        Path | None, option("DIR", "Write the results to this directory. Default: runs/sweep-NAME.")
    ] = None,
    as_json: Json = False,
    tls_ca_file: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Run a parameter sweep over settings and seeds. Finished runs are not repeated."""
    from flowloom.study.report.saving import save_report
    from flowloom.study.showing.activity import Activity
    from flowloom.study.showing.display import print_sweep
    from flowloom.study.sweep.cluster import use_tls
    from flowloom.study.sweep.directory import TABLE, note_points_left_out, run_sweep
    from flowloom.study.sweep.points import load_points, parse_axes

    use_tls(cluster, tls_ca_file, tls_cert, tls_key)
    points = load_points(scenario, full, parse_axes(vary or [], seeds))
    directory = out or Path(f"runs/sweep-{scenario.stem}")
    with reported(), Activity() as activity:
        activity.phase(f"Running {len(points):,} points")
        swept = run_sweep(points, directory, cluster, workers, activity.say)
        if swept.rows:
            note_points_left_out(swept)
            activity.phase("Writing the report")
            save_report([swept.directory])
    if as_json:
        failures = [{**point.labels, "cause": cause} for point, cause in swept.failures]
        facts = {"directory": str(swept.directory), "reused": swept.reused, "failures": failures}
        print(json.dumps({**facts, "results": swept.rows}))
    elif swept.rows:
        print_sweep(swept.rows, [key for key in points[0].labels if key != "seed"])
        print(f"{swept.reused} points were there already. Every row: {swept.directory / TABLE}")
        print(f"Report: {swept.directory / 'report.html'}")
    _fail_if_any(len(swept.failures))


@app.command(epilog="Example: flowloom reproduce dahu")
def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]",
            help="Choose localflow, dahu, hedera, mincost, micetrap, conga, drill, hula, adaptive, "
            "ultra-ethernet, reps, conweave, compare, collectives, roce, or one experiment. "
            "Default: all.",
        ),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run at the papers' own scale. This implies --decide.")
    ] = False,
    cluster: Cluster = None,
    workers: Workers = None,
    out: Annotated[
        Path | None, option("DIR", "Write the results to this directory. Default: runs/reproduce.")
    ] = None,
    as_json: Json = False,
    tls_ca_file: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    decide: Annotated[
        bool,
        typer.Option(
            "--decide", help="Add seeds until each claim's confidence interval settles it."
        ),
    ] = False,
) -> None:
    """Run the papers' experiments, and compare our results with the published ones."""
    from flowloom.study.report.export import figure
    from flowloom.study.reproduce import plots, run
    from flowloom.study.showing.activity import Activity
    from flowloom.study.showing.display import print_table
    from flowloom.study.storing.run_directory import RunWriter
    from flowloom.study.sweep.cluster import use_tls
    from flowloom.study.sweep.directory import Swept, run_sweep, run_together
    from flowloom.study.sweep.points import Point

    use_tls(cluster, tls_ca_file, tls_cert, tls_key)
    directory, records, failures = out or Path("runs/reproduce"), [], []
    latest: dict[str, Swept] = {}  # an experiment is swept again whenever it gets more seeds

    def sweep_one(experiment: str, points: Sequence[Point]) -> Swept:
        _tell(f"{run.SCENARIOS / experiment}.toml")
        with reported(), Activity() as activity:
            activity.phase(f"Running {experiment}")
            swept = run_sweep(points, directory / experiment, cluster, workers, activity.say)
        failures.extend(swept.failures)
        latest[experiment] = swept
        return swept

    def prepare(experiments: Mapping[str, Sequence[Point]]) -> None:
        sweeps = {directory / name: points for name, points in experiments.items()}
        with reported(), Activity() as activity:
            activity.phase("Running the experiments")
            run_together(sweeps, cluster, workers, activity.say)

    for name, findings in run.reproduce(paper, full, sweep_one, decide, prepare):
        records += findings.records
        directory.mkdir(parents=True, exist_ok=True)
        RunWriter(directory).save_text(f"{name}.md", findings.markdown())
        if charts := [one for key in latest for one in plots.charts_of(key, latest[key].rows)]:
            RunWriter(directory).save_text(f"{name}.svg", figure(charts, "svg").decode())
        latest.clear()
        if not as_json:
            print(f"\n{findings.title}, at {'full' if full else 'reduced'} scale")
            print_table(findings.header, findings.cells)
            print(findings.note)
    print(json.dumps({"results": records}) if as_json else f"Tables and plots: {directory}")
    _fail_if_any(len(failures))


def _print_figures(figures: Sequence[tuple[str, bool, str]]) -> None:
    width = max((len(name) for name, _, _ in figures), default=0)
    for name, is_standard, title in figures:
        print(f"{'*' if is_standard else ' '} {name:{width}}  {title}")
    _tell("Those with * are exported by default. Choose others with --figure NAME.")


@app.command(epilog="Example: flowloom report runs/sweep-loads --export pdf --label ecmp=Baseline")
def report(
    directories: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="The directories of some runs, or of one sweep."),
    ],
    export: Annotated[
        list[str] | None,
        option(
            "FORMAT",
            "Write the standard figures as pdf, svg or png, or the numbers as csv. "
            "Repeat the flag for several formats.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option(
            "DIR",
            "Write the files to this new directory. "
            "Default: the one directory that is named, or a new one in runs/.",
        ),
    ] = None,
    figure: Annotated[
        list[str] | None,
        option(
            "NAME",
            "Export this figure in place of the standard ones. Give a listed name, all, standard, "
            "a result column, or in a sweep COLUMN-by-SETTING. Repeat the flag for several.",
        ),
    ] = None,
    label: Annotated[
        list[str] | None,
        option(
            "SPEC=NAME",
            "Print your own name for a scheme, a run, a swept setting or a variant. "
            "Repeat the flag for several.",
        ),
    ] = None,
    list_figures: Annotated[
        bool, typer.Option("--list-figures", help="List the figures by name, and write nothing.")
    ] = False,
) -> None:
    """Plot runs or a sweep on one HTML page, and export figures and tables for a paper."""
    from flowloom.study.report import saving
    from flowloom.study.showing.activity import Activity

    if list_figures:
        if export or out or figure or label:
            raise BadInputError("--list-figures writes nothing; give it without the other flags")
        _print_figures(saving.list_figures(directories))
        return
    with Activity() as activity:
        activity.phase("Writing the report")
        written = saving.save_report(directories, export or (), out, figure or (), label or ())
    print(*written, sep="\n")
