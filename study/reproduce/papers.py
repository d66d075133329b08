"""What each paper claims. docs/papers.md discusses the results."""

from collections.abc import Iterator
from typing import NamedTuple

from flowloom.study.reproduce.claims import (
    Claim,
    Measure,
    Target,
    about,
    among,
    change,
    close,
    gain,
    higher,
    lower,
    mean_of,
)


class Paper(NamedTuple):
    title: str
    claims: list[Claim]
    stand_ins: str = ""  # for the inputs that we lack


def _short_of(name: str, bound: str = "nonblocking_fraction", **labels: object) -> Measure:
    return change(mean_of(name, bound, **labels), lambda rows: 1.0)


def _long_flows() -> Iterator[Claim]:
    run, nearly = "localflow-permutation", Target("within 1.4%", -0.014, 0.014)
    yield Claim(
        run,
        "Permutation: LocalFlow against PacketScatter",
        nearly,
        gain("localflow", "scatter"),
    )
    yield Claim(run, "The same, split by counters", nearly, gain("counters", "scatter"))
    yield Claim(run, "ECMP against the optimum", about(-0.44), _short_of("ecmp"))
    yield Claim(
        run, "MPTCP, 8 subflows, against LocalFlow", about(-0.083), gain("mptcp-8", "localflow")
    )
    yield Claim(
        run, "MPTCP, 4 subflows, against LocalFlow", about(-0.21), gain("mptcp-4", "localflow")
    )
    yield Claim(run, "Hedera against LocalFlow", about(-0.21, -0.083), gain("hedera", "localflow"))
    run = "localflow-stride"
    yield Claim(run, "Stride: Hedera against LocalFlow", close(), gain("hedera", "localflow"))
    yield Claim(run, "LocalFlow-NS against LocalFlow", higher(), gain("ns", "localflow"))
    yield Claim(run, "LocalFlow against PacketScatter", close(), gain("localflow", "scatter"))
    yield Claim(run, "LocalFlow against MPTCP", higher(), gain("localflow", "mptcp-8"))
    yield Claim(run, "LocalFlow against ECMP", higher(), gain("localflow"))
    run = "localflow-vl2"
    yield Claim(run, "VL2: LocalFlow-NS against the optimum", close("optimal"), _short_of("ns"))
    yield Claim(run, "LocalFlow against ECMP", higher(), gain("localflow"))


def _short_flows() -> Iterator[Claim]:
    figures = {
        "hedera": ("Hedera", -0.072, -0.17),
        "mptcp": ("MPTCP", 0.06, 0.287),
        "scatter": ("PacketScatter", 0.127, 0.104),
        "exact": ("LocalFlow, δ = 0", 0.067, -0.002),
        "one": ("LocalFlow, δ = 0.01", 0.109, -0.022),
        "five": ("LocalFlow, δ = 0.05", 0.072, -0.01),
        "ns": ("LocalFlow-NS", 0.066, -0.019),
    }
    for name, (title, goodput, time) in figures.items():
        run = "localflow-oversubscribed"
        yield Claim(run, f"4:1 against ECMP: {title}, goodput", about(goodput), gain(name))
        yield Claim(run, f"{title}, completion time", about(time), gain(name, key="fct_mean_s"))
    for delta, split, subflows in ((0, 0.78, 3.54), (0.01, 0.21, 1.49), (0.05, 0.043, 1.09)):
        run, name = "localflow-splits", f"localflow:delta={delta}"
        yield Claim(
            run,
            f"8 links, δ = {delta}: flows split",
            about(split, form="{:.1%}"),
            mean_of(name, "split_fraction"),
        )
        yield Claim(
            run,
            f"δ = {delta}: subflows per flow",
            about(subflows, form="{:.2f}"),
            mean_of(name, "subflows_per_flow"),
        )
    run = "localflow-interval"
    for name, title, figure in (("localflow", "LocalFlow", 1.05), ("hedera", "Hedera", 0.46)):
        faster = change(mean_of(f"{name}-1ms"), mean_of(f"{name}-1s"))
        yield Claim(run, f"Interval from 1 s to 1 ms: {title}", about(figure), faster)
    yield Claim(
        run,
        "LocalFlow at 1 ms against PacketScatter",
        about(0.077),
        gain("localflow-1ms", "scatter"),
    )
    yield Claim(run, "LocalFlow at 10 ms against MPTCP", higher(), gain("localflow-10ms", "mptcp"))


