"""What the Dahu paper claims."""

import math
from collections.abc import Iterator

from flowloom.study.reproduce.claims import (
    Claim,
    Measure,
    Paper,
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

# The paper's Dahu-1 and Dahu-2. Plain `dahu` is its constrained variant, C-Dahu-1.
_ONE = "dahu:groups=single,widen=all"
_TWO = f"{_ONE},deroutes=2"
_CAUTIOUS = "dahu:cautious=true"
_SENDING_HOSTS = ("25%", "50%", "100%")


def _best_stride_gain() -> Measure:
    """The paper's abstract has "up to 50%"."""
    gains = [gain("dahu", pattern="stride", hosts=hosts) for hosts in _SENDING_HOSTS]
    return lambda rows: max(measure(rows) for measure in gains)


def _mean_random_gain() -> Measure:
    gains = [gain("dahu", pattern="random", hosts=hosts) for hosts in _SENDING_HOSTS]
    return lambda rows: sum(measure(rows) for measure in gains) / len(gains)


def _claims() -> Iterator[Claim]:
    run, one, two = "dahu-cliques", _ONE, _TWO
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
        gain(one, load="6.25%"),
    )
    yield Claim(
        "dahu-mixed",
        "Mixed, 33.5 Gbps a switch: against ECMP",
        higher("much higher"),
        gain(one, load="66.7%"),
    )
    yield Claim("dahu-fattree", "Fat-tree, stride: against ECMP", about(0.5), _best_stride_gain())
    yield Claim(
        "dahu-fattree",
        "Fat-tree, random: against ECMP",
        about(0.1, 0.2),
        _mean_random_gain(),
    )
    to_shortest = change(mean_of("ecmp"), mean_of("ecmp", "shortest_paths_bps"))
    yield Claim(
        "dahu-optimum", "ECMP against the LP on shortest paths", close("almost equal"), to_shortest
    )
    to_all = change(mean_of(two), mean_of("ecmp", "bound_bps"))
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


def _check(experiment: str, text: str, target: Target, measure: Measure) -> Claim:
    return Claim(f"dahu-{experiment}", text, target, measure, is_check=True)


def _causes() -> Iterator[Claim]:
    yield _check(
        "cliques-5s", "few cliques in a long run: Dahu against ECMP", about(4.0, 5.0), gain(_ONE)
    )
    for cliques in ("few", "many"):
        yield _check(
            "cliques-long",
            f"{cliques} cliques on a small fabric: Dahu in a long run against a short one",
            higher(),
            gain(f"{cliques}, long", f"{cliques}, short"),
        )
    for count, fabric, target in ((30, "half full", higher()), (60, "fuller", lower())):
        text = f"two deroutes against one, on a small fabric that is {fabric}"
        yield _check("cliques-room", text, target, gain(_TWO, _ONE, cliques=count))
    yield _check(
        "shedding",
        "stride: shedding random virtual ports against the lowest",
        higher(),
        gain("dahu", "dahu:shed=lowest"),
    )
    for unit, pattern, target in (
        ("hosts", "permutation", Target("over 25%: no room for +300%", 0.25, 1, "{:.1%}")),
        ("racks", "clique", Target("under 25%", 0, 0.25, "{:.1%}")),
    ):
        share = among("pairs", pattern, mean_of("mptcp", "nonblocking_fraction"))
        yield _check("mptcp", f"pairs of {unit}: MPTCP's share of the hosts' links", target, share)
    yield _check("lone-flows", "HyperX permutation: Dahu against ECMP", lower(), gain("dahu"))
    yield _check(
        "lone-flows",
        "the same: no detours against detours",
        higher(),
        gain("dahu:deroutes=0", "dahu"),
    )


def _caution() -> Iterator[Claim]:
    no_worse = Target("-3% or higher", -0.03, math.inf)
    for variant in ("fat-tree", "fat-tree, slow links", "Jellyfish", "HyperX", "HyperX, cliques"):
        measure = gain(_CAUTIOUS, variant=variant)
        yield _check("cautious", f"cautious against ECMP: {variant}", no_worse, measure)
    for variant in ("web search", "web search, failure"):
        for figure, key in (("completion time", "fct_mean_s"), ("slowdown", "slowdown_mean")):
            yield _check(
                "cautious",
                f"cautious against ECMP, mean {figure}: {variant}",
                Target("+3% or lower", -math.inf, 0.03),
                gain(_CAUTIOUS, key=key, variant=variant),
            )
    yield _check(
        "cautious",
        "cautious against plain Dahu: HyperX, cliques",
        Target("-10% or higher", -0.1, math.inf),
        gain(_CAUTIOUS, "dahu", variant="HyperX, cliques"),
    )


PAPER = Paper(
    "Dahu",
    [*_claims(), *_causes(), *_caution()],
    "The paper gives mean sizes only; ours are exponential.",
    most_seeds={
        "dahu-cliques": 6,
        "dahu-cliques-5s": 3,
        "dahu-cliques-long": 3,
        "dahu-cliques-room": 6,
        "dahu-mixed": 6,
        "dahu-fattree": 6,
        "dahu-mptcp": 3,
    },
)
