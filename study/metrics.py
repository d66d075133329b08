"""From an engine's outcome to the figures and tables of a run. docs/runs.md defines each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.topo.paths import UNREACHABLE, Paths
from flowloom.traffic.flow import FRAME_BYTES, PAYLOAD_BYTES, Flow, FlowOutcome

Row = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """One scheduler's."""

    summary: Row
    flows: list[Row]
    links: list[Row]


def jain_index(values: Sequence[float]) -> float | None:
    squares = sum(value**2 for value in values)
    return sum(values) ** 2 / (len(values) * squares) if squares else None


def window_start(job: Job) -> float:
    """Goodput is counted from here."""
    return max(job.warmup, job.flows[0].start)


def _ideal_time(flow: Flow, conditions: Conditions) -> float:
    """Alone on the fabric: the handshake, the bytes at line rate, and the last one's flight."""
    assert flow.size is not None
    fabric = conditions.fabric
    rate = min(fabric.access_rate(flow.src), fabric.access_rate(flow.dst), flow.rate or np.inf)
    payload = PAYLOAD_BYTES[flow.transport]
    wire_bytes = flow.size + -(-flow.size // payload) * (FRAME_BYTES - payload)
    round_trips = 1.5 if flow.transport == "tcp" else 0.5
    return round_trips * conditions.round_trip + 8 * wire_bytes / rate


def _flow_row(job: Job, flow: Flow, got: FlowOutcome, end: float, conditions: Conditions) -> Row:
    span = (end if got.finish is None else got.finish) - max(flow.start, job.warmup)
    counted = got.delivered - got.delivered_in_warmup
    completion = None if got.finish is None else got.finish - flow.start
    has_slowdown = completion is not None and conditions.shaped
    return {
        "scheduler": job.choice.spec,
        "src": flow.src,
        "dst": flow.dst,
        "protocol": flow.transport,
        "src_port": flow.src_port,
        "dst_port": flow.dst_port,
        "bytes": flow.size,
        "start_s": flow.start,
        "delivered_bytes": got.delivered,
        "goodput_bps": 8 * counted / span if span > 0 else None,
        "finished": got.finish is not None,
        "fct_s": completion,
        "slowdown": (completion or 0) / _ideal_time(flow, conditions) if has_slowdown else None,
        "retransmissions": got.retransmissions,
        "longest_stall_s": got.longest_stall,
    }


def _link_rows(job: Job, outcome: Outcome, conditions: Conditions) -> list[Row]:
    span = outcome.elapsed - job.warmup
    rows = []
    for a, a_port, b, b_port, rate in conditions.fabric.links:
        for node, port, peer in ((a, a_port, b), (b, b_port, a)):
            packets, size, drops = outcome.links[node, port]
            known = conditions.shaped and span > 0
            rows.append(
                {
                    "scheduler": job.choice.spec,
                    "src": node,
                    "port": port,
                    "dst": peer,
                    "rate_bps": rate if conditions.shaped else None,
                    "packets": packets,
                    "bytes": size,
                    "drops": drops,
                    "utilisation": 8 * size / span / rate if known else None,
                }
            )
    return rows


def _unreachable(job: Job, conditions: Conditions, flows: list[Row]) -> int:
    """Unfinished flows that the failures have left without a path."""
    if not job.changes:
        return 0
    rates = {link: rate for change in job.changes for link, rate in change.rates.items()}
    fabric = conditions.fabric.with_rates(rates)
    paths, hosts = Paths(fabric), fabric.host_by_name
    return sum(
        not (fabric.access_rate(row["src"]) and fabric.access_rate(row["dst"]))
        or paths.distance(hosts[row["src"]].switch, hosts[row["dst"]].switch) == UNREACHABLE
        for row in flows
        if not row["finished"]
    )


def _mean_and_tail(rows: list[Row], column: str) -> tuple[float | None, float | None]:
    values = [row[column] for row in rows if row[column] is not None]
    return (float(np.mean(values)), float(np.percentile(values, 99))) if values else (None, None)


def measure(
    job: Job, outcome: Outcome, conditions: Conditions, nonblocking: float | None, wall: float
) -> Result:
    flows = [
        _flow_row(job, flow, got, outcome.elapsed, conditions)
        for flow, got in zip(job.flows, outcome.flows, strict=True)
    ]
    links = _link_rows(job, outcome, conditions)
    span = outcome.elapsed - window_start(job)
    counted = sum(got.delivered - got.delivered_in_warmup for got in outcome.flows)
    goodput = 8 * counted / span if outcome.elapsed > job.warmup and span > 0 else 0.0
    fct, slowdown = _mean_and_tail(flows, "fct_s"), _mean_and_tail(flows, "slowdown")
    summary = {
        "scheduler": job.choice.spec,
        "goodput_bps": goodput,
        "nonblocking_fraction": goodput / nonblocking if nonblocking else None,
        "fairness": jain_index([r["goodput_bps"] for r in flows if r["goodput_bps"] is not None]),
        "flows": len(flows),
        "flows_finished": sum(row["finished"] for row in flows),
        "flows_unreachable": _unreachable(job, conditions, flows),
        "fct_mean_s": fct[0],
        "fct_p99_s": fct[1],
        "slowdown_mean": slowdown[0],
        "slowdown_p99": slowdown[1],
        "retransmissions": sum(got.retransmissions for got in outcome.flows),
        "queue_drops": sum(row["drops"] for row in links),
        "switch_drops": {reason: n for reason, n in outcome.switch_drops.items() if n},
        "control": asdict(outcome.control),
        "cpu_busy": outcome.cpu_busy,
        "fell_behind": outcome.fell_behind,
        "elapsed_s": outcome.elapsed,
        "wall_s": wall,
    }
    return Result(summary, flows, links)
