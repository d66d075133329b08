"""The application, and the options that its commands share."""

from typing import Annotated

import typer

from flowloom.base.version import VERSION

app = typer.Typer(
    help="Compare datacenter load balancers, in a Mininet lab or a simulator.",
    no_args_is_help=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def option(metavar: str, text: str, *names: str) -> object:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Topo = Annotated[
    str | None,
    option("SPEC", "The topology: a name like leafspine, or a file. Default: fattree:k=4."),
]
Traffic = Annotated[
    list[str] | None,
    option(
        "SPEC",
        "The workload: a traffic pattern, a flow file or a pcap. Repeat it to mix several. "
        "Default: permutation.",
    ),
]
Rate = Annotated[
    str | None,
    option(
        "RATE",
        "Host link speed, like 10Mbps, or unshaped for no limit. Default: what the lab can carry; "
        "in a simulator, the topology's own.",
        "--rate",
    ),
]
Duration = Annotated[
    str | None,
    option(
        "TIME",
        "How long the traffic runs under each scheduler. Default: 20s in the lab; a simulator "
        "derives it from the link speed and the traffic.",
    ),
]
Seed = Annotated[
    int | None, option("N", "Random seed for the traffic, source ports and hashes. Default: 1.")
]
Switch = Annotated[
    str | None,
    option("NAME", "The lab's software switch: bmv2 or embedded. Default: BMv2 if it is on PATH."),
]
Tcp = Annotated[
    str | None,
    option(
        "NAME",
        "Transport and congestion control: reno (the default), cubic, dctcp, nscc (Ultra "
        "Ethernet), dcqcn, hpcc or timely (RoCE), mptcp:subflows=8, ...",
    ),
]
Queue = Annotated[
    int | None,
    option("PACKETS", "Buffer size of each switch port. Default: 20, or more on a fast fabric."),
]
Mtu = Annotated[int | None, option("BYTES", "MTU: the largest IP packet. Default: 1500.")]
Rtt = Annotated[
    str | None,
    option(
        "TIME",
        "Base round-trip time (RTT), with empty queues. Default: the time to send ten packets, "
        "or in a simulator a delay of 1us on each link if that is longer.",
    ),
]
P4 = Annotated[
    str | None, option("FILE", "A modified P4 program to run in place of the built-in one.", "--p4")
]
Tables = Annotated[
    str | None,
    option("SIZES", "Limit each switch's tables to so many entries, like flows=512,subflows=64."),
]
Scale = Annotated[float | None, option("N", "Multiply all the traffic's load by this. Default: 1.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"flowloom {VERSION}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
