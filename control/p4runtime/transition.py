"""The order in which switches change their routes, when that is planned and may lose no packet.

Were all to change at once, one might send a packet to a neighbour whose route leads straight back,
and a packet never leaves by its ingress port. So for each rack, the switches change in rounds,
those nearest to it by the new paths first, with a pause for the packets on the wires. A switch that
has changed then sends only to others that have. RFC 6976 orders its updates to the same end.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from flowloom.control.entries.tables import Change, Update
from flowloom.control.stepping.cost import RULE_TABLES
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

# Controllers that share out the switches hear of a change a little apart.
_LEAST_PAUSE = 0.2
_DESTINATION_FIELD = {"routes": 0, "metaflows": 0, "flows": 1, "subflows": 1}


def pause_for(fabric: Fabric, queue: int) -> float:
    """Twice the time that a packet can spend on a link between switches."""
    wiring = fabric.wiring
    slowest = wiring.rates[wiring.is_between_switches & (wiring.rates > 0)].min(initial=1e15)
    waiting = max(queue, *fabric.queues.values(), 0) * 8 * fabric.frame_bytes / float(slowest)
    return max(_LEAST_PAUSE, 2 * (waiting + max(fabric.delays.values(), default=0.0)))


def _destination(update: Update) -> int | None:
    if update.table not in _DESTINATION_FIELD:
        return None
    field: Any = update.key[0][_DESTINATION_FIELD[update.table]]
    return field if isinstance(field, int) else int(field[0])


class Transition:
    """Its rounds follow from the two fabrics alone, so that separate controllers keep in step."""

    def __init__(self, old: Paths, new: Paths) -> None:
        self._new, fabric = new, new.fabric
        moves = [
            (switch, rack)
            for switch in fabric.ports.keys() & old.fabric.ports.keys()
            for rack in fabric.racks.keys() & old.fabric.racks.keys()
            if set(old.next_hops(switch, rack)) != set(new.next_hops(switch, rack))
        ]
        self._rounds = sorted({new.distance(*move) for move in moves}) or [0]
        self._moving_racks = {
            address: rack
            for rack in {rack for _, rack in moves}
            for address in (one.address for one in fabric.rack_prefixes[rack] + fabric.racks[rack])
        }

    @property
    def is_over(self) -> bool:
        return not self._rounds

    def advance(self) -> None:
        del self._rounds[0]

    def due(self, switch: str, updates: Iterable[Update]) -> Iterator[Update]:
        """Those that the switch may make in this round."""
        for update in updates:
            rack = self._moving_racks.get(_destination(update) or 0)
            if rack is None:
                # A route that waits may still use a port or a group that the new ones do not.
                if update.change is not Change.DELETE or update.table in RULE_TABLES:
                    yield update
            elif self._new.distance(switch, rack) <= self._rounds[0]:
                yield _without_detours(update)


def _without_detours(update: Update) -> Update:
    """A detour leads to a switch that is no nearer, and so may not have changed yet."""
    if update.action is None or update.action[0] != "to_group":
        return update
    group, shortest, wider, _, mice_group = update.action[1]
    return update._replace(action=("to_group", (group, shortest, wider, 0, mice_group)))
