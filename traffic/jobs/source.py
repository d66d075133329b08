"""What every kind of job shares: its hosts, iterations and stragglers, and how it is listed."""

import itertools
import random
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.units import Share
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import MAX_FLOWS, Flow
from flowloom.traffic.jobs.builder import Builder, Ids, Manner, TooManyMessagesError
from flowloom.traffic.jobs.graph import JobSpec
from flowloom.traffic.patterns import Count, Pattern, select_hosts
from flowloom.traffic.table import MOST_JOBS, FlowTable, joined

_MOST_CONNECTIONS = 1024
_MOST_TOLERANCE = 0.2
MOST_UNMERGED = 300_000  # messages, for the flow engine


def _connection_count(value: object) -> object:
    if value == "per-message":
        return value
    if not (str(value).isdecimal() and 1 <= int(str(value)) <= _MOST_CONNECTIONS):
        raise ValueError(f"give a number from 1 to {_MOST_CONNECTIONS:,}, or per-message")
    return int(str(value))


Connections = Annotated[int | Literal["per-message"], BeforeValidator(_connection_count)]


@dataclass
class Setting:
    """What the jobs of one workload share."""

    may_merge: bool = False  # only the flow engine can run merged steps
    scale: float = 1.0
    listed: int | None = None  # of their iterations; None for all
    taken: set[str] = field(default_factory=set)  # by jobs of a fixed size


