"""Builds one job's graph, many ranks at a time. Ranks and steps are arrays, which broadcast."""

import random
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowloom.base.errors import BadInputError
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths
from flowloom.traffic.jobs.graph import RING, SPAN, STEP, JobSpec, Kind, WorkGraph
from flowloom.traffic.table import FLOW, FlowTable

Ids = NDArray[np.int64]  # of steps, or ranks
_MOST_STEPS = 40_000_000
_CHANNELS = 2**10  # of one communicator
_JUST_UNDER = 1 - 1e-9


class TooManyMessagesError(Exception):
    """For the way in which they are being listed."""


class Manner(NamedTuple):
    """How a job is built."""

    most_messages: int
    merges: bool = False  # steps that are alike
    connections: int = 1  # to each peer; 0 opens one for each message
    always_pxn: bool = False
    scale: float = 1.0  # of every message's size
    slowness: Sequence[float] = ()  # by rank, of its computation
    jitter: float = 0.0
    seed: str = ""


class Builder:
    def __init__(self, fabric: Fabric, hosts: Sequence[str], manner: Manner) -> None:
        """`hosts` has each rank's."""
        self.fabric, self.manner, self.iteration = fabric, manner, 0
        self.hosts = np.array([fabric.host_index[name] for name in hosts])
        self.ranks = np.arange(len(hosts))
        self.has_merged = False
        # By rank. A host outside any server is alone in one, with a number below 0.
        self.server, self._place = -1 - self.hosts, np.zeros(len(hosts), np.int64)
        self.inner_rate, self.inner_delay = np.full(len(hosts), np.inf), np.zeros(len(hosts))
        self._nic_rate = np.array([fabric.access_rate(name) for name in hosts])
        for rank, name in enumerate(hosts):
            if (found := fabric.server_places.get(name)) is not None:
                self.server[rank], self._place[rank] = found
                server = fabric.servers[found[0]]
                self.inner_rate[rank] = server.speedup * fabric.access_rate(server.gpus[0])
                self.inner_delay[rank] = server.delay
        self._steps, self._count = [np.zeros(1, STEP)], 1
        self._edges: list[NDArray[np.uint32]] = []
        self._rows, self._keys, self._messages = [np.zeros(0, FLOW)], [np.zeros(0, np.int64)], 0
        self._rings: list[tuple[float, float, float]] = [(0.0, 0.0, 0.0)]
        self._spans: list[tuple[int, int, float, int]] = []
        self._labels, self._communicators = {"": 0}, dict[str, int]()
        self._rng = np.random.default_rng(random.Random(manner.seed).getrandbits(64))
        self.first_step = int(self.steps(0))

    def scaled(self, size: ArrayLike) -> Ids:
        """Bytes, with `--scale`. Every size that comes from the user goes through this once."""
        return np.maximum(np.rint(np.multiply(size, self.manner.scale)), 1).astype(np.int64)

    def steps(
        self, ranks: ArrayLike, label: str = "", kind: Kind = Kind.JOIN, **fields: ArrayLike
    ) -> Ids:
        """One for each rank, in the same shape. Each needs something to fire it."""
        new = np.zeros(np.shape(ranks), STEP)
        if (end := self._count + new.size) > _MOST_STEPS:
            raise TooManyMessagesError
        number = self._labels.setdefault(label, len(self._labels))
        given = {"rank": ranks, "label": number, "kind": kind, "iteration": self.iteration}
        for name, values in {**given, **fields}.items():
            new[name] = values
        self._steps.append(new.ravel())
        first, self._count = self._count, end
        return np.arange(first, end).reshape(new.shape)

    def follow(self, later: ArrayLike, earlier: ArrayLike) -> None:
        """Each of `later` waits for its `earlier` one too."""
        self._edges.append(np.array(np.broadcast_arrays(earlier, later), np.uint32).reshape(2, -1))

    def join(self, ranks: ArrayLike, *earlier: ArrayLike, label: str = "") -> Ids:
        joined = self.steps(ranks, label)
        for steps in earlier:
            self.follow(joined, steps)
        return joined

    def compute(
        self, ranks: Ids, seconds: ArrayLike, after: ArrayLike, label: str = "", cpu: ArrayLike = 0
    ) -> Ids:
        """Each rank does one computation at a time on each `cpu`. A straggler takes longer."""
        factors = np.take(self.manner.slowness, ranks) if len(self.manner.slowness) else 1.0
        if jitter := self.manner.jitter:
            factors = factors * self._rng.lognormal(-(jitter**2) / 2, jitter, np.shape(ranks))
        resource = 1 + (np.asarray(cpu, np.int64) + 1) * len(self.ranks) + ranks
        done = self.steps(
            ranks, label, Kind.COMPUTE, seconds=np.multiply(seconds, factors), resource=resource
        )
        self.follow(done, after)
        return done

    def is_local(self, src: Ids, dst: Ids) -> NDArray[np.bool_]:
        return np.asarray(self.server[src] == self.server[dst])

    def make_room(self, messages: int) -> None:
        """Call it before listing so many."""
        if self._messages + messages * max(self.manner.connections, 1) > self.manner.most_messages:
            raise TooManyMessagesError

    def send(
        self,
        src: ArrayLike,
        dst: ArrayLike,
        size: ArrayLike,
        after: ArrayLike,
        fires: Sequence[ArrayLike],
        communicator: str = "",
        *,
        channel: ArrayLike = 0,
        on_ack: ArrayLike = False,
        steps: int = 1,
        ring: ArrayLike = 0,
    ) -> None:
        """Messages between ranks, each after its step. Each fires one or two steps when it has
        arrived, the first `on_ack` only once its sender knows. Those of one communicator and
        channel share a connection, and so must be sent in the order in which they are given here.
        `steps` is how many messages of a `ring`, or in a row, each stands for."""
        given = np.broadcast_arrays(src, dst, size, after, channel, on_ack, ring, *fires)
        src, dst, size, after, channel, on_ack, ring, *fired = (one.ravel() for one in given)
        is_far, sender = ~self.is_local(src, dst), self.hosts[src]
        sender[is_far] = self._senders(src[is_far], dst[is_far])
        if (inner := ~is_far | (sender != self.hosts[src])).any():
            ranks, seconds = (
                src[inner],
                (8 * size * (src != dst))[inner] / self.inner_rate[src[inner]],
            )
            times = {"seconds": seconds, "delay": steps * self.inner_delay[ranks]}
            moved = self.steps(ranks, "", Kind.LOCAL, resource=1 + ranks, **times)
            self.follow(moved, after[inner])
            for step in fired:
                self.follow(step[inner], moved)
            self._messages += int(np.count_nonzero(~is_far))
        self.make_room(count := int(np.count_nonzero(is_far)))
        rows, parts = np.zeros(count, FLOW), max(self.manner.connections, 1)
        columns = {"src": sender, "dst": self.hosts[dst], "size": size, "trigger": after}
        for name, values in {**columns, "awaits_ack": on_ack, "ring": ring}.items():
            rows[name] = values[is_far]
        for place, step in enumerate(fired):
            rows["fires"][:, place] = step[is_far]
        rows["firings"], rows["collective"], rows["steps"] = 1, 1, steps
        number = self._communicators.setdefault(communicator, len(self._communicators))
        keys = ((number * _CHANNELS + channel) * len(self.ranks) + src)[is_far] * parts
        rows, part = np.repeat(rows, parts), np.tile(np.arange(parts), count)
        rows["size"] = (rows["size"] + part) // parts
        self._rows.append(rows[rows["size"] > 0])
        self._keys.append((np.repeat(keys, parts) + part)[rows["size"] > 0])
        self._messages += len(rows)
        self.has_merged |= steps > 1 and count > 0

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.fabric)

    @cached_property
    def _gpus(self) -> Ids:
        """By server and place, a host; or -1."""
        index, servers = self.fabric.host_index, self.fabric.servers
        table = np.full((len(servers), max(len(server.gpus) for server in servers)), -1)
        for row, server in zip(table, servers, strict=True):
            row[: len(server.gpus)] = [index[name] for name in server.gpus]
        return table

    def _senders(self, src: Ids, dst: Ids) -> Ids:
        """The host by which each leaves its server. With NCCL's PXN, that is the one on the
        receiver's rail; it is the only way where rails are not joined."""
        own = self.hosts[src]
        if not self.fabric.servers or not len(src):
            return own
        on_its_rail = self._gpus[np.maximum(self.server[src], 0), self._place[dst]]
        is_wanted = self.manner.always_pxn | ~self._paths.connects(own, self.hosts[dst])
        return np.where(is_wanted & (self.server[src] >= 0) & (on_its_rail >= 0), on_its_rail, own)

    def floor(self, group: Ids, src: Ids, dst: Ids, size: Ids, after: Ids, done: Ids) -> None:
        """Tells the bound that each of `group` needs so long for all its messages. `src` and `dst`
        are places in it."""
        is_far, fabric = ~self.is_local(group[src], group[dst]), self.fabric
        is_own = is_far.copy()
        is_own[is_far] = (
            self._senders(group[src[is_far]], group[dst[is_far]]) == self.hosts[group[src[is_far]]]
        )
        framing = fabric.frame_bytes / (fabric.frame_bytes - fabric.header_bytes)
        outer = framing * np.bincount(src, size * is_own, len(group)) / self._nic_rate[group]
        inner = np.bincount(src, size * ~is_own, len(group)) / self.inner_rate[group]
        seconds = 8 * _JUST_UNDER * np.maximum(outer, inner)
        least = self.steps(group, "", Kind.FLOOR, seconds=seconds)
        self.follow(least, after)
        self.follow(done, least)

    def add_ring(self, network_share: float, other_seconds: float, least_seconds: float) -> int:
        self._rings.append((network_share, other_seconds, least_seconds))
        return len(self._rings) - 1

    def add_span(self, group: Ids, after: Ids, done: Ids, bus_bytes: float) -> None:
        begin, end = (int(self.join(group[0], steps)) for steps in (after, done))
        self._spans.append((begin, end, bus_bytes, 1))

    def _connections(self, rows: NDArray[Any]) -> Ids:
        """Counted from 1 for each pair of hosts."""
        keys = np.array([np.concatenate(self._keys), rows["dst"], rows["src"]])
        order = np.lexsort(keys)
        differs = np.diff(keys[:, order], prepend=-1) != 0
        running = differs.any(axis=0).cumsum()
        numbers = np.empty(len(rows), np.int64)
        numbers[order] = 1 + running - np.maximum.accumulate(running * differs[1:].any(axis=0))
        if numbers.max(initial=0) >= 2**16:
            raise BadInputError("two ranks would have over 65,535 connections; lower connections")
        return numbers

    def table(self, job: JobSpec, done: ArrayLike) -> FlowTable:
        """The job ends with the last of `done`."""
        last = int(self.join(0, done))
        rows = np.concatenate(self._rows, dtype=FLOW)
        rows["start"] = job.start
        if self.manner.connections:
            rows["connection"] = self._connections(rows)
        table = FlowTable.of_rows([rows], self.fabric)
        table.graph = WorkGraph(
            [job._replace(first_step=self.first_step, last_step=last, is_merged=self.has_merged)],
            np.concatenate(self._steps, dtype=STEP),
            np.hstack(self._edges),
            np.array(self._rings, RING),
            np.array(self._spans, SPAN),
            list(self._labels),
        )
        return table