def _reordering_and_failure() -> Iterator[Claim]:
    run = "localflow-reordering"
    yield Claim(
        run,
        "Duplicate-ACK threshold 10 against 3: LocalFlow",
        higher(),
        gain("localflow", "localflow-3"),
    )
    yield Claim(
        run, "Threshold 10 against 3: PacketScatter", higher(), gain("scatter", "scatter-3")
    )
    yield Claim(
        run, "Splitting by time: LocalFlow", about(-0.17), gain("localflow-random", "localflow")
    )
    yield Claim(
        run, "Splitting by time: PacketScatter", about(-0.14), gain("scatter-random", "scatter")
    )
    run = "localflow-failure"
    yield Claim(
        run,
        "Partial failure: PacketScatter against LocalFlow",
        about(-0.52),
        gain("scatter", "localflow"),
    )
    yield Claim(run, "PacketScatter against ECMP", lower(), gain("scatter"))
    yield Claim(run, "LocalFlow against MPTCP", close(), gain("localflow", "mptcp"))


def _dahu() -> Iterator[Claim]:
    run, one, two = "dahu-cliques", "dahu:deroutes=1", "dahu:deroutes=2"
    yield Claim(run, "Few cliques: Dahu against ECMP", about(4.0, 5.0), gain(one, variant="few"))
    yield Claim(run, "Many cliques: Dahu against ECMP", about(2.5), gain(one, variant="many"))
    yield Claim(
        run, "Few cliques: two deroutes against one", higher(), gain(two, one, variant="few")
    )
    yield Claim(
        run, "Many cliques: two deroutes against one", lower(), gain(two, one, variant="many")
    )
    yield Claim(
        run, "Hops: one deroute against ECMP", higher("a little higher"), gain(one, key="mean_hops")
    )
    yield Claim(run, "Hops: two deroutes against one", higher(), gain(two, one, key="mean_hops"))
    yield Claim(
        "dahu-mixed",
        "Mixed, 4.5 Gbps a switch: against ECMP",
        close("the same"),
        gain("dahu", load="6.25%"),
    )
    yield Claim(
        "dahu-mixed",
        "Mixed, 33.5 Gbps a switch: against ECMP",
        higher("much higher"),
        gain("dahu", load="66.7%"),
    )
    yield Claim(
        "dahu-fattree", "Fat-tree, stride: against ECMP", about(0.5), gain("dahu", traffic="stride")
    )
    yield Claim(
        "dahu-fattree",
        "Fat-tree, random: against ECMP",
        about(0.1, 0.2),
        gain("dahu", traffic="random"),
    )
    to_shortest = change(mean_of("ecmp"), mean_of("ecmp", "shortest_paths_bps"))
    yield Claim(
        "dahu-optimum", "ECMP against the LP on shortest paths", close("almost equal"), to_shortest
    )
    to_all = change(mean_of("dahu:deroutes=2"), mean_of("ecmp", "all_paths_bps"))
    yield Claim(
        "dahu-optimum",
        "Dahu against the LP on all paths",
        Target("reasonably close", -0.25, 0),
        to_all,
    )
    for unit, pattern in (("hosts", "permutation"), ("racks", "clique")):
        yield Claim(
            "dahu-mptcp",
            f"8 subflows, pairs of {unit}: Dahu against MPTCP on ECMP",
            about(3.0),
            among("pairs", pattern, gain("dahu", "mptcp")),
        )
    yield Claim(
        "dahu-state",
        "Switch state at 128 ports",
        about(640, form="{:.0f} KB"),
        mean_of("dahu", "kilobytes"),
    )


