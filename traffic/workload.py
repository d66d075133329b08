"""A traffic spec as a whole: patterns and files joined by `+`."""

import random
import re
from dataclasses import dataclass, replace
from os.path import isfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.base.spec import is_file_spec, parse_file_spec, parse_spec, split_combined
from flowloom.topo.fabric import Fabric
from flowloom.traffic import arrivals, collectives, patterns
from flowloom.traffic.export import Export
from flowloom.traffic.files import file_source
from flowloom.traffic.flow import Flow, FlowSource
from flowloom.traffic.flow_file import FlowFile
from flowloom.traffic.jobs.repeating import FEWEST_LISTED, first_to_try
from flowloom.traffic.jobs.source import JobSource, Setting
from flowloom.traffic.jobs.training import Training
from flowloom.traffic.matrix import Matrix
from flowloom.traffic.scaling import scaled_rows
from flowloom.traffic.table import FlowTable, joined

PATTERNS: dict[str, type[patterns.Pattern]] = {
    "permutation": patterns.Permutation,
    "stride": patterns.Stride,
    "random": patterns.RandomPairs,
    "staggered": patterns.Staggered,
    "hotspot": patterns.Hotspot,
    "shuffle": patterns.Shuffle,
    "incast": patterns.Incast,
    "clique": patterns.Clique,
    "between": patterns.Between,
    "poisson": arrivals.Poisson,
    "closed": arrivals.ClosedLoop,
    "streams": arrivals.Streams,
    "allreduce": collectives.AllReduce,
    "allgather": collectives.AllGather,
    "reducescatter": collectives.ReduceScatter,
    "broadcast": collectives.Broadcast,
    "alltoall": collectives.AllToAll,
    "tornado": collectives.Tornado,
    "training": Training,
}
FIRST_SERVER_PORT = 5001
_ROCE_PORT = 4791
_CLIENT_PORTS = range(10_000, 2**16)
_FLOWS_PER_SERVER_PORT = 30_000
_SCALE_THEMSELVES = (arrivals.Poisson, arrivals.ClosedLoop, arrivals.Streams, Matrix)


def traffic_parts(spec: str) -> list[str]:
    """A plus in a file's name does not split it."""
    parts = split_combined(spec)
    has_pattern = any(part.partition(":")[0].lower() in PATTERNS for part in parts)
    all_files = all(re.search(r"\.\w+(:|$)", part) for part in parts)
    is_one_file = isfile(parse_file_spec(spec)[0]) if names_a_file(spec) else False
    return (
        [spec] if is_one_file or (names_a_file(spec) and not (has_pattern or all_files)) else parts
    )


def names_a_file(part: str) -> bool:
    return is_file_spec(part, PATTERNS)


def _source(part: str) -> FlowSource:
    if names_a_file(part):
        return file_source(*parse_file_spec(part))
    name, pattern, values = parse_spec(part, "traffic pattern", PATTERNS)
    return pattern.checked(name, values)


def _is_poisson(source: FlowSource) -> bool:
    return (
        not source.is_steady if isinstance(source, Matrix) else isinstance(source, arrivals.Poisson)
    )


