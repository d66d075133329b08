"""Commands for live switches."""

import json
import signal
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from flowloom.base.errors import BadInputError
from flowloom.study.cli.options import (
    P4,
    Json,
    Mtu,
    Queue,
    Rate,
    Rtt,
    Seed,
    Switch,
    Tables,
    Tcp,
    Topo,
    app,
    option,
)

_SHORTEST_ECHO = 0.01
_SCHEDULER = option(
    "SPEC", "The load balancer: a name or a Python file. Default: localflow.", "-s", "--scheduler"
)
Scheduler = Annotated[str, _SCHEDULER]
Addressed = Annotated[
    str | None, option("FILE", "A topology with each switch's address and device id.")
]
ElectionId = Annotated[
    int,
    typer.Option(
        metavar="N",
        min=1,
        max=2**63,
        help="P4Runtime election id. The highest is primary, and the others stand by.",
    ),
]
Share = Annotated[
    str | None,
    option("NAMES", "Control only these, like l0/l1 or l0..l3. Other controllers have the rest."),
]
Drained = Annotated[
    list[str] | None, option("NAME:drain", "Keep traffic off a switch or link. Can be repeated.")
]
Pid = Annotated[
    int | None, option("PID", "Only the controller with this process id. Default: all.", "--pid")
]
Target = Annotated[
    str, typer.Argument(metavar="NAME", help="A switch like s1, or a link like l0-s1 or l0-s1#2.")
]
Ca = Annotated[Path | None, option("PEM", "Use TLS, and trust this CA certificate.")]
Cert = Annotated[Path | None, option("PEM", "TLS client certificate.")]
Key = Annotated[Path | None, option("PEM", "Private key of the client certificate.")]


@app.command(epilog="Example: flowloom lab --topo leafspine -s hedera --pcap")
def lab(
    topo: Topo = None,
    scheduler: Scheduler = "localflow",
    switch: Switch = None,
    rate: Rate = None,
    tcp: Tcp = None,
    queue: Queue = None,
    rtt: Rtt = None,
    p4: P4 = None,
    seed: Seed = None,
    pcap: Annotated[
        bool, typer.Option("--pcap", help="Capture the packets of every switch port.")
    ] = False,
    out: Annotated[
        Path | None, option("DIR", "Where logs and captures go. Default: a new folder in runs/.")
    ] = None,
    mtu: Mtu = None,
    tables: Tables = None,
) -> None:
    """Open a Mininet prompt, with the controller running."""
    from flowloom.control.scheduler import Context
    from flowloom.control.schedulers import parse_choice
    from flowloom.engines.lab.engine import LabEngine
    from flowloom.engines.lab.interactive.launch import PromptOrder, run_prompt
    from flowloom.engines.lab.switches import Records
    from flowloom.study.checking.scenario import load_scenario
    from flowloom.study.storing.run_directory import claim
    from flowloom.topo.generators import load_fabric
    from flowloom.topo.paths import Paths

    flags = {"topo": topo, "switch": switch, "rate": rate, "tcp": tcp, "queue": queue}
    more = {"rtt": rtt, "p4": p4, "seed": seed, "mtu": mtu, "tables": tables}
    scenario = load_scenario(None, {**flags, **more})
    fabric, choice = load_fabric(scenario.topo), parse_choice(scheduler)
    choice.require_no_balancer()
    choice.samples(Paths(fabric), Context())
    engine = LabEngine(fabric, scenario.engine_options_for(fabric))
    records = Records(claim(out, f"{fabric.labels[fabric.switches[0]]}.log").absolute(), pcap)
    lab_order = replace(engine.order, records=records, is_interactive=True)
    order = PromptOrder(lab_order, choice, scenario.seed, parse_choice, scenario.table_sizes)
    raise typer.Exit(run_prompt(engine, order))


