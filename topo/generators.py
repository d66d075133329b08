"""The fabrics that a spec can name."""

import itertools
import random
from dataclasses import replace
from typing import Annotated

from pydantic import Field, field_validator

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.spec import is_file_spec, parse_file_spec, parse_spec
from flowloom.topo.clusters import Dragonfly, Rails
from flowloom.topo.fabric import (
    HASHABLE,
    MAX_HOSTS,
    MAX_PORTS,
    MAX_SWITCHES,
    Fabric,
    FabricBuilder,
    refuse_if_huge,
)
from flowloom.topo.generator import Generator as Generator
from flowloom.topo.generator import PortCount as PortCount
from flowloom.topo.generator import Speedup as Speedup
from flowloom.topo.generator import SwitchCount as SwitchCount
from flowloom.topo.multihoming import multihomed


class FatTree(Generator):
    k: Annotated[int, Field(ge=2, le=MAX_PORTS)] = 4
    oversubscription: PortCount = 1  # multiplies the hosts of each edge switch
    core_speedup: Speedup | None = None  # of the links to the core; by default `speedup`

    @field_validator("k")
    @classmethod
    def _even(cls, k: int) -> int:
        if k % 2:
            raise ValueError(f"k must be even; try k={k - 1} or k={k + 1}")
        return k

    def wire(self, builder: FabricBuilder) -> None:
        half = self.k // 2
        per_tier, rack_size = self.k * half, half * self.oversubscription
        refuse_if_huge(2 * per_tier + half**2, per_tier * rack_size)
        edges = [builder.add_switch(f"e{n}", rack_size) for n in range(per_tier)]
        aggregates = [builder.add_switch(f"a{n}") for n in range(per_tier)]
        cores = [builder.add_switch(f"c{n}") for n in range(half**2)]
        for number, edge in enumerate(edges):
            pod_start = number - number % half
            for aggregate in aggregates[pod_start : pod_start + half]:
                self.connect(builder, edge, aggregate)
        for number, aggregate in enumerate(aggregates):
            first = number % half * half
            for core in cores[first : first + half]:
                self.connect(builder, aggregate, core, self.core_speedup)


class LeafSpine(Generator):
    leaves: PortCount = 4
    spines: PortCount = 2
    hosts: PortCount = 4  # per leaf

    def wire(self, builder: FabricBuilder) -> None:
        leaves = [builder.add_switch(f"l{n}", self.hosts) for n in range(self.leaves)]
        spines = [builder.add_switch(f"s{n}") for n in range(self.spines)]
        for leaf, spine in itertools.product(leaves, spines):
            self.connect(builder, leaf, spine)


class VL2(Generator):
    """Unless `speedup` is given, a rack's two uplinks together match its hosts."""

    tors: SwitchCount = 4
    aggregates: Annotated[int, Field(ge=2, le=MAX_PORTS)] = 4
    intermediates: PortCount = 2
    hosts: PortCount = 4  # per top-of-rack switch

    def wire(self, builder: FabricBuilder) -> None:
        speedup = self.speedup if "speedup" in self.model_fields_set else self.hosts / 2
        tors = [builder.add_switch(f"t{n}", self.hosts) for n in range(self.tors)]
        aggregates = [builder.add_switch(f"a{n}") for n in range(self.aggregates)]
        intermediates = [builder.add_switch(f"i{n}") for n in range(self.intermediates)]
        for number, tor in enumerate(tors):
            for uplink in (2 * number, 2 * number + 1):
                self.connect(builder, tor, aggregates[uplink % self.aggregates], speedup)
        for aggregate, intermediate in itertools.product(aggregates, intermediates):
            self.connect(builder, aggregate, intermediate, speedup)


