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

Added after the first run of `iterations`. It kept within 1%, but extrapolated ECMP in the flow
engine in three seeds, LocalFlow in none and `spray` in one. The rule then changed twice. A trimmed
packet no longer counts as a loss, which had held `spray` back. And the margin allows for ranks that
drift against each other, since 3 of 60 random jobs were over 1% out without that.

- `spray` is now extrapolated in most seeds, and ECMP in the flow engine in fewer than before.
- With extrapolate=10%, LocalFlow is extrapolated in both engines, and is within 1% all the same.
- `random_jobs`. Of other random jobs, none that is extrapolated is over 1% out, and under a
  twentieth are beyond their margin by more than 0.01%.
"""

import random
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bench.harness import header, row, run_once
from flowloom.base.errors import BadInputError
from flowloom.base.notes import collected_notes
from flowloom.study.measuring.comparisons import paired_change
from flowloom.study.measuring.metrics import Row
from flowloom.testing.uneven import uneven_fabric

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
_RANDOM_JOBS = range(1, 301)
_RING = {"topo": "leafspine:spines=4", "rate": "100Gbps", "mtu": 4096, "controller": "scaled"}
_RING_BYTES, _SHORTENED = 64_000_000, 8


def _timed(**scenario: Any) -> tuple[Row, float]:
    """In CPU seconds: all of a run, but for Python's start and the report."""
    begun = time.process_time()
    with collected_notes():
        (result,) = run_once(None, optimum="off", **scenario).summary["results"]
    return result, time.process_time() - begun


def _by_seed(scenario: dict[str, str], traffic: str) -> tuple[Sequence[Row], Sequence[float]]:
    runs = [_timed(traffic=traffic, seed=seed, **scenario) for seed in _SEEDS]
    return [result for result, _ in runs], [seconds for _, seconds in runs]


def _worst(pairs: Sequence[tuple[float, float]]) -> float:
    return max(abs(ours / full - 1) for ours, full in pairs)


def _ratio(pairs: Sequence[tuple[float, float]]) -> str:
    return "{:.1f}× ({:.1f} to {:.1f})".format(*(1 + one for one in paired_change(pairs)))


def _error(pairs: Sequence[tuple[float, float]]) -> str:
    return "{:+.2%} ({:+.2%} to {:+.2%}), at worst {:.2%}".format(
        *paired_change(pairs), _worst(pairs)
    )


def _against_full(short: Sequence[Row], full: Sequence[Row], key: str) -> list[tuple[float, float]]:
    return [(ours[key], theirs[key]) for ours, theirs in zip(short, full, strict=True)]


def iterations(switches: Sequence[str]) -> None:
    """Ten iterations, extrapolated and in full, against one."""
    header(
        *("Engine", "Scheme", "Cost in full", "`extrapolate`", "Seeds extrapolated", "Cost"),
        *("Error of the time", "Of exposed communication, at worst"),
    )
    for engine, (fabric, job, schemes) in _JOBS.items():
        for scheme in schemes:
            run = partial(_by_seed, settings := {**fabric, "engine": engine, "schedulers": scheme})
            _timed(**settings, traffic=job)  # compiles
            (_, one), (full, ten) = run(job), run(f"{job},iterations=10")
            for tolerance in ("1%", "10%"):
                short, seconds = run(f"{job},iterations=10,extrapolate={tolerance}")
                costs = [_ratio(list(zip(own, one, strict=True))) for own in (ten, seconds)]
                skipped = sum(result["iterations_extrapolated"] > 0 for result in short)
                row(
                    *(engine, f"`{scheme}`", costs[0], tolerance, f"{skipped} of {len(short)}"),
                    *(costs[1], _error(_against_full(short, full, "collective_s"))),
                    f"{_worst(_against_full(short, full, 'exposed_s')):.2%}",
                )
                if skipped == len(short):
                    break


def _random_job(seed: int, folder: Path) -> dict[str, Any]:
    rng = random.Random(seed)
    engine, topo = rng.choice(["flow", "flow", "packet"]), uneven_fabric(seed).write(folder)["topo"]
    size = 4_000_000 if engine == "flow" else 500_000
    collective = rng.choice([f"allreduce:bytes={size}", f"alltoall:bytes={size // 20}"])
    collective += rng.choice(["", ",compute=200us", ",compute=2ms", ",compute=1ms,jitter=1%"])
    job = rng.choice([collective, collective, f"training:params={10 * size},sequence=256,pp=2"])
    job += f",iterations={rng.choice([10, 10, 30]) if engine == 'flow' else 10}"
    schemes = ["ecmp", "wcmp", "scatter", "localflow", "dahu", "hedera", "mincost"]
    return {
        **{"engine": engine, "seed": seed, "rate": "100Gbps", "controller": "scaled"},
        "topo": rng.choice([topo, topo, "fattree:k=4", "rails:servers=4,gpus=4,segment=2"]),
        "traffic": f"{job},placement=random{rng.choice(['', '', ',jobs=2', ',connections=2'])}",
        "schedulers": rng.choice(schemes + ["spray", "reps", "letflow"] * (engine == "packet")),
        "tcp": rng.choice(["reno", "dctcp", "nscc", "dcqcn"]) if engine == "packet" else "reno",
    }


def random_jobs(switches: Sequence[str]) -> None:
    """Small jobs, half of them on uneven fabrics, with extrapolate=1%."""
    ran, found = 0, []
    with tempfile.TemporaryDirectory() as folder:
        for settings in (_random_job(seed, Path(folder)) for seed in _RANDOM_JOBS):
            try:
                short, _ = _timed(**settings | {"traffic": settings["traffic"] + ",extrapolate=1%"})
            except BadInputError:  # such as two jobs on an odd number of hosts
                continue
            ran += 1
            if short["iterations_extrapolated"]:
                error = _worst(_against_full([short], [_timed(**settings)[0]], "collective_s"))
                found.append((error, short["extrapolation_margin"]))
    header("Jobs", "Extrapolated", "Beyond the margin", "Over 1% out", "Worst")
    beyond = sum(error > margin + 1e-4 for error, margin in found)
    row(ran, len(found), beyond, sum(error > 0.01 for error, _ in found), f"{max(found)[0]:.2%}")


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
