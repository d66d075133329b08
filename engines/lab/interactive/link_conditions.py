"""What has been done to a lab's links, of which the switches' tables may know nothing."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from flowloom.base.units import format_rate
from flowloom.topo.fabric import Fabric


@dataclass(frozen=True)
class LinkConditions:
    intact: Fabric
    present: Fabric  # with each link at the rate that it has now
    losses: Mapping[int, float] = field(default_factory=dict)  # by direction, as in Wiring
    drained: Set[int] = frozenset()

    def stops(self, direction: int) -> bool:
        return not self.present.links[direction // 2].rate or self.losses.get(direction) == 1

    def states(self, direction: int) -> list[str]:
        """In the words of the prompt's `link`. There are none if all is well."""
        link, loss = direction // 2, self.losses.get(direction, 0)
        if not (rate := self.present.links[link].rate):
            return ["down"]
        return [
            *["silent" if loss == 1 else f"loss={100 * loss:g}%"] * (loss > 0),
            *[format_rate(rate).replace(" ", "")] * (rate != self.intact.links[link].rate),
            *["drained"] * (link in self.drained),
        ]

    def fault(self, direction: int) -> str:
        """What a packet meets on its way over the link, if anything."""
        states = self.states(direction)
        if self.stops(direction):
            return f"lost, since the link is {states[0]}"
        return f"the link has changed: {', '.join(states)}" if states else ""
