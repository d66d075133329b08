"""What is recorded of each flow and each link, as arrays. docs/runs.md defines each column."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.study.measuring.ideal import Ideal, ideal_times
from flowloom.study.measuring.standalone import standalone_times
from flowloom.traffic.table import FlowTable

Columns = dict[str, NDArray[Any]]  # NaN is stored as null
RATIO_DIGITS = 6  # past these, a ratio to a yardstick shows only the error of its arithmetic


def bytes_in_window(outcome: Outcome) -> NDArray[np.float64]:
    """What each flow delivered between the warm-up and the drain."""
    got = outcome.flows
    return np.asarray(got["delivered"] - got["delivered_in_warmup"] - outcome.drain.delivered)


def _iterations(flows: FlowTable) -> NDArray[Any]:
    steps, triggers = flows.graph.steps, flows.rows["fires"][:, 0]
    return np.asarray(steps["iteration"][np.where(triggers < len(steps), triggers, 0)])


def flow_columns(
    job: Job, outcome: Outcome, conditions: Conditions, ideal: Ideal | None = None
) -> Columns:
    """Without the spare flows that a closed loop never came to."""
    rows, got = job.flows.rows, outcome.flows
    start = np.where(rows["trigger"], got["start"], rows["start"])
    is_used = ~(rows["is_spare"] & np.isnan(start))
    finished = ~np.isnan(got["finish"])
    span = np.fmin(got["finish"], outcome.elapsed) - np.maximum(start, job.warmup)
    counted, completion = bytes_in_window(outcome), got["finish"] - start
    ideal = ideal or ideal_times(job.flows, conditions)
    alone = ideal.time if conditions.shaped else np.nan
    columns = {
        **{name: rows[name] for name in ("src", "dst", "src_port", "dst_port")},
        "protocol": np.where(job.flows.is_udp, 1, 2 * job.flows.is_roce).astype(np.int8),
        "bytes": np.where(rows["size"], rows["size"], np.nan),
        "start_s": start,
        "delivered_bytes": got["delivered"],
        "goodput_bps": 8 * counted / np.where(span > 0, span, np.nan),
        "finished": finished,
        "fct_s": completion,
        "slowdown": np.round(completion / np.where(alone, alone, np.nan), RATIO_DIGITS),
        "standalone_s": standalone_times(job.flows, conditions, ideal),
        "retransmissions": got["retransmissions"],
        "longest_stall_s": got["longest_stall"],
        "reordered": got["reordered"],
        "seed": np.full(len(rows), job.seed),
        "flow": np.arange(len(rows)),
        "job": np.where(rows["collective"], rows["collective"], np.nan),
        "iteration": np.where(rows["collective"], 1 + _iterations(job.flows), np.nan),
        "messages": np.maximum(rows["steps"], 1),
        "in_warmup": (start < job.warmup) & (not job.counts_warmup_flows),
    }
    return columns if is_used.all() else {name: all_[is_used] for name, all_ in columns.items()}


def link_columns(job: Job, outcome: Outcome, conditions: Conditions) -> Columns:
    wiring, got, span = conditions.fabric.wiring, outcome.links, outcome.elapsed - job.counted_from
    rates = wiring.rates * (1 if conditions.shaped else np.nan)
    return {
        **{"src": wiring.sources, "port": wiring.ports, "dst": wiring.targets, "rate_bps": rates},
        **{name: got[name] for name in ("packets", "bytes", "drops", "queue_mean", "queue_peak")},
        "utilisation": 8 * got["bytes"] / (span if span > 0 else np.nan) / rates,
        "load": (outcome.link_rates / rates[:, None]).astype(np.float32),
        "seed": np.full(len(rates), job.seed),
        **{"pauses": got["pauses"], "paused_s": got["paused"]},
    }
