"""Many flows as columns: a fifth of the memory of a list, and ready for NumPy and C."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import HEADER_BYTES, Flow
from flowloom.traffic.jobs.graph import JobSpec, WorkGraph, joined_graphs

MOST_JOBS = 2**16 - 1
# As `struct flow_spec` in engines/simulation/c/workload.h. Size 0 has no end, and rate 0 is TCP.
FLOW = np.dtype(
    [
        *[("start", "f8"), ("rate", "f8"), ("compute", "f8")],
        *[("size", "i8"), ("src", "u4"), ("dst", "u4")],
        *[("trigger", "u4"), ("firings", "u4"), ("fires", "u4", 2)],
        *[("src_port", "u2"), ("dst_port", "u2"), ("is_spare", "?")],
        *[("awaits_ack", "?"), ("collective", "u2"), ("connection", "u2")],
        # Of a flow that stands for several messages in a row: their number, and any ring's.
        *[("steps", "u4"), ("ring", "u4")],
    ],
    align=True,
)


def _jobs_in(rows: NDArray[Any]) -> Iterator[JobSpec]:
    for number in range(1, 1 + int(rows["collective"].max(initial=0))):
        own = rows[rows["collective"] == number]
        ranks = len(np.union1d(own["src"], own["dst"]))
        yield JobSpec("collective", ranks, float(own["start"].min(initial=np.inf)))


class FlowTable(Sequence[Flow]):
    """A run's are in order of start. `rows` names hosts by their index in the fabric."""

    def __init__(self, flows: Sequence[Flow], fabric: Fabric) -> None:
        index = fabric.host_index
        self.hosts, self.frame_bytes = tuple(index), fabric.frame_bytes
        self.header_bytes, self.is_roce = fabric.header_bytes, fabric.is_roce
        records = (
            (
                *(flow.start, flow.rate or 0.0, flow.compute),
                *(flow.size or 0, index[flow.src], index[flow.dst]),
                *(flow.trigger, flow.firings, (*flow.fires, 0, 0)[:2]),
                *(flow.src_port, flow.dst_port, flow.is_spare, flow.awaits_ack, flow.collective),
                *(flow.connection, 0, 0),
            )
            for flow in flows
        )
        self.rows: NDArray[Any] = np.fromiter(records, FLOW, len(flows))
        self.graph = WorkGraph(list(_jobs_in(self.rows)))

    @classmethod
    def of_rows(cls, parts: Sequence[NDArray[Any]], fabric: Fabric) -> "FlowTable":
        table = cls((), fabric)
        table.rows = (
            parts[0] if len(parts) == 1 else np.concatenate([table.rows, *parts], dtype=FLOW)
        )
        return table

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Flow: ...

    @overload
    def __getitem__(self, index: slice) -> list[Flow]: ...

    def __getitem__(self, index: int | slice) -> Flow | list[Flow]:
        if isinstance(index, slice):
            return list(self._flows(self.rows[index]))
        return next(self._flows(self.rows[[index]]))

    def __iter__(self) -> Iterator[Flow]:
        return self._flows(self.rows)

    def shifted(self, seconds: float) -> "FlowTable":
        table = copy.copy(self)
        table.rows = self.rows.copy()
        table.rows["start"] += seconds
        table.graph = self.graph.shifted(seconds)
        return table

    def count_before(self, time: float) -> int:
        """Of the flows that are due before then. They come first."""
        return int(np.count_nonzero(self.rows["start"] < time))

    def _by_connection(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The messages, connection by connection, and whether each is its connection's first."""
        own = np.flatnonzero((self.rows["connection"] > 0) & ~self.is_udp)
        keys = np.array([self.rows[key][own] for key in ("connection", "dst", "src", "collective")])
        order, is_first = np.lexsort(keys), np.ones(len(own), bool)
        is_first[1:] = np.diff(keys[:, order]).any(axis=0)
        return own[order], is_first

    def earlier_messages(self) -> NDArray[np.intp]:
        """By flow, the one before it on its connection, or -1."""
        (messages, is_first), earlier = self._by_connection(), np.full(len(self), -1)
        earlier[messages] = np.where(is_first, -1, np.roll(messages, 1))
        return earlier

    def first_messages(self) -> NDArray[np.intp]:
        """By flow, the one that opens its connection."""
        (messages, is_first), first = self._by_connection(), np.arange(len(self))
        first[messages] = messages[is_first][np.cumsum(is_first) - 1]
        return first

    def fixed_rate(self) -> Iterator[Flow]:
        return self._flows(self.rows[self.is_udp])

    def _flows(self, rows: NDArray[Any]) -> Iterator[Flow]:
        for row in rows:
            start, rate, compute, size, src, dst, trigger, firings, fires, *rest = row.item()
            yield Flow(
                *(self.hosts[src], self.hosts[dst], size or None, start),
                "udp" if rate else "tcp",
                *(rate or None, rest[0], rest[1]),
                *(trigger, firings, tuple(filter(None, fires.tolist()))),
                *(*rest[2:-2], compute),
            )

    @property
    def is_udp(self) -> NDArray[np.bool_]:
        return np.asarray(self.rows["rate"] > 0)

    @property
    def payload(self) -> NDArray[np.int64]:
        """Bytes in each flow's full frames."""
        return self.frame_bytes - np.where(self.is_udp, HEADER_BYTES["udp"], self.header_bytes)

    @property
    def wire_bits(self) -> NDArray[np.float64]:
        """With headers; infinite for a flow without end."""
        size, payload = self.rows["size"], self.payload
        steps = np.maximum(self.rows["steps"], 1)
        headers = steps * -(-size // steps // payload) * (self.frame_bytes - payload)
        return np.where(size, 8.0 * (size + headers), np.inf)


def joined(tables: Sequence[FlowTable], fabric: Fabric) -> FlowTable:
    """Their triggers, jobs and rings are numbered on. It changes their rows."""
    taken, firsts = dict.fromkeys(("trigger", "collective", "ring"), 0), []
    if sum(len(table.graph.jobs) for table in tables) > MOST_JOBS:
        raise BadInputError(f"the traffic has over {MOST_JOBS:,} jobs; use fewer")
    for table in tables:
        rows, graph = table.rows, table.graph
        firsts.append(taken["trigger"])
        triggers = max(rows["trigger"].max(initial=0), rows["fires"].max(initial=0))
        for column, count in (*taken.items(), ("fires", taken["trigger"])):
            if count:
                rows[column][rows[column] > 0] += count
        taken["trigger"] += max(int(triggers), len(graph.steps) - 1)
        taken["collective"] += len(graph.jobs)
        taken["ring"] += len(graph.rings) - 1
    whole = FlowTable.of_rows([table.rows for table in tables], fabric)
    whole.graph = joined_graphs([table.graph for table in tables], firsts)
    return whole
