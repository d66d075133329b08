"""A traffic spec as a whole: patterns and files joined by `+`."""

import random
import re
from collections import defaultdict
from dataclasses import dataclass
from os.path import isfile

from flowloom.base.errors import BadInputError
from flowloom.base.spec import is_file_spec, parse_file_spec, parse_spec, split_combined
from flowloom.topo.fabric import Fabric
from flowloom.traffic import arrivals, collectives, patterns
from flowloom.traffic.flow import Flow, FlowSource
from flowloom.traffic.flow_file import FlowFile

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
    "alltoall": collectives.AllToAll,
    "tornado": collectives.Tornado,
}
FIRST_SERVER_PORT = 5001
_CLIENT_PORTS = range(10_000, 2**16)
_FLOWS_PER_SERVER_PORT = 30_000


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
        return FlowFile(*parse_file_spec(part))
    name, pattern, values = parse_spec(part, "traffic pattern", PATTERNS)
    return pattern.checked(name, values)


@dataclass(frozen=True)
class Workload:
    sources: tuple[FlowSource, ...]

    @classmethod
    def parse(cls, *specs: str) -> "Workload":
        return cls(tuple(_source(part) for spec in specs for part in traffic_parts(spec)))

    def flows(self, fabric: Fabric, duration: float, seed: int) -> list[Flow]:
        """In order of start. The seed fixes the ports too, and with them every hashed path."""
        flows: list[Flow] = []
        for number, source in enumerate(self.sources):
            more = source.flows(fabric, duration, f"{seed}/{number}")
            taken = max((max((flow.trigger, *flow.fires)) for flow in flows), default=0)
            jobs = max((flow.collective for flow in flows), default=0)
            flows += [_numbered_after(taken, jobs, one) for one in more] if taken or jobs else more
        patterns.refuse_if_huge(len(flows))
        flows.sort(key=lambda flow: flow.start)
        return _with_ports(flows, random.Random(f"{seed}/ports"))

    @property
    def never_ends(self) -> bool:
        return any(source.never_ends for source in self.sources)

    @property
    def has_poisson_arrivals(self) -> bool:
        return any(isinstance(source, arrivals.Poisson) for source in self.sources)

    def mean_flow_bytes(self) -> float | None:
        """The exact mean of a lone distribution."""
        return self.sources[0].mean_flow_bytes() if len(self.sources) == 1 else None


def _numbered_after(triggers: int, jobs: int, flow: Flow) -> Flow:
    if jobs + flow.collective > collectives.MOST_JOBS:
        raise BadInputError(f"the traffic has over {collectives.MOST_JOBS:,} jobs; use fewer")
    return flow._replace(
        trigger=flow.trigger and flow.trigger + triggers,
        fires=tuple(trigger + triggers for trigger in flow.fires),
        collective=flow.collective and flow.collective + jobs,
    )


def _with_ports(flows: list[Flow], rng: random.Random) -> list[Flow]:
    by_sender: dict[str, list[int]] = defaultdict(list)
    for index, flow in enumerate(flows):
        by_sender[flow.src].append(index)
    numbered = list(flows)
    for indices in by_sender.values():
        for round_, first in enumerate(range(0, len(indices), _FLOWS_PER_SERVER_PORT)):
            batch = indices[first : first + _FLOWS_PER_SERVER_PORT]
            for index, port in zip(batch, rng.sample(_CLIENT_PORTS, len(batch)), strict=True):
                numbered[index] = flows[index]._replace(
                    src_port=port, dst_port=FIRST_SERVER_PORT + round_
                )
    return numbered
