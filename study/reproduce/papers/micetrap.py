"""What the MiceTrap paper claims."""

import math
from collections.abc import Iterator

from flowloom.study.reproduce.claims import (
    Claim,
    Measure,
    Paper,
    Target,
    about,
    gain,
    lower,
    mean_of,
)

_GAIN, _NO_GAIN = Target("over 10% lower", -math.inf, -0.1), Target("not 10% lower", -0.1, math.inf)


def _claims() -> Iterator[Claim]:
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
    run, pair, polling = "micetrap-fattree", "hedera+micetrap", "hedera:detect=poll,interval=100ms"
    yield Claim(
        run, "Fat-tree: mice's p99 completion time, against ECMP", lower(), gain(pair, key=tail)
    )
    yield Claim(run, "Against Hedera alone", lower(), gain(pair, "hedera", tail))
    fewer = gain(pair, polling, "peak_rules")
    yield Claim(run, "Rules, against Hedera alone with one for every flow", lower(), fewer)


def _checks() -> Iterator[tuple[str, str, Target, Measure]]:
    run, key = "micetrap-weights", "peak_utilisation"
    # With w of A's traffic on B's path, equation 2 gives w = (1 - w) / 1.5, so w = 0.4.
    yield run, "Figure 4: where equation 2 comes to rest", about(-0.1), gain("micetrap", key=key)
    balanced = gain("micetrap:update=compound", key=key)
    yield run, "Figure 4: with the weights compounded", about(-0.25), balanced
    # The weights help only where one path is full and another is not.
    for workload, target in (
        ("mice on other hosts", _GAIN),
        ("mice on the elephants' hosts", _GAIN),
        ("no elephants", _NO_GAIN),
        ("leaf-spine, one path of two full", _GAIN),
        ("leaf-spine, both paths full", _NO_GAIN),
    ):
        for figure, key in (("mean", "fct_mean_s"), ("p99", "mice_fct_p99_s")):
            weights = gain("hedera+micetrap", "hedera+micetrap:trigger=100%", key, variant=workload)
            text = f"{workload.capitalize()}: mice's {figure}, against Hedera alone"
            yield "micetrap-workloads", text, target, weights


PAPER = Paper(
    "MiceTrap",
    [*_claims(), *(Claim(*check, is_check=True) for check in _checks())],
    "It has no evaluation; the fat-tree workload is ours.",
    most_seeds={"micetrap-fattree": 24, "micetrap-workloads": 24},
)
