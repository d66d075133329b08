"""htsim's connection matrix: `0->13 start 0 size 2000000`, with triggers."""

import re
from collections import Counter
from pathlib import Path
from typing import Literal

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.labels import with_unit
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import blaming, plain_number, table_lines, whole_number
from flowloom.base.units import parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.readers.own import find_ends, parse_flow_size
from flowloom.traffic.readers.remarks import start_unit_in

TimeUnit = Literal["ps", "ns", "us", "ms", "s"]
# In picoseconds, about one packet's time at 100 Gbps: nobody staggers flows by less.
_LEAST_PICOSECONDS = 100_000
_COUNTS = ("nodes", "connections", "triggers", "failures")
_FIRING = ("send_done_trigger", "recv_done_trigger")
_KEYS = ("id", "start", "size", "trigger", "prio", *_FIRING)
_KINDS = ("oneshot", "multishot", "barrier")
_EACH_IN_TURN = 0
_UNUSED = {
    "prio": "the flows' priorities",
    "addon": "addon",
    "msg": "msg (each message runs as a flow of its own)",
}


def _pairs(words: list[str], keys: tuple[str, ...]) -> dict[str, str]:
    for key in words[::2]:
        if key not in keys:
            raise unknown("word", key, keys)
    if len(words) % 2 or len(set(words[::2])) < len(words) // 2:
        raise ValueError("a word is repeated or has no value; write it like size 2000000")
    return dict(zip(words[::2], words[1::2], strict=True))


class _Matrix:
    def __init__(self, fabric: Fabric, unit: str) -> None:
        self._fabric, self._unit = fabric, unit
        self.unused: dict[str, None] = {}
        self.counts: dict[str, int] = {}
        self.flows: dict[int, Flow] = {}  # by line
        self.firings: dict[int, int] = {}  # by trigger, how many it waits for
        self._triggers: dict[int, int] = {}  # ours are numbered densely, from 1

    def _trigger(self, text: str) -> int:
        return self._triggers.setdefault(whole_number(text, "a trigger"), len(self._triggers) + 1)

    def add_line(self, number: int, line: str) -> None:
        first, *words = re.sub(r" ?-> ?", "->", line).split()
        if first in _COUNTS and (self.counts or len(words) == 1):
            self.counts[first] = whole_number(" ".join(words), "a count")
        elif re.fullmatch(r"[\d.]+->[\d.]+", first):
            self.unused.update((text, None) for word, text in _UNUSED.items() if word in words)
            paired = re.sub(r"\baddon\b|\bmsg\b( \d+)?", "", " ".join(words)).split()
            self.flows[number] = self._flow(first, _pairs(paired, _KEYS))
        elif first == "trigger":
            self._add_trigger(words)
        elif first == "failure":
            self.unused["its failures (give them with --fail)"] = None
        elif self.counts or self.flows:
            raise ValueError("this is not a connection; write it like 0->13 start 0 size 2000000")

    def _flow(self, ends: str, values: dict[str, str]) -> Flow:
        if ("start" in values) == ("trigger" in values):
            raise ValueError("a connection has a start or a trigger; give one of the two")
        size = values.get("size", "0")  # htsim's flow without end
        hosts = (
            end if "." in end else str(whole_number(end, "a host")) for end in ends.split("->")
        )
        return Flow(
            *find_ends(self._fabric, *hosts),
            None if size == "0" else parse_flow_size(size),
            parse_time(with_unit(plain_number(values.get("start", "0")), self._unit)),
            trigger=self._trigger(values["trigger"]) if "trigger" in values else 0,
            fires=tuple(self._trigger(values[key]) for key in _FIRING if key in values),
            awaits_ack="send_done_trigger" in values,
        )

    def _add_trigger(self, words: list[str]) -> None:
        kinds = [word for word in words if word in _KINDS]
        values = _pairs([word for word in words if word not in _KINDS], ("id", "count"))
        if (
            len(kinds) != 1
            or "id" not in values
            or (kinds == ["barrier"] and "count" not in values)
        ):
            raise ValueError(
                "this is not a trigger; write trigger id 1 oneshot, or barrier count 4"
            )
        count = whole_number(values["count"], "a count") if kinds == ["barrier"] else 1
        firings = _EACH_IN_TURN if kinds == ["multishot"] else min(max(count, 1), 2**31)
        self.firings[self._trigger(values["id"])] = firings


def _guessed_unit(lines: list[str], path: Path) -> TimeUnit:
    """htsim's Ultra Ethernet sender takes starts as microseconds, its others as picoseconds."""
    starts = re.findall(r"\bstart (\d+[.,]?\d*(?:e[+-]?\d+)?)(?!\S)", text := "\n".join(lines))
    latest = max((float(start.replace(",", ".")) for start in starts), default=0)
    is_uec = latest < _LEAST_PICOSECONDS or re.search(r"\bmsg\b", text)
    if latest and is_uec:
        assume(
            f"{path}: starts are read as microseconds, as htsim_uec reads them; "
            f"{path.name}:start=ps reads picoseconds"
        )
    elif latest:
        assume(
            f"{path}: starts are read as picoseconds, as htsim_ndp reads them; "
            f"{path.name}:start=us reads microseconds, as htsim_uec does"
        )
    return "us" if is_uec else "ps"


def read(text: str, path: Path, fabric: Fabric, unit: TimeUnit | None) -> list[Flow]:
    lines = {number: " ".join(cells).lower() for number, cells in table_lines(text)}
    start_unit = unit or start_unit_in(text, path) or _guessed_unit(list(lines.values()), path)
    matrix = _Matrix(fabric, start_unit)
    for number, line in lines.items():
        with blaming(f"{path}:{number}"):
            matrix.add_line(number, line)
    if (count := matrix.counts.get("connections", len(matrix.flows))) != len(matrix.flows):
        raise BadInputError(
            f"{path}:{number}: it has {len(matrix.flows)} connections and says {count}; fix either"
        )
    if (nodes := matrix.counts.get("nodes", len(fabric.hosts))) != len(fabric.hosts):
        assume(f"{path} is written for {nodes:,} hosts, and the fabric has {len(fabric.hosts):,}")
    name_unused(path, matrix.unused)
    fired = {trigger for flow in matrix.flows.values() for trigger in flow.fires}
    flows, waiting = [], Counter[int]()
    for number, flow in matrix.flows.items():
        if flow.trigger:
            if flow.trigger not in matrix.firings or flow.trigger not in fired:
                raise BadInputError(
                    f"{path}:{number}: its trigger is never declared or never fired; add that"
                )
            waiting[flow.trigger] += 1
            flow = flow._replace(firings=matrix.firings[flow.trigger] or waiting[flow.trigger])
        flows.append(flow)
    return flows
