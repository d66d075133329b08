"""UGAL with local queues (Singh, 2005; Kim et al., ISCA 2008). The control plane gives each router
its minimal ports to every rack and to every group."""

from typing import Annotated

from pydantic import Field

from flowloom.control import (
    BadInputError,
    Entry,
    LocalScheduler,
    Measurement,
    Parameters,
    Plan,
    bitmap,
)
from flowloom.control.schedulers.ugal.minimal import MinimalPaths, minimal_paths


class UgalOptions(Parameters):
    # By how much, in packets times hops, the detour must be the better.
    bias: Annotated[int, Field(ge=0, le=2**20)] = 0
    # Each router on the minimal path weighs again (Jiang et al., ISCA 2009), and not only the
    # first. Without links that push back, the first cannot see the others' queues.
    progressive: bool = True


class Ugal(LocalScheduler):
    program = "ugal.p4"
    Options = UgalOptions
    options: UgalOptions
    idle_advice = "It needs three groups of routers or more, and queues on the minimal paths"

    def setup(self) -> None:
        if self.fabric.nics:
            raise BadInputError(
                "ugal chooses at a host's one router, and these hosts have several links; use a "
                "fabric of one plane, or dahu"
            )

    def step(self, measured: Measurement) -> Plan:
        minimal = minimal_paths(self.fabric)
        waypoints = [
            Entry(
                "head_for",
                {"ports": bitmap(ports), "hops": minimal.hops(self.switch, away)},
                match={"group": group},
            )
            for group, away in enumerate(minimal.to_group)
            if (ports := minimal.ports(self.switch, away))
        ]
        racks = [one for rack in self.fabric.racks for one in self._destination(minimal, rack)]
        return Plan(tables={"destinations": racks, "waypoints": waypoints})

    def _destination(self, minimal: MinimalPaths, rack: str) -> list[Entry]:
        away = minimal.to_switch[self.fabric.switch_index[rack]]
        if not (ports := minimal.ports(self.switch, away)):
            return []
        action, arguments = "go_minimally", {"ports": bitmap(ports)}
        far, others = minimal.group_of[rack], len(minimal.groups) - 2
        if others > 0 and (own := minimal.group_of.get(self.switch, far)) != far:
            action = "weigh_detour"
            arguments |= {
                "hops": minimal.hops(self.switch, away),
                "hops_from_waypoint": minimal.hops_from_afar[rack],
                **{"lower": min(own, far), "higher": max(own, far), "last_draw": others - 1},
                "bias": self.options.bias,
                "progressive": int(self.options.progressive),
            }
        prefixes = self.fabric.rack_prefixes[rack]
        return [Entry(action, arguments, match={"address": prefix}) for prefix in prefixes]
