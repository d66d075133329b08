"""What a simulator is asked to trace, and the raw records that it gives back."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.control.entries.tables import Update

MOST_RECORDS = 4_000_000  # of one scheduler's run; each takes 80 bytes
MOST_DECISIONS = 200_000
NONE = 2**32 - 1  # in place of a flow or a link


# As in simulation/c/records.h, which says what each field holds.
class Event(IntEnum):
    SENT = 0
    DROPPED = 1
    TRIMMED = 2
    LOST_IN_SILENCE = 3
    LINK_DOWN = 4
    DROPPED_BY_PROGRAM = 5
    ACK = 6
    MARK = 7
    GAP = 8
    TRIM = 9
    TIMEOUT = 10
    RATE = 11
    HOP = 12
    LOAD = 13
    PAUSED = 14
    RESUMED = 15
    TIMER = 16
    HELD = 17


class Kind(IntEnum):
    """As `enum cell_kind` in the packet engine."""

    DATA = 0
    ACK = 1
    SYN = 2
    SYN_ACK = 3
    DATAGRAM = 4
    NACK = 5


SENDER_EVENTS = (Event.ACK, Event.MARK, Event.GAP, Event.TRIM, Event.TIMEOUT, Event.TIMER)
PACKET_EVENTS = (*(event for event in Event if event <= Event.DROPPED_BY_PROGRAM), Event.HELD)
IS_RESENT, IS_MARKED, IS_HEADER = 1, 2, 4
RECORD = np.dtype(
    [
        *[("time", "f8"), ("values", "f8", 3)],
        *((name, "u4") for name in ("flow", "end", "link", "segment", "stamp")),
        ("ahead", "u4", 4),
        *((name, "u2") for name in ("bytes", "depth", "entropy")),
        *((name, "u1") for name in ("event", "kind", "flags")),
    ],
    align=True,
)
FRAME = np.dtype([("record", "u4"), ("length", "u4"), ("headers", "u1", 92)])


@dataclass(frozen=True)
class TraceOrder:
    flows: NDArray[np.bool_]  # whether each is chosen
    links: NDArray[np.bool_]  # likewise, by direction
    start: float = 0.0
    end: float = math.inf
    captures: bool = False  # the headers on the chosen links
    has_decisions: bool = False

    def shifted(self, seconds: float) -> "TraceOrder":
        return replace(self, start=self.start + seconds, end=self.end + seconds)


class Decision(NamedTuple):
    time: float
    switch: str
    update: Update


@dataclass(frozen=True)
class Trace:
    records: NDArray[Any]  # of RECORD
    frames: NDArray[Any]  # of FRAME
    decisions: list[Decision]
    full_at: float | None  # when it reached its limit, so that what follows is missing

    def shifted(self, seconds: float) -> "Trace":
        """It moves the records in place."""
        self.records["time"] += seconds
        self.records["values"][np.isin(self.records["event"], (Event.SENT, Event.HELD))] += seconds
        return replace(
            self,
            decisions=[one._replace(time=one.time + seconds) for one in self.decisions],
            full_at=None if self.full_at is None else self.full_at + seconds,
        )
