"""How soon each flow can start, where some wait for others."""

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.flow.walk import at_the_earliest
from flowloom.traffic.table import FlowTable


def earliest_starts(
    flows: FlowTable, times: NDArray[np.float64], end: float
) -> NDArray[np.float64]:
    """If each takes its least time. Infinite for a flow that cannot start before `end`."""
    rows = flows.rows
    if rows["trigger"].any():
        return at_the_earliest(flows, times, end).starts
    return np.where(rows["start"] < end, rows["start"], np.inf)
