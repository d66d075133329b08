"""A link's rate, delay and queue among an edge's attributes, for which no standard has names."""

import re
from collections.abc import Container, Iterator, Mapping
from typing import Any

from flowloom.base.labels import PACKET_UNITS, read_label
from flowloom.base.notes import assume
from flowloom.base.text import whole_number
from flowloom.base.units import (
    RATE_UNITS,
    SIZE_UNITS,
    TIME_UNITS,
    parse_rate,
    parse_size,
    parse_time,
)
from flowloom.topo.readers.draft import Draft, QueueBytes

# In order of preference, each with the unit that its name implies.
_RATES = {"linkspeedraw": "bps", "rate": "", "bandwidth": ""}
_OTHER_RATES = dict.fromkeys(("linkspeed", "speed", "capacity", "bw", "datarate"), "")
_DELAYS = ("delay", "latency", "linkdelay", "propagationdelay")
_QUEUES = {"queue": "packets", "maxqueuesize": "packets", "queuesize": "", "buffer": ""}
_NUMBER = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(\S*)\s*", re.I)


class EdgeReader:
    """A unit stands in the value, in the name, or in an attribute such as `delay_unit`."""

    def __init__(
        self, draft: Draft, graph: Mapping[str, Any], delay_unit: str, rate_unit: str = ""
    ) -> None:
        self._rate_unit = rate_unit
        self._draft, self._graph, self._delay_unit = draft, graph, delay_unit
        self.used_graph_keys: set[str] = set()

    def read(self, edge: Mapping[str, Any]) -> tuple[float | None, float | None, int | None]:
        left = {key: value for key, value in edge.items() if key.lower() not in ("id", "key")}
        values = self._rate(left), self._delay(left), self._queue(left)
        self._draft.leave_unused(f"the edges' {key}" for key in left)
        return values

    def _quantities(
        self, edge: dict[str, Any], names: Mapping[str, str], units: Container[str]
    ) -> Iterator[tuple[list[str], str, str]]:
        """Each number under one of these names, after its keys and before its unit, if any."""
        labels = {key: read_label(key) for key in edge}
        for name, implied in names.items():
            for key in (key for key, label in labels.items() if label.name == name):
                if found := _NUMBER.fullmatch(str(edge[key])):
                    unit_keys = self._unit_keys(name, edge)
                    graph_keys = self._unit_keys(name, self._graph)
                    self.used_graph_keys.update(graph_keys)
                    apart = [*map(edge.get, unit_keys), *map(self._graph.get, graph_keys), implied]
                    unit = found[2] or labels[key].unit or str(apart[0])
                    if not unit or unit.lower() in units:
                        yield [key, *unit_keys], found[1], unit

    @staticmethod
    def _unit_keys(name: str, attributes: Mapping[str, Any]) -> list[str]:
        return [
            key for key in attributes if read_label(key).name in (f"{name}unit", f"{name}units")
        ]

    def _rate(self, edge: dict[str, Any]) -> float | None:
        for keys, number, unit in self._quantities(edge, _RATES | _OTHER_RATES, RATE_UNITS):
            if not (unit := unit or self._rate_unit):
                if keys[0].lower() not in _RATES:
                    continue
                assume(
                    f"{self._draft.path}: {keys[0]} is read as bits per second; if it is not, "
                    f"name it like {keys[0]}_Mbps"
                )
            # The Topology Zoo gives each speed twice.
            _take(edge, [*keys, "LinkSpeed", "LinkSpeedUnits"] if "LinkSpeedRaw" in keys else keys)
            return parse_rate(number + unit)
        for key in (key for key in edge if key.lower() in _RATES):
            raise ValueError(f"cannot read an edge's {key} or its unit; write it like 100Mbps")
        return None

    def bare_rates(self, edge: Mapping[str, Any]) -> list[float]:
        """Under names that imply no unit."""
        found = self._quantities(dict(edge), _OTHER_RATES, RATE_UNITS)
        return [float(number) for _, number, unit in found if not unit]

    def _delay(self, edge: dict[str, Any]) -> float | None:
        names = dict.fromkeys(_DELAYS, self._delay_unit)
        for keys, number, unit in self._quantities(edge, names, TIME_UNITS):
            _take(edge, keys)
            if unit:
                return parse_time(number + unit)
            path = self._draft.path
            assume(
                f"{path}: the edges' {keys[0]} has no unit, and is not used; give one with "
                f"{path.name}:delay_unit=ms"
            )
        return None

    def _queue(self, edge: dict[str, Any]) -> int | None:
        for keys, number, unit in self._quantities(edge, _QUEUES, {*SIZE_UNITS, *PACKET_UNITS}):
            if unit and float(number):
                _take(edge, keys)
                if unit.lower() in PACKET_UNITS:
                    return whole_number(number, "a count of packets")
                return QueueBytes(parse_size(number + unit))
        return None


def _take(edge: dict[str, Any], keys: list[str]) -> None:
    for key in keys:
        edge.pop(key, None)
