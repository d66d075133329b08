"""Skipping what repeats: whole iterations of a job, and the steady part of its messages.

The rule that decides was set on seeds 101 to 106 of smaller jobs. The predictions, for 1 to 5:

- `iterations`. With extrapolate=1%, the time of ten iterations is within 1% of the full run's for
  every scheme and seed, and within the margin that the result gives.
- Where all seeds are extrapolated, ten iterations cost at most 3 times as much as one. That is so
  for ECMP in the flow engine, and for `scatter` in both.
- LocalFlow in the flow engine, and `spray`, are extrapolated in most seeds.
- ECMP in the packet engine is never extrapolated, since its losses make iterations differ by
  several percent, and LocalFlow there seldom is. Such a run costs 1.3 times the full one.
- `steady_states`. Leaving out the steady part of each message is within 1% for `scatter`, whose
  flows have one rate throughout. For ECMP and LocalFlow it is over 1% out in some seed, whether
  the flow engine does it, or a line through two runs of shorter messages.
"""

import time
from collections.abc import Sequence
from typing import Any

from bench.harness import header, row, run_once
from flowloom.base.notes import collected_notes
from flowloom.study.measuring.comparisons import paired_change
from flowloom.study.measuring.metrics import Row

_SEEDS = range(1, 6)
_JOBS: dict[str, tuple[dict[str, str], str, Sequence[str]]] = {
    "flow": (
        {"topo": "rails:servers=16,segment=4"},
        "training:params=13B,pp=2,placement=random",
        ("ecmp", "localflow", "scatter"),
    ),
    "packet": (
        {"topo": "rails:servers=8,gpus=4,segment=2", "tcp": "nscc"},
        "training:params=50M,sequence=1024,microbatches=2,pp=2,placement=random",
        ("ecmp", "localflow", "scatter", "spray"),
    ),
}
_RING = {"topo": "leafspine:spines=4", "rate": "100Gbps", "mtu": 4096, "controller": "scaled"}
_RING_BYTES, _SHORTENED = 64_000_000, 8


def _timed(**scenario: Any) -> tuple[Row, float]:
    """In CPU seconds: all of a run, but for Python's start and the report."""
    begun = time.process_time()
    with collected_notes():
        (result,) = run_once(None, optimum="off", **scenario).summary["results"]
    return result, time.process_time() - begun


def _ratio(pairs: Sequence[tuple[float, float]]) -> str:
    return "{:.1f}× ({:.1f} to {:.1f})".format(*(1 + one for one in paired_change(pairs)))


def _error(pairs: Sequence[tuple[float, float]]) -> str:
    worst = max(abs(ours / full - 1) for ours, full in pairs)
    return "{:+.2%} ({:+.2%} to {:+.2%}), at worst {:.2%}".format(*paired_change(pairs), worst)


def iterations(switches: Sequence[str]) -> None:
    """Ten iterations, extrapolated and in full, against one."""
    header(
        *("Engine", "Scheme", "Seeds extrapolated", "Cost in full", "With `extrapolate=1%`"),
        *("Error of the time", "Beyond its margin", "Worst error of exposed communication"),
    )
    for engine, (fabric, job, schemes) in _JOBS.items():
        for scheme in schemes:
            settings = {**fabric, "engine": engine, "schedulers": scheme}
            _timed(traffic=job, **settings)  # compiles
            one, full, short = (
                [_timed(traffic=job + more, seed=seed, **settings) for seed in _SEEDS]
                for more in ("", ",iterations=10", ",iterations=10,extrapolate=1%")
            )
            costs = (
                _ratio([(ten[1], first[1]) for ten, first in zip(runs, one, strict=True)])
                for runs in (full, short)
            )
            pairs = [(ours[0], theirs[0]) for ours, theirs in zip(short, full, strict=True)]
            times = [(ours["collective_s"], theirs["collective_s"]) for ours, theirs in pairs]
            beyond = sum(
                abs(new / old - 1) > (ours["extrapolation_margin"] or 0) + 1e-9
                for (new, old), (ours, _) in zip(times, pairs, strict=True)
            )
            exposed = max(
                abs(ours["exposed_s"] / theirs["exposed_s"] - 1) for ours, theirs in pairs
            )
            skipped = sum(ours["iterations_extrapolated"] > 0 for ours, _ in pairs)
            row(
                *(engine, f"`{scheme}`", f"{skipped} of {len(pairs)}", *costs),
                *(_error(times), beyond, f"{exposed:.2%}"),
            )


def steady_states(switches: Sequence[str]) -> None:
    """One all-reduce, whose messages take 40 round trips or more.

    The flow engine has nothing but steady states. Two packet runs, of an eighth and a quarter of
    the bytes, keep each message's start and end, and a line through them adds the rest."""
    header("Hosts", "Scheme", "Flow engine: gain", "Error", "Shorter messages: gain", "Error")
    for tcp in ("dctcp", "nscc"):
        for scheme in ("ecmp", "localflow", "scatter"):

            def ring(part: int, engine: str = "packet") -> list[tuple[float, float]]:
                settings = {**_RING, "engine": engine, "tcp": tcp, "schedulers": scheme}  # noqa: B023
                traffic = f"allreduce:bytes={_RING_BYTES // part},placement=random"
                runs = (_timed(traffic=traffic, seed=seed, **settings) for seed in _SEEDS)
                return [(result["collective_s"], seconds) for result, seconds in runs]

            ring(1000)  # compiles
            by_line = [
                (short + (_SHORTENED - 1) * (longer - short), cost + more)
                for (short, cost), (longer, more) in zip(
                    ring(_SHORTENED), ring(_SHORTENED // 2), strict=True
                )
            ]
            full, cells = ring(1), []
            for runs in (ring(1, "flow"), by_line):
                pairs = list(zip(runs, full, strict=True))
                cells.append(_ratio([(whole[1], own[1]) for own, whole in pairs]))
                cells.append(_error([(own[0], whole[0]) for own, whole in pairs]))
            row(f"`{tcp}`", f"`{scheme}`", *cells)
