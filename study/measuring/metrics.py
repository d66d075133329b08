"""From an engine's outcome to the figures of a run. docs/runs.md defines each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.study.measuring.collectives import JOB_FIGURES, collective_figures
from flowloom.study.measuring.completion import MOUSE_BYTES as MOUSE_BYTES
from flowloom.study.measuring.completion import completion_figures, stalled_flows
from flowloom.study.measuring.link_figures import link_figures
from flowloom.study.measuring.records import (
    RATIO_DIGITS,
    Columns,
    bytes_in_window,
    flow_columns,
    link_columns,
)
from flowloom.study.measuring.repetition import Verdict
from flowloom.study.measuring.standalone import standalone_figures
from flowloom.study.measuring.yardsticks import Yardsticks as Yardsticks
from flowloom.topo.paths import Paths

Row = dict[str, Any]
_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Result:
    """One scheduler's."""

    summary: Row
    flows: Any  # a pyarrow.Table, as is `links`
    links: Any


def jain_index(values: Sequence[float] | _Floats) -> float | None:
    squares = np.sum(np.square(values))
    return float(np.sum(values) ** 2 / (len(values) * squares)) if squares else None


def window_start(job: Job) -> float:
    """Goodput is counted from here."""
    return job.counted_from


def _unreachable(job: Job, conditions: Conditions, flows: Columns) -> dict[str, int]:
    """Of the flows that began and did not finish, those that have no path at the end."""
    if not (is_open := ~flows["finished"] & (flows["start_s"] < job.duration)).any():
        return {"flows_unreachable": 0, "endless_unreachable": 0}
    rates = {link: rate for change in job.changes for link, rate in change.rates.items()}
    fabric = conditions.fabric.with_rates(rates) if rates else conditions.fabric
    sizes = flows["bytes"][is_open & ~Paths(fabric).connects(flows["src"], flows["dst"])]
    endless = int(np.isnan(sizes).sum())
    return {"flows_unreachable": len(sizes) - endless, "endless_unreachable": endless}


def _traffic_kinds(job: Job) -> list[str]:
    """They decide which figures a table shows. A UDP flow that loses a datagram has no time."""
    rows = job.flows.rows
    is_sized = (rows["size"] > 0) & (rows["collective"] == 0)
    is_batch = is_sized.all() and not rows["is_spare"].any() and np.ptp(rows["start"]) == 0
    kinds = {
        "endless": not rows["size"].all() or rows["is_spare"].any() or job.flows.is_udp.any(),
        "sized": is_sized.any(),
        "batch": is_batch,
        "collective": rows["collective"].any(),
    }
    return [kind for kind, is_there in kinds.items() if is_there]


def _extrapolation(job: Job, verdict: Verdict | None) -> Row:
    """All None unless it was asked for."""
    spec = verdict and max(job.flows.graph.jobs, key=lambda one: one.iterations)
    return {
        "iterations_simulated": spec and spec.iterations,
        "iterations_extrapolated": spec and spec.skipped,
        "extrapolation_margin": verdict and verdict.margin,
        "not_extrapolated": verdict and verdict.doubt,
    }


def _share(goodput: float, yardstick: float | None) -> float | None:
    return round(goodput / yardstick, RATIO_DIGITS) if yardstick else None


def measure(
    name: str,
    job: Job,
    outcome: Outcome,
    conditions: Conditions,
    yardsticks: Yardsticks,
    wall: float,
    verdict: Verdict | None = None,
) -> Result:
    from flowloom.study.measuring.tables import as_table

    fabric = conditions.fabric
    flows = flow_columns(job, outcome, conditions, yardsticks.ideal)
    links = link_columns(job, outcome, conditions)
    span = outcome.elapsed - job.counted_from
    goodput = 8 * float(bytes_in_window(outcome).sum()) / span if span > 0 else 0.0
    of_links, cost = link_figures(job, fabric.wiring, links), None
    # A link that drops packets hides the load that was sent to it.
    if yardsticks.cost is not None and of_links["queue_drops"] == 0:
        cost = yardsticks.cost.measure(outcome.periods, outcome.link_rates, job.counted_from)
    rates, reordered = flows["goodput_bps"], flows["reordered"].sum()
    steered = outcome.steered_share and round(outcome.steered_share, RATIO_DIGITS)
    summary = {
        "scheduler": name,
        "goodput_bps": goodput,
        "nonblocking_fraction": _share(goodput, yardsticks.nonblocking),
        "optimum_fraction": _share(goodput, yardsticks.optimum),
        "nominal_fraction": _share(goodput, yardsticks.nominal),
        "traffic_kinds": _traffic_kinds(job) + ["matrix"] * yardsticks.is_of_a_matrix,
        "steered_share": steered,
        "idle_advice": job.choice.idle_advice,
        "fairness": jain_index(rates[~np.isnan(rates)]),
        **completion_figures(flows, job.duration),
        **standalone_figures(flows),
        **collective_figures(job, outcome, yardsticks.collective_bounds, yardsticks.jobs),
        **_extrapolation(job, verdict),
        "flows_stalled": stalled_flows(flows, outcome, conditions.round_trip),
        **_unreachable(job, conditions, flows),
        **of_links,
        "retransmissions": int(flows["retransmissions"].sum()),
        "reordered": None if np.isnan(reordered) else int(reordered),
        **{name: outcome.events.get(name) for name in ("timeouts", "marks", "lost_on_dead_links")},
        "switch_drops": {reason: n for reason, n in outcome.switch_drops.items() if n},
        "deadlock": outcome.deadlock
        and {"time_s": outcome.deadlock.time, "cycle": list(outcome.deadlock.cycle)},
        "network_cost": cost and cost._asdict(),
        "control": asdict(outcome.control),
        "cpu_busy": outcome.cpu_busy,
        "fell_behind": outcome.fell_behind,
        "elapsed_s": outcome.elapsed,
        "drained_s": outcome.drain.seconds,
        "periods_s": list(outcome.periods),
        "wall_s": wall,
    }
    if any(one["collective_s"] is None for one in summary["collectives"]):
        summary["censored"] += ["collective_s", *JOB_FIGURES]
    if summary["iterations_extrapolated"]:
        summary["last_finish_s"] = None  # the last flows were not simulated
    if fabric.is_roce and "slowdown_mean" in summary["censored"]:
        summary["censored"] += ["rdma_slowdown_mean", "rdma_slowdown_p99"]
    return Result(
        summary,
        as_table("flows", name, flows, job.flows.hosts),
        as_table("links", name, links, fabric.switches + job.flows.hosts),
    )
