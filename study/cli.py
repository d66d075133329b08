"""The command line. Each command imports what it needs, so that help is quick."""

import importlib.metadata
import json
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from flowloom.base.errors import BadInputError, reported

app = typer.Typer(
    help="Datacenter load balancing that you can run.",
    no_args_is_help=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, text: str, *names: str) -> object:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Topo = Annotated[str | None, _option("SPEC", "The fabric. Default: fattree:k=4.")]
Traffic = Annotated[
    list[str] | None,
    _option("SPEC", "A pattern or a CSV flow file; repeat to mix. Default: permutation."),
]
Rate = Annotated[
    str | None,
    _option(
        "RATE",
        "Of host links, like 10Mbps, or unshaped. Default: what the lab can carry; "
        "in a simulator, the fabric's own.",
        "--rate",
    ),
]
Duration = Annotated[
    str | None,
    _option("TIME", "For each scheduler. Default: 20s, or 1s of endless simulated traffic."),
]
Seed = Annotated[int | None, _option("N", "Fixes traffic, ports and hashes. Default: 1.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"flowloom {importlib.metadata.version('flowloom')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command(epilog="Example: flowloom run --traffic stride:step=8 -s ecmp -s localflow:delta=0.1")
def run(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="[SCENARIO.toml]", help="Flags override it.")
    ] = None,
    topo: Topo = None,
    traffic: Traffic = None,
    scheduler: Annotated[
        list[str] | None,
        _option("SPEC", "Repeat to compare. Default: ecmp and localflow.", "-s", "--scheduler"),
    ] = None,
    engine: Annotated[
        str | None,
        _option(
            "NAME", "lab, packet or flow. Default: the lab where it can start, or else packet."
        ),
    ] = None,
    switch: Annotated[
        str | None, _option("NAME", "bmv2, embedded, or auto: BMv2 if it is on PATH.")
    ] = None,
    rate: Rate = None,
    tcp: Annotated[
        str | None,
        _option("NAME", "reno (the default), paper, cubic, dctcp, mptcp:subflows=8, ..."),
    ] = None,
    duration: Duration = None,
    warmup: Annotated[
        str | None, _option("TIME", "Left out of goodput. Default: a quarter, for endless flows.")
    ] = None,
    queue: Annotated[int | None, _option("PACKETS", "At each switch port.")] = None,
    rtt: Annotated[str | None, _option("TIME", "Round trip. Default: ten packet times.")] = None,
    delay: Annotated[
        str | None, _option("TIME", "Of each simulated link, in place of --rtt.")
    ] = None,
    latency: Annotated[
        str | None, _option("TIME", "Of a simulated controller. Default: 1ms.")
    ] = None,
    optimum: Annotated[
        str | None, _option("EFFORT", "auto, full (larger programs) or off.")
    ] = None,
    seed: Seed = None,
    fail: Annotated[
        list[str] | None, _option("EVENT", "A-B@3s, SWITCH@3s, A-B@6s:up or A-B@3s:50%.")
    ] = None,
    out: Annotated[Path | None, _option("DIR", "Default: a new folder in runs/.")] = None,
    as_json: Json = False,
) -> None:
    """Run the same traffic under each scheduler, and compare them."""
    from flowloom.study.display import TerminalObserver, print_summary
    from flowloom.study.runner import run_scenario
    from flowloom.study.scenario import load_scenario

    flags = {
        **{"topo": topo, "traffic": traffic, "schedulers": scheduler, "fail": fail, "seed": seed},
        **{"engine": engine, "switch": switch, "rate": rate, "tcp": tcp, "queue": queue},
        **{"duration": duration, "warmup": warmup, "rtt": rtt, "delay": delay},
        **{"latency": latency, "optimum": optimum},
    }
    with reported(), TerminalObserver() as observer:
        summary = run_scenario(load_scenario(scenario, flags), out, observer)
    if as_json:
        print(json.dumps(summary))
    else:
        print_summary(summary)


@app.command(epilog="Example: flowloom inspect --topo fattree:k=8 --traffic flows.csv")
def inspect(
    topo: Topo = None,
    traffic: Traffic = None,
    rate: Annotated[str | None, _option("RATE", "Of host links. Default: 1Gbps.", "--rate")] = None,
    duration: Annotated[str | None, _option("TIME", "Of arrivals. Default: 20s.")] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Show how a topology and its traffic are read, without running them."""
    from flowloom.study.inspection import describe, inspect_inputs
    from flowloom.study.scenario import load_scenario

    flags = {"topo": topo, "traffic": traffic, "rate": rate, "duration": duration, "seed": seed}
    facts = inspect_inputs(load_scenario(None, flags), with_traffic=traffic is not None)
    print(json.dumps(facts) if as_json else describe(facts))


@app.command(
    add_help_option=False,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
)
def switch(context: typer.Context) -> None:
    """Run the embedded switch alone, with simple_switch_grpc's flags."""
    from flowloom.switch.server import run_switches

    run_switches(context.args)


@app.command()
def doctor() -> None:
    """Check that this machine can run the lab."""
    from flowloom.study.doctor import examine

    failed = False
    for subject, state, detail in examine():
        print(f"{state:<7}{subject:<20}{detail}")
        failed |= state == "FAILED"
    raise typer.Exit(int(failed))


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # So that a plain `kill` cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with reported():
        try:
            sys.exit(app(standalone_mode=False))
        except Exception as error:
            # Typer's usage errors, whose class depends on its version, take several lines.
            if not hasattr(error, "format_message"):
                raise
            raise BadInputError(f"{error.format_message().rstrip('.')}; see --help") from None
