"""The commands that answer an operator's questions. Each takes the flags of `run`."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from flowloom.base.errors import BadInputError, reported
from flowloom.study.cli import running
from flowloom.study.cli.options import app, option
from flowloom.study.cli.studies import Cluster, TlsCa, TlsCert, TlsKey, Workers

if TYPE_CHECKING:
    from flowloom.study.checking.scenario import Scenario
    from flowloom.study.planning.answer import Answer, Sweeper

_Engine = Annotated[
    str | None,
    option("NAME", "flow, packet or lab. Default: flow, unless a scheme or --tcp needs packets."),
]
_Out = Annotated[
    Path | None, option("DIR", "Where the runs are kept. Default: runs/ and the command's name.")
]


def _sweep_flags(
    engine: _Engine = None,
    out: _Out = None,
    cluster: Cluster = None,
    workers: Workers = None,
    tls_ca_file: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Only its signature is used."""


def _on_a_sweep(ask: Callable[..., "Answer"]) -> Callable[..., None]:
    """Makes a command of a function that takes a scenario, a sweeper and flags of its own."""
    own = dict(list(inspect.signature(ask).parameters.items())[2:])
    flags = {**inspect.signature(running.run).parameters, **own}
    flags |= inspect.signature(_sweep_flags).parameters
    del flags["trace"]

    @functools.wraps(ask)
    def command(**given: Any) -> None:
        from flowloom.study.planning.answer import Sweeper
        from flowloom.study.showing.activity import Activity
        from flowloom.study.showing.display import print_answer
        from flowloom.study.sweep.cluster import use_tls

        if given["threads"] is not None and given["threads"] < 1:
            raise BadInputError(f"a run cannot have {given['threads']} threads; give 1 or more")
        use_tls(*(given[key] for key in ("cluster", "tls_ca_file", "tls_cert", "tls_key")))
        directory, scenario = given["out"] or Path("runs", ask.__name__), running.scenario_in(given)
        with reported(), Activity() as activity:
            activity.phase("Reading the fabric and the traffic")
            workers = given["workers"] or given["threads"]
            sweeper = Sweeper(directory, given["cluster"], workers, activity.phase)
            answer = ask(scenario, sweeper, **{key: given[key] for key in own})
            activity.phase("Writing the report")
            report = answer.save(directory)
        if given["as_json"]:
            print(
                json.dumps({"directory": str(directory), "verdict": answer.verdict, **answer.facts})
            )
        else:
            print_answer(answer.tables.values(), answer.notes, answer.verdict, report)

    command.__signature__ = inspect.Signature(list(flags.values()))  # type: ignore[attr-defined]
    command.__annotations__ = {name: flag.annotation for name, flag in flags.items()}
    return command


@app.command(epilog="Example: flowloom survey --topo fabric.toml --traffic flows.csv --seeds 5")
@_on_a_sweep
def survey(
    scenario: "Scenario",
    sweeper: "Sweeper",
    by: Annotated[
        str | None,
        option(
            "FIGURE", "What to rank by, like slowdown_small_p99. Default: it suits the traffic."
        ),
    ] = None,
    failures: Annotated[
        str, option("KINDS", "Any of links, switches and hosts. Default: links,switches.")
    ] = "links,switches",
) -> "Answer":
    """Run every single link and switch failure under each scheduler, and rank them."""
    from flowloom.study.planning import survey as planning

    return planning.survey(scenario, sweeper, by, [one.strip() for one in failures.split(",")])


@app.command(epilog="Example: flowloom headroom --traffic poisson:load=0.3 --limit fct_p99_s=2x")
@_on_a_sweep
def headroom(
    scenario: "Scenario",
    sweeper: "Sweeper",
    limit: Annotated[
        str | None,
        option(
            "FIGURE=VALUE",
            "Like peak_utilisation=80% or fct_p99_s=5ms. With 2x, twice what the first scheduler "
            "has today. Default: slowdown_small_p99=2x.",
        ),
    ] = None,
) -> "Answer":
    """Find the scale of the traffic at which a limit is passed, with five seeds by default."""
    from flowloom.study.planning import headroom as planning

    return planning.headroom(
        scenario, sweeper, planning.parse_limit(limit or planning.DEFAULT_LIMIT)
    )
