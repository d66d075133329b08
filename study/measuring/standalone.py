"""The ideal FCT as the RDMA simulators define it, for their FCT file and their slowdown."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions
from flowloom.engines.links import least_sums
from flowloom.engines.roce import HEADER_BYTES
from flowloom.study.measuring.ideal import Ideal
from flowloom.traffic.table import FlowTable


def standalone_times(flows: FlowTable, conditions: Conditions, ideal: Ideal) -> NDArray[np.float64]:
    """The path's delay both ways, a full payload's time on each of its links, and then the flow at
    its bottleneck's rate, without any telemetry. NaN for a flow that is not RoCE, or has no end."""
    fabric, rows = conditions.fabric, flows.rows
    if not fabric.is_roce:
        return np.full(len(rows), np.nan)
    wiring, payload = fabric.wiring, fabric.frame_bytes - fabric.header_bytes
    up, down = wiring.uplinks[rows["src"]], wiring.uplinks[rows["dst"]] ^ 1
    with np.errstate(divide="ignore", invalid="ignore"):
        times = 2 * conditions.delays + 8 * payload / wiring.rates
        between = least_sums(wiring, times)[wiring.targets[up], wiring.sources[down]]
        bits = 8.0 * (rows["size"] + HEADER_BYTES * -(-rows["size"] // payload))
        whole = times[up] + between + times[down] + ideal.sending * bits / flows.wire_bits
    return np.where(flows.is_udp | ~np.isfinite(whole), np.nan, whole)


def standalone_figures(flows: dict[str, NDArray[Any]]) -> dict[str, float | None]:
    """Over the finished flows that began after the warm-up. No slowdown counts as less than 1."""
    slowdowns = np.maximum(flows["fct_s"] / flows["standalone_s"], 1)[~flows["in_warmup"]]
    known = slowdowns[~np.isnan(slowdowns)]
    return {
        "rdma_slowdown_mean": float(known.mean()) if len(known) else None,
        "rdma_slowdown_p99": float(np.percentile(known, 99)) if len(known) else None,
    }