class JobSource(Pattern):
    hosts: str | None = None  # by default all, or the first free ones that it needs
    jobs: Annotated[int, Field(ge=1, le=MOST_JOBS)] = 1  # that share those hosts, in equal parts
    # Of the ranks on the hosts. `random` keeps a server's together, and `scattered` does not.
    placement: Literal["ordered", "random", "scattered"] = "ordered"
    # That a rank keeps to each peer, and splits every message among; or a new one for each message.
    connections: Connections = 1
    iterations: Count = 1
    # The error allowed in the job's time, if iterations that repeat are to be skipped.
    extrapolate: Annotated[Share, Field(gt=0, le=_MOST_TOLERANCE)] | None = None
    stragglers: Annotated[int, Field(ge=0)] = 0  # ranks of each job, drawn at random
    slow: Annotated[float, Field(gt=1, le=1000)] = 1.5  # how many times longer they compute
    jitter: Share = 0.0  # of every computation: its standard deviation, as a share of its time
    merge: bool | None = None  # steps that are alike; by default, where they are too many
    pxn: bool = False  # a message changes rail inside its server even where the network could

    @model_validator(mode="after")
    def _is_reliable(self) -> "JobSource":
        if self.protocol == "udp":
            raise ValueError("one lost datagram would stop a collective; leave out protocol=udp")
        if "slow" in self.model_fields_set and not self.stragglers:
            raise ValueError("slow is the stragglers' pace; add stragglers=1")
        if self.extrapolate and self.iterations == 1:
            raise ValueError("extrapolate skips iterations; add iterations=10")
        if self.merge and self.connections == "per-message":
            raise ValueError("merged messages share a connection; leave out merge or connections")
        return self

    @property
    def never_ends(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def rank_count(self, free: int, fabric: Fabric) -> int | None:
        """Of one job, which has so many hosts to choose from. None takes them all."""
        return None

    @abstractmethod
    def iterate(self, builder: Builder, after: Ids) -> Ids:
        """Adds one iteration. From the step at which each rank may begin, to that at its end."""

    def bus_bytes(self, ranks: int) -> float:
        """Where an iteration is one collective."""
        return 0.0

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        """Without the graph of steps, if it has one."""
        return list(self.table(fabric, seed, Setting()))

    def _hosts_by_job(self, fabric: Fabric, seed: str, setting: Setting) -> list[list[str]]:
        hosts = [host.name for host in select_hosts(fabric, self.hosts)]
        free = hosts if self.hosts else [name for name in hosts if name not in setting.taken]
        if (ranks := self.rank_count(len(free) // self.jobs, fabric)) is None:
            ranks, left_over = divmod(len(free := hosts), self.jobs)
            if left_over or ranks < 2:
                raise BadInputError(
                    f"{len(hosts):,} hosts do not make jobs={self.jobs} of two or more ranks each, "
                    "all of one size; change jobs or hosts"
                )
        elif ranks * self.jobs > len(free):
            raise BadInputError(
                f"{self.name} needs {ranks * self.jobs:,} GPUs, and {len(free):,} are free; use a "
                f"larger fabric, such as --topo rails:servers={-(-ranks * self.jobs // 8)}"
            )
        if self.placement != "ordered":
            places = fabric.server_places if self.placement == "random" else {}
            by_server = itertools.groupby(free, lambda name: places.get(name, (name,))[0])
            servers = [list(own) for _, own in by_server]
            random.Random(seed).shuffle(servers)
            free = list(itertools.chain(*servers))
        if self.rank_count(ranks, fabric) is not None:
            setting.taken.update(free[: ranks * self.jobs])
        return [free[job * ranks : (job + 1) * ranks] for job in range(self.jobs)]

    def spec_of(self, ranks: int, setting: Setting) -> JobSpec:
        bus_bytes = setting.scale * self.bus_bytes(ranks)
        listed = setting.listed or self.iterations
        return JobSpec(
            self.name, ranks, self.start, listed, bus_bytes, skipped=self.iterations - listed
        )

    def _built(
        self, fabric: Fabric, hosts: Sequence[str], manner: Manner, job: JobSpec
    ) -> FlowTable:
        if self.stragglers > len(hosts):
            raise BadInputError(f"{self.name} has {len(hosts):,} ranks; give fewer stragglers")
        slowness = np.ones(len(hosts))
        slowness[
            random.Random(f"{manner.seed}/slow").sample(range(len(hosts)), self.stragglers)
        ] = self.slow
        builder = Builder(fabric, hosts, manner._replace(slowness=slowness.tolist()))
        at = np.full(len(hosts), builder.first_step)
        for builder.iteration in range(job.iterations):
            at = self.iterate(builder, at)
        table = builder.table(job, at)
        if (self.stragglers or self.jitter) and not table.graph.steps["resource"].max() > len(
            hosts
        ):
            raise BadInputError(f"{self.name} has no computation to slow; add compute=1ms")
        return table

    def _ways(self, setting: Setting) -> list[tuple[bool, int]]:
        """To try in turn: whether steps are merged, and the most messages."""
        if self.merge and not setting.may_merge:
            raise BadInputError(
                "only the flow engine merges steps; add --engine flow, or leave out merge"
            )
        if self.merge is None and setting.may_merge and self.connections != "per-message":
            # Its first iterations are merged where all of them would be.
            most = MOST_UNMERGED * (setting.listed or self.iterations) // self.iterations
            return [(False, most), (True, MAX_FLOWS)]
        return [(bool(self.merge), MAX_FLOWS)]

    def job_table(
        self, fabric: Fabric, hosts: Sequence[str], seed: str, setting: Setting
    ) -> FlowTable:
        kept, job = (
            0 if isinstance(self.connections, str) else self.connections,
            self.spec_of(len(hosts), setting),
        )
        for merges, most in self._ways(setting):
            manner = Manner(
                most // self.jobs, merges, kept, self.pxn, setting.scale, (), self.jitter, seed
            )
            try:
                table = self._built(fabric, hosts, manner, job)
            except TooManyMessagesError:
                continue
            return table
        may_help = not setting.may_merge and self.merge is None and kept
        raise BadInputError(
            f"{self.name} would have over {MAX_FLOWS:,} messages; use fewer ranks or iterations"
            + ", or --engine flow, which merges steps that are alike" * bool(may_help)
        )

    def table(self, fabric: Fabric, seed: str, setting: Setting) -> FlowTable:
        if self.pxn and not fabric.servers:
            raise BadInputError(
                "pxn is for servers of several GPUs; use --topo rails, or leave it out"
            )
        by_job = enumerate(self._hosts_by_job(fabric, seed, setting))
        return joined(
            [self.job_table(fabric, own, f"{seed}/{n}", setting) for n, own in by_job], fabric
        )
