"""The fabrics of training clusters."""

import itertools
from typing import Annotated

from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.units import Time
from flowloom.topo.fabric import MAX_PORTS, FabricBuilder, refuse_if_huge
from flowloom.topo.generator import Generator, PortCount, Speedup

_NIC_RATE = 400e9
_HALF = MAX_PORTS // 2


class Rails(Generator):
    """Rail-optimised: in each segment of servers, the GPUs of one index share a leaf. With more
    leaves than a spine has ports, segments form pods, and cores join those."""

    servers: Annotated[int, Field(ge=1)] = 16
    gpus: PortCount = 8  # in a server
    segment: Annotated[int, Field(ge=1, le=MAX_PORTS)] | None = None  # servers; by default up to 64
    spines: Annotated[int, Field(ge=0, lt=MAX_PORTS)] | None = (
        None  # 0 is rail-only; by default 1:1
    )
    nvlink: Speedup = 7.2  # of a GPU's link inside its server, over its NIC
    nvlink_delay: Time = 50e-9  # from GPU to GPU

    def wire(self, builder: FabricBuilder) -> None:
        size = min(self.segment or _HALF, self.servers)
        segments, spines = -(-self.servers // size), size if self.spines is None else self.spines
        refuse_if_huge(segments * self.gpus, self.servers * self.gpus)
        builder.host_rate = _NIC_RATE
        leaves = [builder.add_switch(f"l{n}") for n in range(segments * self.gpus)]
        for server in range(self.servers):
            first = server // size * self.gpus
            gpus = [builder.add_host(leaf) for leaf in leaves[first : first + self.gpus]]
            builder.add_server(gpus, self.nvlink, self.nvlink_delay)
        if spines:
            self._join(builder, leaves, spines, itertools.count())
        elif segments > 1:
            numbers = itertools.count()
            for rail in range(self.gpus):
                self._join(builder, leaves[rail :: self.gpus], size, numbers)

    def _join(
        self,
        builder: FabricBuilder,
        leaves: list[str],
        spines: int,
        numbers: "itertools.count[int]",
    ) -> None:
        """With so many links up from each leaf."""
        cables = self.parallel * self.lag
        per_pod = (
            len(leaves)
            if len(leaves) * cables <= MAX_PORTS
            else _HALF // cables // self.gpus * self.gpus
        )
        if not per_pod:
            raise BadInputError("rails: a spine has too few ports for one segment; use fewer links")
        pods = [leaves[first : first + per_pod] for first in range(0, len(leaves), per_pod)]
        tiers = [[builder.add_switch(f"s{next(numbers)}") for _ in range(spines)] for _ in pods]
        for pod, tier in zip(pods, tiers, strict=True):
            for leaf, spine in itertools.product(pod, tier):
                self.connect(builder, leaf, spine)
        for column in zip(*tiers, strict=True) if len(pods) > 1 else ():
            count = 1 << (-(-len(pods) * per_pod * cables // MAX_PORTS) - 1).bit_length()
            cores = [builder.add_switch(f"c{column[0][1:]}x{n}") for n in range(count)]
            for spine, pod in zip(column, pods, strict=True):
                for core in itertools.islice(itertools.cycle(cores), max(len(pod), count)):
                    self.connect(builder, spine, core)


class Dragonfly(Generator):
    """Kim et al.'s (ISCA 2008): groups of routers in a full mesh, and as many global links between
    each two groups as the routers' ports allow. The defaults are balanced: a = 2p = 2h."""

    a: Annotated[int, Field(ge=1, le=MAX_PORTS)] = 4  # routers in a group
    p: PortCount | None = None  # hosts on a router; by default a / 2
    h: PortCount | None = None  # global links of a router; by default a / 2
    groups: Annotated[int, Field(ge=2)] | None = None  # by default the most: a h + 1
    global_speedup: Speedup | None = None  # of the global links; by default `speedup`

    def wire(self, builder: FabricBuilder) -> None:
        hosts, ports = self.p or max(self.a // 2, 1), self.a * (self.h or max(self.a // 2, 1))
        count = self.groups or ports + 1
        if count > ports + 1:
            raise BadInputError(
                f"dragonfly: a group's {ports} global links reach only {ports} others; use "
                f"groups={ports + 1} or fewer, or a larger a or h"
            )
        refuse_if_huge(count * self.a, count * self.a * hosts)
        groups = builder.groups = tuple(
            tuple(builder.add_switch(f"g{group}r{n}", hosts) for n in range(self.a))
            for group in range(count)
        )
        for routers in groups:
            for ends in itertools.combinations(routers, 2):
                self.connect(builder, *ends)
        # A group's global ports lead to the groups after it, in turn and round again.
        rounds, each = ports // (count - 1), ports // self.a
        pairs = itertools.combinations(range(count), 2)
        for (one, other), turn in itertools.product(pairs, range(rounds)):
            near, far = (
                groups[own][(turn * (count - 1) + (peer - own) % count - 1) // each]
                for own, peer in ((one, other), (other, one))
            )
            self.connect(builder, near, far, self.global_speedup)
