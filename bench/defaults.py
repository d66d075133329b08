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
    header("k", "Links", "Queue", "Seeds", *_NAMES, "Over scatter", "Over ECMP")
    scenario = {"engine": "packet", "schedulers": _NAMES, "optimum": "off", **scenario}
    for k, seeds in seeds_by_k.items():
        runs = [run_once(None, topo=f"fattree:k={k}", seed=seed, **scenario) for seed in seeds]
        shares = (f"{mean(runs, name):.3f}" for name in _NAMES)
        ratios = _ratio(runs, "scatter"), _ratio(runs, "ecmp")
        row(k, links(runs), runs[0].summary["queue"], len(runs), *shares, *ratios)


def defaults(switches: Sequence[str]) -> None:
    _table({4: SEEDS, 8: SEEDS, 16: SEEDS[:1]})


def defaults_at_scale(switches: Sequence[str]) -> None:
    """Links of a tenth of the default rate bring 8,192 hosts within reach."""
    _table({4: SEEDS, 6: SEEDS, 12: SEEDS, 16: SEEDS, 32: SEEDS[:1]}, rate="100Mbps")


def short_queues(switches: Sequence[str]) -> None:
    """Why the default queue grows with the fabric."""
    _table({16: SEEDS, 32: SEEDS[:1]}, rate="100Mbps", queue=20)


def _side_by_side(names: Sequence[str], **scenario: object) -> None:
    scenario |= {"engine": "packet", "rate": "100Mbps", "optimum": "off", "schedulers": names}
    runs = [run_once(None, seed=seed, **scenario) for seed in SEEDS]
    header(*(f"`{name}`" for name in names))
    row(*(with_range(runs, name) for name in names))


def longer_queues(switches: Sequence[str]) -> None:
    """Why LocalFlow splits by count where queues are long."""
    names = ("scatter", "localflow", "localflow:split=sequence")
    _side_by_side(names, topo="fattree:k=16", queue=60)


def odd_links(switches: Sequence[str]) -> None:
    """Why LocalFlow splits finely and by count over three links."""
    without = ("precision=3", "split=sequence,precision=7", "split=sequence")
    _side_by_side(["localflow", *(f"localflow:{one}" for one in without)], topo="fattree:k=6")
