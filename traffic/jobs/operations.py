"""A trace as its file has it: each rank's operations, and which wait for which."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from flowloom.traffic.jobs.exchange import Exchange

ANY = -1  # as a receive's sender or tag


class Does(IntEnum):
    COMPUTE = 0
    SEND = 1
    RECEIVE = 2
    COLLECTIVE = 3


class Op(NamedTuple):
    rank: int
    does: Does
    place: int  # its line, or in a binary file its number
    peer: int = 0
    size: int = 0
    tag: int = 0
    cpu: int = 0
    nic: int = 0
    seconds: float = 0.0
    exchange: Exchange | None = None  # whose communicator is one of the trace's groups


@dataclass
class Trace:
    ranks: int
    places: Sequence[str]  # by rank, or one for all: what goes before an operation's `place`
    ops: list[Op] = field(default_factory=list)
    # Pairs of indices in `ops`: one waits for the end of the other, or only for its start.
    requires: list[tuple[int, int]] = field(default_factory=list)
    irequires: list[tuple[int, int]] = field(default_factory=list)
    groups: dict[str, Sequence[int]] = field(default_factory=dict)

    def where(self, index: int) -> str:
        op = self.ops[index]
        return f"{self.places[op.rank if len(self.places) > 1 else 0]}{op.place}"

    def facts(self) -> dict[str, float]:
        counts = Counter(op.does for op in self.ops)
        return {
            "ranks": self.ranks,
            "computations": counts[Does.COMPUTE],
            "sends": counts[Does.SEND],
            "receives": counts[Does.RECEIVE],
            "collectives": counts[Does.COLLECTIVE],
            "dependencies": len(self.requires) + len(self.irequires),
            "bytes_sent": sum(op.size for op in self.ops if op.does == Does.SEND),
        }