class HyperX(Generator):
    """A switch's coordinates are the digits of its number in base s."""

    l: Annotated[int, Field(ge=1, le=13)] = 2  # noqa: E741 - the paper's name, dimensions
    s: Annotated[int, Field(ge=2, le=MAX_PORTS)] = 4  # switches along a dimension
    t: PortCount = 2  # hosts per switch

    def wire(self, builder: FabricBuilder) -> None:
        count = self.s**self.l
        refuse_if_huge(count, count * self.t)
        switches = [builder.add_switch(f"s{n}", self.t) for n in range(count)]
        for number, dimension in itertools.product(range(count), range(self.l)):
            stride = self.s**dimension
            for step in range(1, self.s - number // stride % self.s):
                self.connect(builder, switches[number], switches[number + step * stride])


class Jellyfish(Generator):
    """Hosts are spread evenly, and the remaining ports are wired at random."""

    switches: Annotated[int, Field(ge=2, le=MAX_SWITCHES)] = 20
    ports: PortCount = 8
    hosts: Annotated[int, Field(ge=2, le=MAX_HOSTS)] = 100  # in all
    seed: int = 1  # of the wiring, which the run's seed leaves alone

    def wire(self, builder: FabricBuilder) -> None:
        base, extra = divmod(self.hosts, self.switches)
        rack_sizes = [base + (number < extra) for number in range(self.switches)]
        free = [(self.ports - size) // (self.parallel * self.lag) for size in rack_sizes]
        if min(free) < min(2, self.switches - 1):
            raise BadInputError(
                f"jellyfish: {self.hosts} hosts leave too few of the {self.ports} ports to join "
                "the switches; use more ports or switches, or fewer hosts"
            )
        names = [builder.add_switch(f"s{n}", size) for n, size in enumerate(rack_sizes)]
        for a, b in sorted(_random_wiring(free, random.Random(self.seed))):
            self.connect(builder, names[a], names[b])


def _random_wiring(free: list[int], rng: random.Random) -> set[tuple[int, int]]:
    """Pairs of switches. A random ring comes first, so that the fabric is always connected."""
    order = rng.sample(range(len(free)), len(free))
    ring = {(min(pair), max(pair)) for pair in zip(order, order[1:] + order[:1], strict=True)}
    ends = [switch for switch, ports in enumerate(free) for _ in range(ports - 2)]
    chords: set[tuple[int, int]] = set()
    for _ in range(100):
        rng.shuffle(ends)
        unpaired = ends[len(ends) // 2 * 2 :]
        for a, b in zip(ends[::2], ends[1::2], strict=False):
            pair = (min(a, b), max(a, b))
            if a == b or pair in ring or pair in chords:
                unpaired += pair
            else:
                chords.add(pair)
        ends = unpaired
        if len(ends) < 2 or not chords:
            break
        # The ends left over may not fit each other: free two more, as Jellyfish does.
        undone = rng.choice(sorted(chords))
        chords.remove(undone)
        ends += undone
    else:
        chords.add(undone)
    return ring | chords


GENERATORS: dict[str, type[Generator]] = {
    "fattree": FatTree,
    "leafspine": LeafSpine,
    "vl2": VL2,
    "hyperx": HyperX,
    "jellyfish": Jellyfish,
    "rails": Rails,
    "dragonfly": Dragonfly,
}


def _take_hashes(values: dict[str, str]) -> frozenset[str]:
    """Any topology takes `hash=queue_pair/vxlan`."""
    names = frozenset(filter(None, values.pop("hash", "").lower().split("/")))
    for name in names.difference(HASHABLE):
        raise unknown("hash", name, HASHABLE)
    return names


def load_fabric(spec: str) -> Fabric:
    """The fabric that a spec such as `fattree:k=4` names, or a file's."""
    if is_file_spec(spec, GENERATORS):
        from flowloom.topo.readers import read_fabric

        path, values = parse_file_spec(spec)
        hashes = _take_hashes(values)
        fabric = read_fabric(path, values)
    else:
        name, generator, values = parse_spec(spec, "topology", GENERATORS)
        hashes, builder = _take_hashes(values), FabricBuilder()
        (chosen := generator.checked(name, values)).wire(builder)
        fabric = multihomed(builder.build(), chosen.planes, chosen.dual_tor)
    return replace(fabric, hashes=fabric.hashes | hashes) if hashes else fabric
