"""The part of `struct workload` that c/graph.h walks: flows, steps, and what waits for what."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import new_flow_outcomes
from flowloom.traffic.jobs.graph import IS_STEP, STEP_OUTCOME
from flowloom.traffic.table import FlowTable

_NONE = 2**32 - 1  # as in c/sizes.h
_WAITS_FOR_CONNECTION = 1  # as in c/graph.h
_DUE = np.dtype([("time", "f8"), ("flow", "u4")], align=True)


def _connection_arrays(flows: FlowTable, has_connections: bool) -> dict[str, NDArray[Any]]:
    earlier = flows.earlier_messages() if has_connections else np.full(len(flows), -1)
    firsts = flows.first_messages() if has_connections else np.arange(len(flows))
    following = np.full(len(flows), _NONE, np.uint32)
    following[earlier[earlier >= 0]] = np.flatnonzero(earlier >= 0)
    return {
        "first_messages": firsts.astype(np.uint32),
        "next_messages": following,
        "stages": _WAITS_FOR_CONNECTION * (earlier >= 0).astype(np.uint8),
    }


def _step_arrays(flows: FlowTable, steps: NDArray[Any], triggers: int) -> dict[str, NDArray[Any]]:
    earlier, later = flows.graph.edges
    firers = np.bincount(np.append(later, flows.rows["fires"]), minlength=triggers)
    needed = np.zeros(triggers, np.uint32)
    needed[: len(steps)] = np.maximum(firers[: len(steps)], 1) * (steps["kind"] > 0)
    return {
        "needed": needed,
        "successors": later[np.argsort(earlier, kind="stable")],
        "first_successors": np.append(0, np.bincount(earlier, minlength=triggers).cumsum()).astype(
            "u4"
        ),
        "resources": np.zeros(1 + steps["resource"].max(), _DUE),
    }


class Work:
    """Keeps every array alive for as long as `fields` are in use."""

    def __init__(self, flows: FlowTable, steps: NDArray[Any], has_connections: bool = True) -> None:
        rows, graph = flows.rows, flows.graph
        self.flows, self.steps = new_flow_outcomes(len(flows)), np.zeros(len(steps), STEP_OUTCOME)
        self.steps["end"] = np.nan
        waiting = np.lexsort((rows["firings"], rows["trigger"]))[np.sum(rows["trigger"] == 0) :]
        triggers = 1 + max(rows["trigger"].max(initial=0), rows["fires"].max(initial=0), len(steps))
        first_waiting = np.searchsorted(rows["trigger"][waiting], np.arange(triggers))
        # Each job's first step ends at its start. In order, they are a heap.
        firsts = sorted(
            (job.start, IS_STEP | job.first_step) for job in graph.jobs if job.first_step
        )
        due = np.zeros(len(flows) + len(steps), _DUE)
        due[: len(firsts)] = firsts
        self._arrays = {
            **{"flows": rows, "outcomes": self.flows, "rings": graph.rings},
            **{"steps": steps, "step_outcomes": self.steps, "due": due},
            **{"waiting": waiting.astype(np.uint32), "next_waiting": first_waiting.astype("u4")},
            "fired": np.zeros(triggers, np.uint32),
            **_connection_arrays(flows, has_connections),
            **_step_arrays(flows, steps, triggers),
        }
        self._counts = {
            **{"flow_count": len(rows), "waiting_count": len(waiting), "due_count": len(firsts)},
            **{"steps_left": int(np.count_nonzero(steps["kind"])), "ring_count": len(graph.rings)},
        }

    def fields(self, ffi: Any) -> dict[str, Any]:
        pointers = {name: ffi.cast("void *", a.ctypes.data) for name, a in self._arrays.items()}
        return pointers | self._counts
