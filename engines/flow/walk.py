"""The graph of work on a network that takes a given time for each flow."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.flow.core import ffi, library, pointer_to
from flowloom.engines.simulation.work import Work
from flowloom.traffic.jobs.graph import Kind
from flowloom.traffic.table import FlowTable

_Floats = NDArray[np.float64]


class Walked(NamedTuple):
    starts: _Floats  # by flow; infinite for one that cannot start in time
    steps: NDArray[Any]  # of STEP_OUTCOME


def _walk(flows: FlowTable, steps: NDArray[Any], seconds: _Floats, end: float) -> Walked:
    work = Work(flows, steps, has_connections=False)
    seconds = np.ascontiguousarray(seconds, float)
    fields = {**work.fields(ffi), "flow_count": flows.count_before(end)}
    library().walk_graph(ffi.new("struct workload *", fields), pointer_to(seconds), end)
    return Walked(np.nan_to_num(work.flows["start"], nan=np.inf), work.steps)


def at_the_earliest(flows: FlowTable, seconds: _Floats, end: float = np.inf) -> Walked:
    """Steps do not wait for each other's resources, since the order in which they take them may be
    a luckier one in a run."""
    steps = flows.graph.steps.copy()
    steps["resource"] = 0
    return _walk(flows, steps, seconds, end)


def without_communication(flows: FlowTable) -> Walked:
    """If every message, in the network or in a server, took no time. A collective's own
    arithmetic is part of its communication, as nccl-tests has it."""
    steps, flows = flows.graph.steps.copy(), flows.shifted(0.0)
    flows.rows["compute"] = 0
    for time in ("seconds", "delay"):
        steps[time][steps["kind"] != Kind.COMPUTE] = 0
    return _walk(flows, steps, np.zeros(len(flows)), np.inf)
