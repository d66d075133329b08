"""From an engine's outcome to the figures of a run. docs/runs.md defines each."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.study.optimum.cost import CostMeter
from flowloom.study.tables import as_table, flow_columns, link_columns
from flowloom.topo.paths import Paths

MOUSE_BYTES = 100_000
Row = dict[str, Any]
_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Result:
    """One scheduler's."""

    summary: Row
    flows: Any  # a pyarrow.Table, as is `links`
    links: Any


@dataclass(frozen=True)
class Yardsticks:
    """What all the results of a run are held against."""

    nonblocking: float | None = None
    optimum: float | None = None
    cost: CostMeter | None = None


def jain_index(values: Sequence[float] | _Floats) -> float | None:
    squares = np.sum(np.square(values))
    return float(np.sum(values) ** 2 / (len(values) * squares)) if squares else None


def window_start(job: Job) -> float:
    """Goodput is counted from here."""
    return max(job.warmup, job.flows[0].start)


def _unreachable(job: Job, conditions: Conditions, finished: NDArray[np.bool_]) -> int:
    """Unfinished flows that have no path at the end."""
    if finished.all():
        return 0
    rates = {link: rate for change in job.changes for link, rate in change.rates.items()}
    fabric = conditions.fabric.with_rates(rates) if rates else conditions.fabric
    wiring, rows = fabric.wiring, job.flows.rows[~finished]
    is_cut_off, parts = wiring.rates[wiring.uplinks] == 0, Paths(fabric).parts[wiring.host_switches]
    src, dst = rows["src"], rows["dst"]
    return int(np.sum(is_cut_off[src] | is_cut_off[dst] | (parts[src] != parts[dst])))


def _known(values: _Floats) -> _Floats:
    return values[~np.isnan(values)]


def _over_known(summarise: Callable[[_Floats], Any], values: _Floats) -> Any:
    return summarise(known) if len(known := _known(values)) else None


def _mean_and_tail(values: _Floats) -> tuple[float | None, float | None]:
    known = _known(values)
    return (float(known.mean()), float(np.percentile(known, 99))) if len(known) else (None, None)


def measure(
    name: str,
    job: Job,
    outcome: Outcome,
    conditions: Conditions,
    yardsticks: Yardsticks,
    wall: float,
) -> Result:
    fabric = conditions.fabric
    flows, links = flow_columns(job, outcome, conditions), link_columns(job, outcome, conditions)
    span = outcome.elapsed - window_start(job)
    counted = float(np.sum(outcome.flows["delivered"] - outcome.flows["delivered_in_warmup"]))
    goodput = 8 * counted / span if outcome.elapsed > job.warmup and span > 0 else 0.0
    fct, slowdown = _mean_and_tail(flows["fct_s"]), _mean_and_tail(flows["slowdown"])
    wiring, drops = fabric.wiring, round(links["drops"].sum())
    arrived = links["bytes"][wiring.uplinks ^ 1].sum()
    cost = None
    # A link that drops packets hides the load that was sent to it.
    if yardsticks.cost is not None and not drops:
        cost = yardsticks.cost.measure(outcome.periods, outcome.link_rates, job.warmup)
    summary = {
        "scheduler": name,
        "goodput_bps": goodput,
        "nonblocking_fraction": goodput / yardsticks.nonblocking
        if yardsticks.nonblocking
        else None,
        "optimum_fraction": goodput / yardsticks.optimum if yardsticks.optimum else None,
        "fairness": jain_index(_known(flows["goodput_bps"])),
        "flows": len(job.flows),
        "flows_finished": int(flows["finished"].sum()),
        "flows_unreachable": _unreachable(job, conditions, flows["finished"]),
        "fct_mean_s": fct[0],
        "fct_p99_s": fct[1],
        "mice_fct_p99_s": _mean_and_tail(flows["fct_s"][flows["bytes"] <= MOUSE_BYTES])[1],
        "slowdown_mean": slowdown[0],
        "slowdown_p99": slowdown[1],
        "mean_hops": float(links["bytes"][wiring.is_between_switches].sum() / arrived)
        if arrived
        else None,
        "peak_utilisation": _over_known(
            lambda known: float(known.max()), links["utilisation"][wiring.is_between_switches]
        ),
        "retransmissions": int(flows["retransmissions"].sum()),
        "reordered": _over_known(lambda known: int(known.sum()), flows["reordered"]),
        "queue_drops": drops,
        "queue_peak": _over_known(lambda known: int(known.max()), links["queue_peak"]),
        "switch_drops": {reason: n for reason, n in outcome.switch_drops.items() if n},
        "network_cost": cost and cost._asdict(),
        "control": asdict(outcome.control),
        "cpu_busy": outcome.cpu_busy,
        "fell_behind": outcome.fell_behind,
        "elapsed_s": outcome.elapsed,
        "periods_s": list(outcome.periods),
        "wall_s": wall,
    }
    return Result(
        summary,
        as_table("flows", name, flows, job.flows.hosts),
        as_table("links", name, links, fabric.switches + job.flows.hosts),
    )