@dataclass(frozen=True)
class Workload:
    sources: tuple[FlowSource, ...]
    scale: float = 1.0  # of the sources that are a list of flows; the others have it already
    may_merge: bool = False  # the steps of jobs, which only the flow engine can run so
    listed: int | None = None  # of its jobs' iterations; None for all

    @classmethod
    def parse(cls, *specs: str, scale: float = 1.0, may_merge: bool = False) -> "Workload":
        sources = (_source(part) for spec in specs for part in traffic_parts(spec))
        scaled = (s.scaled(scale) if isinstance(s, _SCALE_THEMSELVES) else s for s in sources)
        return cls(tuple(scaled), scale, may_merge)

    def flows(self, fabric: Fabric, duration: float, seed: int) -> list[Flow]:
        return list(self.table(fabric, duration, seed))

    def table(self, fabric: Fabric, duration: float, seed: int) -> FlowTable:
        """In order of start. The seed fixes the ports too, and with them every hashed path."""
        table = self.unordered(fabric, duration, seed)
        if np.any(np.diff(starts := table.rows["start"]) < 0):
            table.rows = table.rows[np.argsort(starts, kind="stable")]
        first = table.first_messages()
        # By connection, a job with steps has the same paths whether they are merged or not.
        drawn = np.unique(first) if table.graph.has_steps else np.arange(len(table))
        _give_ports(table.rows, drawn, random.Random(f"{seed}/ports"))
        if table.rows["connection"].any():
            for port in ("src_port", "dst_port"):
                table.rows[port] = table.rows[port][first]
        if fabric.is_roce:
            table.rows["dst_port"][~table.is_udp] = _ROCE_PORT
        return table

    def unordered(self, fabric: Fabric, duration: float, seed: int) -> FlowTable:
        """The same flows, source by source and without ports."""
        parts, setting = [], Setting(self.may_merge, self.scale, self.listed)
        for number, source in enumerate(self.sources):
            own = f"{seed}/{number}"
            if isinstance(source, JobSource):
                parts.append(source.table(fabric, own, setting))
                continue
            if isinstance(source, FlowFile):
                parts.append(source.table(fabric))
            else:
                parts.append(FlowTable(source.flows(fabric, duration, own), fabric))
            if not isinstance(source, _SCALE_THEMSELVES):
                parts[-1].rows = scaled_rows(parts[-1].rows, self.scale, own)
        patterns.refuse_if_huge(sum(map(len, parts)))
        return joined(parts, fabric)

    def idle_hosts(self, fabric: Fabric) -> frozenset[str]:
        """Those that neither send nor receive. A source that draws its hosts may use any."""
        busy: set[str] = set()
        for source in self.sources:
            if isinstance(source, arrivals.Poisson | Matrix):
                busy |= {host.name for host in source.hosts(fabric)}
                continue
            if isinstance(source, JobSource) and len(self.sources) > 1:
                return frozenset()  # its hosts depend on the other jobs'
            seeds = range(1 if isinstance(source, FlowFile | Export) else 3)
            tables = (
                replace(self, sources=(source,)).unordered(fabric, 0.0, seed).rows for seed in seeds
            )
            first, *others = (np.union1d(rows["src"], rows["dst"]).tolist() for rows in tables)
            if not first or any(other != first for other in others):
                return frozenset()
            busy |= {fabric.hosts[index].name for index in first}
        return frozenset(fabric.host_by_name.keys() - busy)

    @property
    def tolerance(self) -> float:
        """The least that a job's `extrapolate` gives, or 0."""
        jobs = (one for one in self.sources if isinstance(one, JobSource))
        return min((job.extrapolate for job in jobs if job.extrapolate), default=0.0)

    @property
    def why_all_are_listed(self) -> str | None:
        """What rules out extrapolation before any run."""
        jobs = [one for one in self.sources if isinstance(one, JobSource)]
        if len(jobs) < len(self.sources):
            return "other traffic does not repeat with the job"
        if len({(job.start, job.iterations, bool(job.extrapolate)) for job in jobs}) > 1:
            return "its jobs differ in start, iterations or extrapolate"
        if jobs[0].iterations <= FEWEST_LISTED:
            return f"it takes {FEWEST_LISTED} to show that they repeat"
        return None

    def shortened(self) -> "Workload":
        """With only the iterations that `extrapolate` tries first."""
        first = self.sources[0]
        if not (self.tolerance and isinstance(first, JobSource)) or self.why_all_are_listed:
            return self
        return replace(self, listed=first_to_try(first.iterations))

    @property
    def never_ends(self) -> bool:
        return any(source.never_ends for source in self.sources)

    @property
    def has_poisson_arrivals(self) -> bool:
        return any(map(_is_poisson, self.sources))

    @property
    def is_in_real_time(self) -> bool:
        """Whether it lasts as long as a measurement did: seconds or minutes, at any link speed."""
        return any(isinstance(source, Export) for source in self.sources)

    @property
    def matrices(self) -> list[Matrix]:
        return [source for source in self.sources if isinstance(source, Matrix)]

    def nominal_goodput(self, fabric: Fabric) -> float | None:
        """What it is meant to offer, if it is all Poisson arrivals that begin together."""
        drawn = [source for source in self.sources if isinstance(source, arrivals.Poisson)]
        measured = [one for one in self.matrices if _is_poisson(one) and not one.options.step]
        starts = {source.start for source in drawn} | {0.0 for _ in measured}
        if len(drawn) + len(measured) < len(self.sources) or len(starts) > 1:
            return None
        return sum(source.nominal_goodput(fabric) for source in drawn + measured)

    def mean_flow_bytes(self) -> float | None:
        """The exact mean of a lone distribution."""
        return self.sources[0].mean_flow_bytes() if len(self.sources) == 1 else None


def _give_ports(rows: NDArray[Any], chosen: NDArray[np.intp], rng: random.Random) -> None:
    """Sender by sender, in the order of their first flows."""
    by_sender = chosen[np.argsort(rows["src"][chosen], kind="stable")]
    groups = np.split(by_sender, np.flatnonzero(np.diff(rows["src"][by_sender])) + 1)
    for indices in sorted(filter(len, groups), key=lambda own: own[0]):
        for round_, first in enumerate(range(0, len(indices), _FLOWS_PER_SERVER_PORT)):
            batch = indices[first : first + _FLOWS_PER_SERVER_PORT]
            rows["src_port"][batch] = rng.sample(_CLIENT_PORTS, len(batch))
            rows["dst_port"][batch] = FIRST_SERVER_PORT + round_