@app.command(epilog="Example: flowloom shell e0")
def shell(
    name: Annotated[
        str | None, typer.Argument(metavar="SWITCH", help="A switch of a running lab, like e0.")
    ] = None,
    primary: Annotated[
        bool,
        typer.Option(
            "--primary",
            help="Become the primary client, which may write. The controller stands by meanwhile.",
        ),
    ] = False,
    lab: Annotated[int | None, option("PID", "Which lab, if several are running.")] = None,
    address: Annotated[
        str | None, option("HOST:PORT", "P4Runtime address of a switch outside a lab.")
    ] = None,
    device_id: Annotated[
        int, typer.Option(metavar="N", min=0, help="P4Runtime device id, for use with --address.")
    ] = 0,
    ca: Ca = None,
    cert: Cert = None,
    key: Key = None,
) -> None:
    """Open p4runtime-shell on a running switch."""
    from flowloom.engines.lab.interactive.door import find_switch
    from flowloom.study.tools.shell import open_shell
    from flowloom.study.tools.standalone import Tls
    from flowloom.topo.fabric import Endpoint

    if (name is None) == (address is None):
        raise BadInputError("name one switch: a running lab's, like e0, or any by --address")
    if (ca or cert or key) and (name or str(address).startswith("unix:")):
        raise BadInputError("the shell uses TLS only over TCP; give --address HOST:PORT")
    endpoint = find_switch(name, lab) if name else Endpoint(str(address), device_id)
    open_shell(endpoint, primary, Tls(ca, cert, key))


@app.command(epilog="Example: flowloom control --topo topology.json -s dahu --rate 10Mbps")
def control(
    topo: Addressed = None,
    scheduler: Annotated[str | None, _SCHEDULER] = None,
    rate: Annotated[
        str | None, option("RATE", "Host link speed. Default: the topology's.", "--rate")
    ] = None,
    rtt: Rtt = None,
    p4: P4 = None,
    seed: Seed = None,
    election_id: ElectionId = 1000,
    ca: Ca = None,
    cert: Cert = None,
    key: Key = None,
    wait: Annotated[
        str, option("TIME", "Timeout for connecting to new switches. Default: 30s.")
    ] = "30s",
    duration: Annotated[
        str | None, option("TIME", "How long to run. Default: until Ctrl-C.")
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every table write.")] = False,
    echo: Annotated[
        str,
        option("TIME", "Interval of the link probes; 0s turns them off. Default: 250ms."),
    ] = "250ms",
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SCENARIO]",
            help="A TOML file with the topology and the scheduler. SIGHUP reads it again.",
            show_default=False,
        ),
    ] = None,
    switches: Share = None,
    tables: Tables = None,
    mtu: Mtu = None,
    fail: Drained = None,
    metrics: Annotated[
        str | None,
        option("[HOST:]PORT", "Serve Prometheus metrics. The host is 127.0.0.1 by default."),
    ] = None,
) -> None:
    """Run the controller alone, for switches that were started elsewhere."""
    # Until the controller can reload, the signal must not end it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    import asyncio

    from flowloom.base.notes import collected_notes
    from flowloom.base.text import blaming
    from flowloom.base.units import parse_time
    from flowloom.study.operating.settings import parse_listen_address, read_scenario
    from flowloom.study.tools import standalone

    flags = {"topo": topo, "schedulers": scheduler, "rate": rate, "rtt": rtt, "p4": p4}
    more = {"seed": seed, "duration": duration, "tables": tables, "mtu": mtu, "fail": fail or None}
    reread = partial(read_scenario, file, {**flags, **more})
    with blaming("--wait"):
        seconds = parse_time(wait)
    with blaming("--echo"):
        if 0 < (period := parse_time(echo)) < _SHORTEST_ECHO:
            raise ValueError("so short a time would take live links for dead; give 10ms or more")
    address = None if metrics is None else parse_listen_address(metrics)
    with collected_notes():  # the controller reads it again, and logs them
        scenario = reread()
    given = scenario, election_id, standalone.Tls(ca, cert, key), seconds, verbose, period
    asyncio.run(standalone.control(*given, reread=reread, share=switches, metrics=address))


