"""A CSV of flows that wait for each other, as a job. Its ranks are the hosts that it names."""

from collections.abc import Mapping

import numpy as np
from pydantic import model_validator

from flowloom.base.text import read_text
from flowloom.topo.fabric import Fabric
from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.source import Connections, Setting
from flowloom.traffic.jobs.traces import TraceJob
from flowloom.traffic.readers import dependent_flows

_OF_PLACING = {"hosts", "jobs", "placement", "connections"}


class FlowGraph(TraceJob):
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

    def _rows(self, fabric: Fabric) -> list[dependent_flows.DependentFlow]:
        return dependent_flows.read(read_text(self._path), self._path, fabric)

    def _hosts_by_job(self, fabric: Fabric, seed: str, setting: Setting) -> list[list[str]]:
        named = {host for row in self._rows(fabric) for host in (row.flow.src, row.flow.dst)}
        return [sorted(named, key=fabric.host_index.__getitem__)]

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        rows, index = self._rows(builder.fabric), builder.fabric.host_index
        ends = [[index[row.flow.src], index[row.flow.dst]] for row in rows]
        src, dst = np.searchsorted(builder.hosts, ends).T
        due = builder.steps(src, delay=[row.flow.start for row in rows])
        builder.follow(due, after[src])
        ready, arrived = builder.join(src, due), builder.steps(dst)
        waits = [(later, earlier) for later, row in enumerate(rows) for earlier in row.after]
        later, earlier = np.array(waits, np.int64).reshape(-1, 2).T
        builder.follow(ready[later], arrived[earlier])
        seconds = np.array([row.compute for row in rows])
        if (computes := seconds > 0).any():
            ready[computes] = builder.compute(src[computes], seconds[computes], ready[computes])
        sizes = builder.scaled([row.flow.size or 0 for row in rows])
        builder.send(src, dst, sizes, ready, [arrived])
        return np.full(len(after), builder.join(0, arrived))
