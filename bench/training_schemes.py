"""Which balancer makes a training job fastest on rails and on planes, intact and with a link down.

The predictions, for the job's exposed communication:

- On intact rails, `scatter` is within 10% of the bound, and ECMP has at least a third more.
- On four planes ECMP has over twice the bound, since a connection gets a quarter of its NIC.
  Hedera and Dahu, which never split a connection, have over twice the bound too.
- In the flow engine, LocalFlow is ahead of ECMP everywhere, and behind `scatter`: a real
  controller's steps are long beside the collectives.
- In the packet engine, `adaptive` and `scatter` are ahead of `spray` and REPS on intact planes,
  and all four are ahead of ECMP everywhere.
- Added after that run and one seed of this: what the hosts' balancers lose on planes comes from the
  hash in the NIC. Where it takes its links in turn, `spray` is within 20% of the bound.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from bench.harness import header, row, run_once
from flowloom.base.notes import collected_notes
from flowloom.base.units import format_time
from flowloom.study.measuring.comparisons import paired_change
from flowloom.study.measuring.intervals import mean_over_seeds

_SEEDS = 5
_CASES = {
    "rails": ("", []),
    "rails, an uplink down": ("", ["l0-s0"]),
    "planes": (",planes=4", []),
    "planes, an uplink down": (",planes=4", ["l0-s0"]),
    "planes, a GPU's link down": (",planes=4", ["h0-l0"]),
}
_FABRIC = "rails:servers=8,gpus=4,segment=2"
_JOB = "training:pp=2,placement=random"
_BY_PACKET = {"engine": "packet", "tcp": "nscc"} | {
    "traffic": f"{_JOB},params=50M,sequence=1024,microbatches=2"
}


def _cell(own: Sequence[Mapping[str, Any]], ecmp: Sequence[Mapping[str, Any]]) -> str:
    """The exposed communication over its bound, marked where the paired gain on ECMP is sure."""
    if any(one["exposed_s"] is None for one in own):
        return "unfinished"
    ratios = [one["exposed_s"] / one["exposed_bound_s"] for one in own]
    pairs = [(one["exposed_s"], other["exposed_s"]) for one, other in zip(own, ecmp, strict=True)]
    _, low, high = paired_change(pairs)
    return mean_over_seeds(ratios).show("{:.2f}") + " ↓" * (high < 0) + " ↑" * (low > 0)


def _compare(schemes: Sequence[str], cases: Sequence[str], **settings: Any) -> None:
    columns, iterations, settings = [], [], {**settings, "optimum": "off"}
    for more, fail in map(_CASES.__getitem__, cases):
        with collected_notes():
            runs = run_once(
                None, topo=_FABRIC + more, fail=fail, schedulers=schemes, seeds=_SEEDS, **settings
            ).summary["runs"]
        by_scheme = list(zip(*(run["results"] for run in runs), strict=True))
        columns.append([_cell(own, by_scheme[0]) for own in by_scheme])
        means = [sum(one["iteration_s"] or 0 for one in own) / _SEEDS for own in by_scheme]
        iterations.append(f"{format_time(means[0])}, {format_time(min(filter(None, means)))}")
    header("Scheme", *cases)
    for scheme, cells in zip(schemes, zip(*columns, strict=True), strict=True):
        row(f"`{scheme}`", *cells)
    row("An iteration under ECMP, and under the best", *iterations)


def training_schemes(switches: Sequence[str]) -> None:
    """32 GPUs: a model of 7B at flow level, and a small one packet by packet."""
    in_switches = ("ecmp", "hedera", "dahu", "mincost", "localflow", "scatter")
    _compare(in_switches, list(_CASES), engine="flow", traffic=_JOB)
    by_packet = ("ecmp", "localflow", "scatter", "adaptive", "spray", "reps")
    _compare(by_packet, list(_CASES), **_BY_PACKET)


def training_nics(switches: Sequence[str]) -> None:
    """The hosts' balancers on planes, with NICs that take their links in turn."""
    schemes = ("ecmp", "spray+scatter:on=nics", "reps+scatter:on=nics")
    _compare(schemes, [case for case in _CASES if case.startswith("planes")], **_BY_PACKET)