@app.command(epilog="Example: flowloom status --json")
def status(pid: Pid = None, as_json: Json = False) -> None:
    """Show what each running controller knows of its switches and links."""
    from flowloom.study.operating.commands import chosen

    answers = [one.status() for one in chosen(pid)]
    if as_json:
        print(json.dumps({"controllers": [one["status"] for one in answers]}, indent=2))
    else:
        print(*(one["text"] for one in answers), sep="\n\n")


def _tell(pid: int | None, verb: str, target: str = "") -> None:
    from flowloom.study.operating.commands import chosen, of_one_fabric, tell

    tell(of_one_fabric(chosen(pid)), verb, target)


@app.command(epilog="Example: flowloom reload")
def reload(pid: Pid = None) -> None:
    """Make a running controller read its files again, as SIGHUP does."""
    _tell(pid, "reload")


@app.command(epilog="Example: flowloom drain s1")
def drain(target: Target, pid: Pid = None) -> None:
    """Move a running controller's traffic off a switch or link, without loss."""
    _tell(pid, "drain", target)


@app.command(epilog="Example: flowloom undrain s1")
def undrain(target: Target, pid: Pid = None) -> None:
    """Put a drained switch or link back in use."""
    _tell(pid, "undrain", target)


@app.command(epilog="Example: flowloom ecmp --topo switches.toml")
def ecmp(
    pid: Pid = None,
    topo: Addressed = None,
    switches: Share = None,
    p4: P4 = None,
    mtu: Mtu = None,
    fail: Drained = None,
    election_id: ElectionId = 1000,
    ca: Ca = None,
    cert: Cert = None,
    key: Key = None,
) -> None:
    """Put live switches back on ECMP. Those without a running controller need --topo."""
    from flowloom.study.operating.commands import running, tell

    if topo is None:
        if any((switches, p4, mtu, fail, ca, cert, key)):
            raise BadInputError("those flags are for switches without a controller; give --topo")
        if not running():
            raise BadInputError("no controller of yours is running on this machine; give --topo")
        return _tell(pid, "ecmp")
    if pid is not None:
        raise BadInputError("--topo and --pid both choose the switches; give one of them")
    import asyncio

    from flowloom.study.operating.settings import addressed_fabric, read_scenario
    from flowloom.study.tools.standalone import Tls, install_ecmp

    flags = {"topo": topo, "schedulers": "ecmp", "p4": p4, "mtu": mtu, "fail": fail or None}
    scenario, fabric = read_scenario(None, flags), addressed_fabric(topo)
    names = fabric.select_switches(switches) if switches else fabric.switches
    wanted = {fabric.endpoints[name] for name in names}
    remotes = {one: own for one in running() if (own := one.endpoints("own") & wanted)}
    tell(list(remotes), "ecmp")
    if rest := [n for n in names if not any(fabric.endpoints[n] in o for o in remotes.values())]:
        asyncio.run(install_ecmp(scenario, "/".join(rest), election_id, Tls(ca, cert, key)))
        print(f"{len(rest):,} switches without a controller are back on ECMP")
    return None


@app.command(epilog="Example: flowloom tofino --topo switches.toml --board board.txt")
def tofino(
    topo: Annotated[
        str | None, option("FILE", "A topology, to also write each switch's chassis config.")
    ] = None,
    board: Annotated[
        Path | None,
        option("FILE", "Port map: each line has a front-panel cage and its device port."),
    ] = None,
    chip: Annotated[str, option("NAME", "tofino (the default) or tofino2.")] = "tofino",
    out: Annotated[
        Path | None, option("DIR", "Where the build goes. Default: a new folder in runs/.")
    ] = None,
) -> None:
    """Build the program for a Tofino switch that runs Stratum."""
    from flowloom.study.tools.tofino import write_build

    write_build(chip, topo, board, out)


@app.command(
    add_help_option=False,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
)
def switch(context: typer.Context) -> None:
    """Run the embedded switch alone, with simple_switch_grpc's flags."""
    from flowloom.switch.server import run_switches

    run_switches(context.args, warn=True)
