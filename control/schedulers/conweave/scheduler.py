"""ConWeave (Song et al., SIGCOMM 2023). The control plane only numbers the leaves and the paths."""

import math
from collections.abc import Mapping
from typing import Annotated
from weakref import WeakKeyDictionary

from pydantic import Field

from flowloom.control import (
    BadInputError,
    Entry,
    LocalScheduler,
    Measurement,
    Parameters,
    Paths,
    Period,
    Plan,
    bitmap,
)

_CELLS, _MOST_CELLS_PER_LEAF, _MOST_PATHS, _MOST_LEAVES = 2**16, 2**14, 2**12, 1024  # conweave.p4
# In round trips. They give the authors' values on their leaf-spine, and nearly on their fat-tree.
_SLACK, _BAN, _MARGIN, _WAIT, _IDLE = 0.5, 2, 2, 12.5, 18.75
_PAPERS_RTT = 8e-6

_Time = Annotated[Period, Field(ge=1e-6, le=60)]
_counted: WeakKeyDictionary[Paths, dict[tuple[str, str], int]] = WeakKeyDictionary()


class ConWeaveOptions(Parameters):
    slack: _Time | None = None  # a reply that is so much later than on an idle path moves the flow
    ban: _Time | None = None  # for which a path is shunned after a mark
    margin: _Time | None = None  # for which an overdue tail is awaited
    wait: _Time | None = None  # and so much more, if nothing of the old path has come
    idle: _Time | None = None  # a silence after which a flow starts afresh


def _path_count(paths: Paths, switch: str, rack: str) -> int:
    """So many equal steps divide evenly among the next hops at every switch on the way."""
    known = _counted.setdefault(paths, {})
    if (switch, rack) not in known:
        ports = [paths.fabric.ports[switch][port] for port in paths.next_hops(switch, rack)]
        later = math.lcm(*(_path_count(paths, port.peer, rack) for port in ports))
        known[switch, rack] = len(ports) * min(later, _MOST_PATHS // len(ports)) if ports else 1
    return known[switch, rack]


def _microseconds(seconds: float) -> int:
    return min(int(1e6 * seconds + 1e-6), 2**29)


class ConWeave(LocalScheduler):
    program = "conweave.p4"
    Options = ConWeaveOptions
    options: ConWeaveOptions
    idle_advice = "It needs several shortest paths between leaves"

    def setup(self) -> None:
        if (leaves := len(self.fabric.racks)) > _MOST_LEAVES:
            raise BadInputError(
                f"conweave holds {_MOST_LEAVES:,} leaves, and the fabric has {leaves:,}; use a "
                "smaller one"
            )
        self._cells = min(_CELLS >> (leaves - 1).bit_length(), _MOST_CELLS_PER_LEAF)
        self._diameter = hops = max(self.paths.diameter, 2)
        # Each further hop is another queue in which the old path can fall behind.
        counts = {"slack": _SLACK, "ban": _BAN, "margin": _MARGIN * (hops - 1)}
        counts |= {"wait": _WAIT * hops, "idle": _IDLE * hops}
        self._times = {
            name: getattr(self.options, name) or self.scale.on_p4_clock(count, count * _PAPERS_RTT)
            for name, count in counts.items()
        }

    def derived(self) -> Mapping[str, float]:
        return self._times

    def step(self, measured: Measurement) -> Plan:
        racks = [rack for rack in self.fabric.racks if self.paths.next_hops(self.switch, rack)]
        replies = [self._reply(rack) for rack in racks]
        if self.switch not in self.fabric.racks:
            passing = [
                entry
                for rack in racks
                for entry in self._by_address(rack, "pass_on", self._next_hops(rack))
            ]
            return Plan(tables={"destinations": passing, "replies": replies})
        return Plan(
            tables={
                "destinations": [entry for rack in racks for entry in self._sending(rack)],
                "sources": [entry for rack in racks for entry in self._receiving(rack)],
                "replies": [*replies, self._reply(self.switch)],
            },
            clones={port: [port] for port in self.fabric.fabric_ports(self.switch)},
        )

    def _by_address(self, rack: str, action: str, arguments: Mapping[str, int]) -> list[Entry]:
        prefixes = self.fabric.rack_prefixes[rack]
        return [Entry(action, arguments, {"address": prefix}) for prefix in prefixes]

    def _next_hops(self, rack: str) -> dict[str, int]:
        return {"next_hops": len(self.paths.next_hops(self.switch, rack))}

    def _leaf(self, rack: str) -> dict[str, int]:
        number = self.fabric.rack_index[rack]
        return {"number": number, "first_cell": number * self._cells, "cell_mask": self._cells - 1}

    def _in_microseconds(self, *names: str) -> dict[str, int]:
        return {f"{name}_time": _microseconds(self._times[name]) for name in names}

    def _sending(self, rack: str) -> list[Entry]:
        count, scale = _path_count(self.paths, self.switch, rack), self.scale
        hops = self.paths.distance(self.switch, rack)
        when_idle = hops * (scale.round_trip / (self._diameter + 2) + scale.packet_time)
        own = {"highest_path": count - 1, "path_stride": min(2**16 // count, 2**16 - 1)}
        own |= {"reply_time": _microseconds(when_idle + self._times["slack"])}
        own |= self._next_hops(rack) | self._leaf(rack) | self._in_microseconds("idle", "ban")
        return self._by_address(rack, "send_to", own)

    def _receiving(self, rack: str) -> list[Entry]:
        here = self._leaf(self.switch)
        own = {"own_number": here["number"], "own_first_cell": here["first_cell"]}
        own |= self._leaf(rack) | self._in_microseconds("margin", "wait")
        return self._by_address(rack, "receive_from", own)

    def _reply(self, rack: str) -> Entry:
        match = {"leaf": self.fabric.rack_index[rack]}
        if rack == self.switch:
            return Entry("take_reply", self._in_microseconds("ban"), match)
        ports = bitmap(self.paths.next_hops(self.switch, rack))
        return Entry("pass_reply_on", {"toward_leaf": ports}, match)
