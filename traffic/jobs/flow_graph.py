"""A CSV of flows that wait for each other, as a job. Its ranks are the hosts that it names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from flowloom.base.text import read_text
from flowloom.topo.fabric import Fabric
from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.source import Connections, Setting
from flowloom.traffic.jobs.traces import TraceJob
from flowloom.traffic.readers import dependent_flows

_OF_PLACING = {"hosts", "jobs", "placement", "connections"}


class _Columns(NamedTuple):
    ranks: Ids  # two rows: each flow's sender, and its receiver
    sizes: Ids
    starts: NDArray[np.float64]
    computing: NDArray[np.float64]
    waits: Ids  # two rows: a flow, and one that it waits for


class FlowGraph(TraceJob):
    _columns: _Columns
    connections: Connections = "per-message"  # those on one would have to go in the file's order

    @model_validator(mode="after")
    def _is_placed_already(self) -> "FlowGraph":
        for key in sorted(self.model_fields_set & _OF_PLACING):
            raise ValueError(f"each row is a connection between two hosts; leave out {key}")
        return self

    @property
    def name(self) -> str:
        return "flows"

    def facts(self) -> Mapping[str, float]:
        return dependent_flows.facts(read_text(self._path), self._path)

    def _hosts_by_job(self, fabric: Fabric, seed: str, setting: Setting) -> list[list[str]]:
        """This comes before the iterations, and reads the file for all of them."""
        rows, index = (
            dependent_flows.read(read_text(self._path), self._path, fabric),
            fabric.host_index,
        )
        ends = np.array([[index[row.flow.src], index[row.flow.dst]] for row in rows])
        hosts = np.unique(ends)
        waits = [(later, earlier) for later, row in enumerate(rows) for earlier in row.after]
        self._columns = _Columns(
            np.searchsorted(hosts, ends).T,
            np.array([row.flow.size or 0 for row in rows]),
            np.array([row.flow.start for row in rows]),
            np.array([row.compute for row in rows]),
            np.array(waits, np.int64).reshape(-1, 2).T,
        )
        return [[fabric.hosts[host].name for host in hosts]]

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        (src, dst), sizes, starts, seconds, (later, earlier) = self._columns
        due = builder.steps(src, delay=starts)
        builder.follow(due, after[src])
        ready, arrived = builder.join(src, due), builder.steps(dst)
        builder.follow(ready[later], arrived[earlier])
        if (computes := seconds > 0).any():
            ready[computes] = builder.compute(src[computes], seconds[computes], ready[computes])
        builder.send(src, dst, builder.scaled(sizes), ready, [arrived])
        return np.full(len(after), builder.join(0, arrived))
