"""What a user gets who gives nothing but the fabric."""

from collections.abc import Sequence

from bench.harness import SEEDS, header, links, mean, row, run_once, with_range
from flowloom.study.measuring.intervals import mean_over_seeds
from flowloom.study.storing.run_directory import StoredRun

_NAMES = ("ecmp", "scatter", "localflow")


def _ratio(runs: list[StoredRun], over: str) -> str:
    ratios = [mean([run], "localflow") / mean([run], over) for run in runs]
    return mean_over_seeds(ratios).show("{:.3f}")


def _table(seeds_by_k: dict[int, Sequence[int]], **scenario: object) -> None:
    header("k", "Links", "Seeds", *_NAMES, "Over scatter", "Over ECMP")
    scenario = {"engine": "packet", "schedulers": _NAMES, "optimum": "off", **scenario}
    for k, seeds in seeds_by_k.items():
        runs = [run_once(None, topo=f"fattree:k={k}", seed=seed, **scenario) for seed in seeds]
        shares = (f"{mean(runs, name):.3f}" for name in _NAMES)
        row(k, links(runs), len(runs), *shares, _ratio(runs, "scatter"), _ratio(runs, "ecmp"))


def defaults(switches: Sequence[str]) -> None:
    _table({4: SEEDS, 8: SEEDS, 16: SEEDS[:1]})


def defaults_at_scale(switches: Sequence[str]) -> None:
    """Links of a tenth of the default rate bring 8,192 hosts within reach."""
    _table({4: SEEDS, 16: SEEDS, 32: SEEDS[:1]}, rate="100Mbps")


def longer_queues(switches: Sequence[str]) -> None:
    """Spraying carries less on a larger fabric, because more flows meet in each queue. A longer one
    cures that, and shows why LocalFlow then splits by count."""
    names = ("scatter", "localflow", "localflow:split=sequence")
    scenario = {"engine": "packet", "topo": "fattree:k=16", "rate": "100Mbps", "optimum": "off"}
    runs = [run_once(None, queue=60, schedulers=names, seed=seed, **scenario) for seed in SEEDS]
    header(*(f"`{name}`" for name in names))
    row(*(with_range(runs, name) for name in names))
