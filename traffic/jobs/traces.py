"""Other tools' traces as jobs."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import read_opening
from flowloom.base.units import parse_size
from flowloom.topo.fabric import Fabric
from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.communicating import communicate
from flowloom.traffic.jobs.exchange import Exchange
from flowloom.traffic.jobs.matching import Matches, matched
from flowloom.traffic.jobs.operations import ANY, Does, Trace
from flowloom.traffic.jobs.sequences import Background, Lockstep, parallel_groups
from flowloom.traffic.jobs.source import Connections, JobSource
from flowloom.traffic.patterns import Count
from flowloom.traffic.readers import chakra, goal, simai

_REHEARSAL_RATE = 100e9  # only the order of wildcard matches depends on it


class TraceJob(JobSource):
    _path: Path

    @classmethod
    def of(cls, path: Path, values: Mapping[str, str]) -> "TraceJob":
        job = cls.checked(str(path), values)
        job._path = path
        return job

    @abstractmethod
    def facts(self) -> Mapping[str, float]:
        """What was understood of it."""


class _Operations(TraceJob):
    """A trace of each rank's own operations."""

    @property
    @abstractmethod
    def trace(self) -> Trace: ...

    def facts(self) -> Mapping[str, float]:
        _ = self.matches  # which refuses what would never end
        return self.trace.facts()

    @property
    def _eager(self) -> float:
        """A send of fewer bytes does not wait for its receive."""
        return math.inf

    @cached_property
    def matches(self) -> Matches:
        found = matched(self.trace, self._eager, _REHEARSAL_RATE)
        if lone := [send for send in found.sends if send not in found.receives]:
            assume(
                f"{self.trace.where(lone[0])}: nothing receives this send, of {len(lone):,} "
                "such; it is sent anyway"
            )
        if any(op.does == Does.RECEIVE and ANY in (op.peer, op.tag) for op in self.trace.ops):
            assume(f"{self._path}: wildcard receives are matched as on an idle network")
        return found

    @cached_property
    def _nics(self) -> int:
        """Each is a host of its own."""
        return 1 + max((op.nic for op in self.trace.ops), default=0)

    def rank_count(self, free: int, fabric: Fabric) -> int:
        return self.trace.ranks * self._nics

    @abstractmethod
    def _send(self, builder: Builder, hosts: Ids, begins: Ids, ends: Ids) -> None:
        """The three arrays are by operation."""

    def _messages(self, builder: Builder, hosts: Ids) -> tuple[Ids, Ids, Ids, Ids]:
        """Each send, its receive or else itself, its receiver, and its bytes."""
        ops, (sends, receives, _) = self.trace.ops, self.matches
        partners = np.array([receives.get(send, send) for send in sends], np.int64)
        peers = np.array([ops[send].peer * self._nics for send in sends], np.int64)
        sizes = builder.scaled([ops[send].size for send in sends])
        return (
            np.array(sends, np.int64),
            partners,
            np.where(partners == sends, peers, hosts[partners]),
            sizes,
        )

    def _collectives(self, builder: Builder, hosts: Ids, begins: Ids, ends: Ids) -> None:
        """Those of one group follow each other, as on one of NCCL's communicators."""
        last = defaultdict[str, list[Ids]](list)
        for members in self.matches.collectives:
            exchanges = filter(None, (self.trace.ops[member].exchange for member in members))
            exchange = max(exchanges, key=lambda one: one.size)
            ready = builder.join(hosts[members], begins[members], *last[exchange.communicator])
            named = exchange._replace(communicator=f"group {exchange.communicator}")
            done = communicate(builder, hosts[members][None], named, ready[None])[0]
            builder.follow(ends[members], done)
            last[exchange.communicator] = [done]

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        trace, nics = self.trace, self._nics
        if not trace.ops:
            raise BadInputError(f"{self._path} has no operations; give another trace")
        columns = ((op.rank, op.does, op.cpu, op.nic, op.seconds) for op in trace.ops)
        ranks, does, cpus, own_nics, seconds = map(np.array, zip(*columns, strict=True))
        hosts, is_computing = ranks * nics + own_nics % nics, does == Does.COMPUTE
        begins, ends = builder.join(hosts, after[hosts]), np.empty(len(hosts), np.int64)
        ends[~is_computing] = builder.join(hosts[~is_computing], begins[~is_computing])
        ends[is_computing] = builder.compute(
            *(hosts[is_computing], seconds[is_computing], begins[is_computing]),
            cpu=cpus[is_computing],
        )
        for pairs, moments in ((trace.requires, ends), (trace.irequires, begins)):
            later, earlier = np.array(pairs, np.int64).reshape(-1, 2).T
            builder.follow(begins[later], moments[earlier])
        self._send(builder, hosts, begins, ends)
        self._collectives(builder, hosts, begins, ends)
        done = builder.join(builder.ranks[::nics], after[::nics])
        builder.follow(done[ranks], ends)
        return np.repeat(done, nics)


