"""Jobs that are one collective, perhaps over and over with computation between."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.units import Size, Time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import MAX_FLOWS, Flow
from flowloom.traffic.jobs.algorithms import CHUNK_BYTES, Message
from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.communicating import communicate
from flowloom.traffic.jobs.exchange import Exchange
from flowloom.traffic.jobs.graph import WorkGraph
from flowloom.traffic.jobs.source import MOST_UNMERGED, JobSource, Setting
from flowloom.traffic.patterns import Count
from flowloom.traffic.scaling import scaled_rows
from flowloom.traffic.table import MOST_JOBS as MOST_JOBS
from flowloom.traffic.table import FlowTable

_Seconds = Annotated[Time, Field(le=3600)]


class Collective(JobSource):
    bytes: Annotated[Size, Field(ge=1)] = 2_000_000
    compute: _Seconds = 0.0  # before each iteration's collective

    def exchange(self, ranks: int) -> Exchange | None:
        """None for a subclass that has `messages` of its own."""
        return None

    @abstractmethod
    def message_count(self, ranks: int) -> int: ...

    @abstractmethod
    def messages(self, ranks: int) -> Iterator[Message]: ...

    def bus_bytes(self, ranks: int) -> float:
        return exchange.bus_bytes(ranks) if (exchange := self.exchange(ranks)) else 0.0

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        if (exchange := self.exchange(len(after))) is None:
            raise BadInputError(f"{self.name} only lists messages; run it once, without servers")
        if self.compute:
            after = builder.compute(builder.ranks, self.compute, after)
        return np.ravel(communicate(builder, builder.ranks[None], exchange, after[None]))

    def job_table(
        self, fabric: Fabric, hosts: Sequence[str], seed: str, setting: Setting
    ) -> FlowTable:
        """If its messages wait only for each other, it needs no steps, and the lab can run it."""
        kept = 0 if isinstance(self.connections, str) else self.connections
        count, parts = self.jobs * (kept or 1) * self.message_count(len(hosts)), kept or 1
        has_steps = self.compute or self.stragglers or self.jitter or self.iterations > 1
        most = MOST_UNMERGED if setting.may_merge and kept and self.merge is None else MAX_FLOWS
        if has_steps or fabric.servers or self.merge or count > most:
            return super().job_table(fabric, hosts, seed, setting)
        messages = list(self.messages(len(hosts)))
        if (least := min(message.size for message in messages)) < parts:
            raise BadInputError(
                f"a message of {least:,} bytes cannot be split among {parts:,} connections; "
                "raise bytes, or lower connections"
            )
        flows = [
            Flow(
                *(
                    hosts[message.src],
                    hosts[message.dst],
                    (message.size + part) // parts,
                    self.start,
                ),
                trigger=message.trigger,
                firings=message.firings * parts,
                fires=message.fires,
                awaits_ack=message.awaits_ack,
                collective=1,
                connection=kept and message.channel * parts + part + 1,
                compute=message.compute,
            )
            for message in messages
            for part in range(parts)
        ]
        table = FlowTable(flows, fabric)
        table.rows = scaled_rows(table.rows, setting.scale, seed)
        table.graph = WorkGraph([self.spec_of(len(hosts), setting)])
        return table


class _Standard(Collective):
    @abstractmethod
    def exchange(self, ranks: int) -> Exchange: ...

    def message_count(self, ranks: int) -> int:
        return self.exchange(ranks).message_count(ranks)

    def messages(self, ranks: int) -> Iterator[Message]:
        return self.exchange(ranks).messages(ranks)


class AllReduce(_Standard):
    """Each rank holds `bytes`."""

    algorithm: Literal["ring", "butterfly", "halving", "tree"] = "ring"
    step_compute: _Seconds = 0.0  # from one step's data to the next step
    chunk: Size = CHUNK_BYTES  # of what goes up and down a tree

    @model_validator(mode="after")
    def _chunks_are_a_trees(self) -> "AllReduce":
        if "chunk" in self.model_fields_set and self.algorithm != "tree":
            raise ValueError("only a tree has chunks; add algorithm=tree, or leave out chunk")
        return self

    def exchange(self, ranks: int) -> Exchange:
        return Exchange(
            "allreduce", self.bytes, "", self.algorithm, None, self.chunk, self.step_compute
        )


class AllGather(_Standard):
    """Each rank ends with `bytes`, of which it had one part."""

    def exchange(self, ranks: int) -> Exchange:
        return Exchange("allgather", self.bytes)


class ReduceScatter(_Standard):
    """Each rank begins with `bytes`, and ends with one part of their sum."""

    def exchange(self, ranks: int) -> Exchange:
        return Exchange("reducescatter", self.bytes)


class Broadcast(_Standard):
    """The first rank's `bytes` go down a chain of the others."""

    chunk: Size = CHUNK_BYTES

    def exchange(self, ranks: int) -> Exchange:
        return Exchange("broadcast", self.bytes, chunk=self.chunk)


class AllToAll(_Standard):
    """Each rank sends `bytes` to every other: to the next rank first, and `window` at a time."""

    bytes: Annotated[Size, Field(ge=1)] = 100_000
    window: Count = 4

    def exchange(self, ranks: int) -> Exchange:
        return Exchange("alltoall", ranks * self.bytes, window=self.window)


class Tornado(_Standard):
    """Each rank sends `bytes` to the one that is furthest from it."""

    def exchange(self, ranks: int) -> Exchange:
        return Exchange("tornado", self.bytes)
