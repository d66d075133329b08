"""What the fabrics that a spec can name have in common."""

from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.topo.fabric import MAX_PORTS, MAX_SWITCHES, FabricBuilder

PortCount = Annotated[int, Field(ge=1, le=MAX_PORTS)]
SwitchCount = Annotated[int, Field(ge=1, le=MAX_SWITCHES)]
Speedup = Annotated[float, Field(ge=0.001, le=1000)]


class Generator(Parameters):
    speedup: Speedup = 1.0  # of a link between switches, over a host link
    parallel: PortCount = 1  # links between each pair of wired switches
    lag: PortCount = 1  # makes each of those a LAG of so many links
    planes: Annotated[int, Field(ge=1, le=16)] = (
        1  # copies of the fabric, which share out its rates
    )
    dual_tor: bool = False  # each rack has two switches, likewise

    @abstractmethod
    def wire(self, builder: FabricBuilder) -> None: ...

    def connect(self, builder: FabricBuilder, a: str, b: str, speedup: float | None = None) -> None:
        for _ in range(self.parallel):
            builder.connect(a, b, builder.host_rate * (speedup or self.speedup), self.lag)