def _hedera() -> Iterator[Claim]:
    run, push, poll = (
        "hedera-lab",
        "hedera:detect=push,interval=0.5s",
        "hedera:detect=poll,interval=5s",
    )
    yield Claim(run, "Stride: pushed against ECMP", higher(), gain(push, traffic="stride"))
    yield Claim(run, "Stride: polled against ECMP", higher(), gain(poll, traffic="stride"))
    yield Claim(run, "Stride: pushed against polled", higher(), gain(push, poll, traffic="stride"))
    yield Claim(
        run,
        "Stride: pushed against non-blocking",
        close("finds the optimum"),
        _short_of(push, traffic="stride"),
    )
    yield Claim(
        run, "Random: pushed against ECMP", close("tends to ECMP"), gain(push, traffic="random")
    )
    yield Claim(run, "Random: pushed against polled", close(), gain(push, poll, traffic="random"))


def _mincost() -> Iterator[Claim]:
    ours = "mincost:interval=100ms,idle=100ms"
    for fabric, title, figures in (
        ("fattree", "Fat-tree", (0.5, 1.0)),
        ("jellyfish", "Jellyfish", (0.6, 0.7)),
    ):
        run = f"mincost-{fabric}"
        for model in ("exponential", "empirical"):
            for load in ("light", "medium", "heavy"):
                cost, bound = (
                    mean_of(ours, k, model=model, variant=load) for k in ("cost", "lower_bound")
                )
                text = f"{title}, {model}, {load}: cost over the bound"
                yield Claim(run, text, close("very close"), change(cost, bound))
        for load in ("light", "heavy"):
            worse = gain("ecmp", ours, "cost", model="empirical", variant=load)
            yield Claim(
                run, f"{title}, empirical, {load}: ECMP's cost over ours", about(*figures), worse
            )


def _micetrap() -> Iterator[Claim]:
    run = "micetrap-weights"
    yield Claim(
        run,
        "Figure 4: the common link under ECMP",
        about(0.66, form="{:.1%}"),
        mean_of("ecmp", "peak_utilisation"),
    )
    yield Claim(
        run,
        "Figure 4: its load under MiceTrap",
        about(-0.25),
        gain("micetrap", key="peak_utilisation"),
    )
    run, tail, quick = "micetrap-loaded-path", "mice_fct_p99_s", "micetrap:interval=10ms"
    yield Claim(
        run,
        "Figure 1: mice's p99 completion time, against ECMP",
        lower(),
        gain(quick, key=tail),
    )
    # The mice go one way, and their ACKs the other.
    one_group = Target("a group of 2 ports, each way", 0, 4, "{:.0f}")
    yield Claim(run, "Figure 1: entries for 1,000 mice", one_group, mean_of(quick, "peak_rules"))
    run, pair, alone = "micetrap-fattree", "hedera+micetrap", "hedera:detect=poll,interval=100ms"
    yield Claim(
        run, "Fat-tree: mice's p99 completion time, against ECMP", lower(), gain(pair, key=tail)
    )
    yield Claim(run, "Against Hedera alone", lower(), gain(pair, alone, tail))
    yield Claim(run, "Rules, against Hedera alone", lower(), gain(pair, alone, "peak_rules"))


PAPERS = {
    "localflow": Paper(
        "LocalFlow",
        [*_long_flows(), *_short_flows(), *_reordering_and_failure()],
        "The university trace is replaced by a synthetic one with its flow rate and destinations; "
        "VL2's sizes by the data-mining points, and its flow counts by 24 a host.",
    ),
    "dahu": Paper("Dahu", list(_dahu()), "The paper gives mean sizes only; ours are exponential."),
    "hedera": Paper(
        "OVS-Hedera", list(_hedera()), "Its figures are plots only, so we test their order."
    ),
    "mincost": Paper(
        "Min-cost routing",
        list(_mincost()),
        "Measured flow lives are replaced by log-normal ones with the tail that the paper quotes.",
    ),
    "micetrap": Paper(
        "MiceTrap", list(_micetrap()), "It has no evaluation; the fat-tree workload is ours."
    ),
}