class Goal(_Operations):
    connections: Connections = "per-message"
    eager: Annotated[int, BeforeValidator(parse_size)] = 0  # the largest send that does not wait
    nics: Annotated[int, Field(ge=1, le=256)] | None = None  # by default, all that it names
    receive: Literal["arrival", "ack"] = "arrival"  # which of its message ends a receive

    @cached_property
    def trace(self) -> Trace:
        is_binary = read_opening(self._path).startswith(goal.MAGIC)
        return (goal.read_goal_binary if is_binary else goal.read_goal_text)(self._path)

    @property
    def _eager(self) -> float:
        return self.eager and self.eager + 1

    @cached_property
    def _nics(self) -> int:
        return self.nics or super()._nics

    def _send(self, builder: Builder, hosts: Ids, begins: Ids, ends: Ids) -> None:
        sends, receives, receivers, sizes = self._messages(builder, hosts)
        waits = np.array([self.trace.ops[send].size >= self._eager for send in sends], bool)
        known, arrived = builder.steps(hosts[sends]), builder.steps(receivers)
        builder.send(hosts[sends], receivers, sizes, begins[sends], [known, arrived], on_ack=True)
        is_received = receives != sends
        heard = builder.join(
            receivers, known if self.receive == "ack" else arrived, begins[receives]
        )
        # As in LogGOP, a message is taken in only once the receive's cpu is free.
        cpus = [self.trace.ops[receive].cpu for receive in receives[is_received]]
        taken = builder.compute(
            receivers[is_received] // self._nics * self._nics, 0.0, heard[is_received], cpu=cpus
        )
        builder.follow(ends[receives[is_received]], taken)
        builder.follow(ends[sends[waits]], [known[waits], begins[receives[waits]]])


class Chakra(_Operations):
    groups: Path | None = None  # of ranks, by name
    ranks: Count | None = None  # for which a lone file stands

    @cached_property
    def trace(self) -> Trace:
        return chakra.read_chakra(self._path, self.groups, self.ranks)

    def _send(self, builder: Builder, hosts: Ids, begins: Ids, ends: Ids) -> None:
        sends, receives, receivers, sizes = self._messages(builder, hosts)
        builder.send(hosts[sends], receivers, sizes, begins[sends], [ends[sends], ends[receives]])


class SimAi(TraceJob):
    rounds: Count = 8  # into which each pass is merged

    @cached_property
    def _workload(self) -> simai.SimAiWorkload:
        return simai.read_simai(self._path)

    def facts(self) -> Mapping[str, float]:
        own = self._workload
        items = (*own.forward, *own.backward, own.update)
        return {
            **({"ranks": own.gpus} if own.gpus else {}),
            **{"tp": own.tensor, "ep": own.experts, "pp": own.stages, "rows": own.rows},
            "collectives": sum(isinstance(item, Exchange | Background) for item in items),
            "compute_s": sum(item for item in items if isinstance(item, float)),
        }

    def rank_count(self, free: int, fabric: Fabric) -> int:
        own = self._workload
        least = own.tensor * own.experts * own.stages
        if (gpus := own.gpus or max(free // least, 1) * least) % least:
            raise BadInputError(
                f"{self._path}: {gpus:,} GPUs are no multiple of tp * ep * pp; fix its header"
            )
        return gpus

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        own, count = self._workload, len(after)
        groups = parallel_groups(count, own.tensor, count // own.tensor // own.stages, own.experts)
        steps = Lockstep(builder, builder.ranks, groups, after)
        steps.run(own.forward, "forward pass", self.rounds)
        steps.run(own.backward, "backward pass", self.rounds)
        steps.finish()
        steps.run([own.update], "update")
        return steps.at


def trace_job(path: Path, values: Mapping[str, str]) -> TraceJob | None:
    """If the file is a trace."""
    opening = read_opening(path)
    text = opening.replace(b"\0", b"").decode("ascii", errors="ignore")
    kinds: dict[type[TraceJob], bool] = {
        Chakra: chakra.is_chakra(path),
        Goal: opening.startswith(goal.MAGIC) or goal.is_text(text),
        SimAi: simai.is_simai(text),
    }
    return next((kind.of(path, values) for kind, fits in kinds.items() if fits), None)
