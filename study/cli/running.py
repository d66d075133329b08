"""Commands for one run."""

import gc
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowloom.base.errors import BadInputError, reported
from flowloom.base.machine import usable_cores
from flowloom.study.cli.options import (
    P4,
    Duration,
    Json,
    Mtu,
    Queue,
    Rate,
    Rtt,
    Scale,
    Seed,
    Switch,
    Tables,
    Tcp,
    Topo,
    Traffic,
    app,
    option,
)

if TYPE_CHECKING:
    from flowloom.study.checking.scenario import Scenario


def scenario_in(flags: Mapping[str, Any]) -> "Scenario":
    """From the values of `run`'s parameters."""
    from flowloom.study.checking.scenario import Scenario, load_scenario

    settings = {key: value for key, value in flags.items() if key in Scenario.model_fields}
    return load_scenario(flags["scenario"], {**settings, "schedulers": flags["scheduler"]})


@app.command(epilog="Example: flowloom run --traffic stride:step=8 -s ecmp -s localflow:delta=0.1")
def run(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="[SCENARIO.toml]", help="Flags override it.")
    ] = None,
    topo: Topo = None,
    traffic: Traffic = None,
    scheduler: Annotated[
        list[str] | None,
        option(
            "SPEC",
            "A name, or a .py or .c file; repeat to compare. Default: ecmp and localflow.",
            "-s",
            "--scheduler",
        ),
    ] = None,
    engine: Annotated[
        str | None,
        option("NAME", "lab, packet or flow. Default: the lab where it can start, or else packet."),
    ] = None,
    switch: Switch = None,
    rate: Rate = None,
    tcp: Tcp = None,
    duration: Duration = None,
    warmup: Annotated[
        str | None,
        option(
            "TIME", "Initial time left out of the metrics. Default: a quarter, for endless flows."
        ),
    ] = None,
    queue: Queue = None,
    rtt: Rtt = None,
    delay: Annotated[
        str | None, option("TIME", "Propagation delay of each simulated link, in place of --rtt.")
    ] = None,
    latency: Annotated[
        str | None, option("TIME", "A simulated controller's reaction time. Default: one RTT.")
    ] = None,
    optimum: Annotated[
        str | None,
        option("EFFORT", "Size of the linear program that bounds goodput: auto, full or off."),
    ] = None,
    alpha: Annotated[
        float | None, option("N", "Exponent of min-cost routing's link cost. Default: 1.")
    ] = None,
    p4: P4 = None,
    seed: Seed = None,
    fail: Annotated[
        list[str] | None,
        option(
            "EVENT",
            "A link (A-B) or switch that fails, then an optional @3s, then :up, :50%, "
            ":drain, :silent, :loss=1% or :flap=1s.",
        ),
    ] = None,
    out: Annotated[Path | None, option("DIR", "Default: a new folder in runs/.")] = None,
    as_json: Json = False,
    mtu: Mtu = None,
    drain: Annotated[
        str | None,
        option(
            "TIME",
            "The most to wait after the duration for flows to finish. Default: for Poisson "
            "arrivals, at least three times the duration; or else 0.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, option("N", "Repeat with so many seeds, and compare with 95% intervals.")
    ] = None,
    reroute: Annotated[
        str | None,
        option("TIME", "Routing convergence time. Default: the controller's reaction time."),
    ] = None,
    threads: Annotated[
        int | None, option("N", "The cores that a simulator may use. Default: all of them.")
    ] = None,
    controller: Annotated[
        str | None,
        option("KIND", "Controller timing: scaled to the link speed (the default), or real."),
    ] = None,
    warmup_flows: Annotated[
        str | None, option("WHAT", "Warm-up flows in the FCTs: left-out (the default) or counted.")
    ] = None,
    trace: Annotated[
        str | None,
        option(
            "WHAT",
            "Record a simulation in detail: all, or any of flows=h0:h5/12, links=a0-c0, "
            "start=1ms and end=2ms, joined by commas.",
        ),
    ] = None,
    scale: Scale = None,
    tables: Tables = None,
    buffer: Annotated[
        str | None, option("SIZE", "A buffer that each switch's ports share, in place of --queue.")
    ] = None,
) -> None:
    """Run the same traffic under each scheduler, and compare them."""
    flags = dict(locals())
    from flowloom.study.runner import run_scenario
    from flowloom.study.showing.display import TerminalObserver, print_summary

    gc.freeze()  # the libraries need not be scanned again, now or at the exit
    cores = usable_cores() if threads is None else threads
    with reported(), TerminalObserver() as observer:
        summary = run_scenario(scenario_in(flags), out, observer, threads=cores, trace=trace)
    if as_json:
        print(json.dumps(summary))
    else:
        print_summary(summary)
        if trace is not None:
            print(f"Traces: {summary['directory']}/trace")


@app.command(epilog="Example: flowloom inspect --topo fattree:k=8 --traffic flows.csv")
def inspect(
    topo: Topo = None,
    traffic: Traffic = None,
    rate: Annotated[
        str | None, option("RATE", "Speed of the hosts' links. Default: 1Gbps.", "--rate")
    ] = None,
    duration: Annotated[str | None, option("TIME", "How long flows arrive. Default: 20s.")] = None,
    seed: Seed = None,
    as_json: Json = False,
    scale: Scale = None,
) -> None:
    """Show how a topology and its traffic are read, without running them."""
    from flowloom.study.checking.scenario import load_scenario
    from flowloom.study.showing.inspection import describe, inspect_inputs

    flags = {"topo": topo, "traffic": traffic, "rate": rate, "duration": duration, "seed": seed}
    facts = inspect_inputs(
        load_scenario(None, {**flags, "scale": scale}), with_traffic=traffic is not None
    )
    print(json.dumps(facts) if as_json else describe(facts))


@app.command(epilog="Example: flowloom replay uplink.pcap.gz --links 4 -s localflow:delta=0.01")
def replay(
    capture: Annotated[Path, typer.Argument(metavar="CAPTURE", help="pcap or pcapng.")],
    links: Annotated[
        list[int] | None, option("N", "Number of uplinks; repeat to compare. Default: 8.")
    ] = None,
    scheduler: Annotated[
        list[str] | None,
        option("SPEC", "Repeat to compare. Default: localflow:delta=0.05.", "-s", "--scheduler"),
    ] = None,
    rate: Annotated[
        str | None, option("RATE", "Link speed. Default: the traffic fills the links.", "--rate")
    ] = None,
    as_json: Json = False,
) -> None:
    """Count the splits and rules that LocalFlow would need for a capture."""
    from flowloom.study.checking.scenario import load_scenario
    from flowloom.study.showing.display import print_replay
    from flowloom.study.tools import replay as analysis

    if isinstance(speed := load_scenario(None, {"rate": rate}).rate, str):
        raise BadInputError("replay has no unshaped links; give a rate, or leave it out")
    found = analysis.replay(capture, scheduler or ["localflow:delta=0.05"], links or [8], speed)
    if as_json:
        print(json.dumps(found))
    else:
        print_replay(found)


@app.command()
def doctor() -> None:
    """Check that this machine can run the lab."""
    from flowloom.study.tools.doctor import examine

    failed = False
    for subject, state, detail in examine():
        print(f"{state:<7}{subject:<20}{detail}")
        failed |= state == "FAILED"
    raise typer.Exit(int(failed))
