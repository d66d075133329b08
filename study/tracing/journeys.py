"""A trace's records of packets, gathered into each packet's way through the fabric."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.tracing import IS_MARKED, IS_RESENT, PACKET_EVENTS, Event, Kind

_FIELDS = ["time", "flow", "end", "link", "segment", "stamp", "bytes", "entropy"]
_FIELDS += ["event", "kind", "flags"]


class Hop(NamedTuple):
    link: int
    joined: float
    departure: float
    sent: float
    arrival: float
    bytes: int
    ahead: list[int]  # the flows that had the link at even steps of its wait
    is_marked: bool
    held: float = 0.0  # seconds before it joined, in a queue that the switch's program held

    @property
    def wait(self) -> float:
        return self.departure - self.joined


class Loss(NamedTuple):
    time: float
    event: Event
    link: int


@dataclass
class Journey:
    flow: int
    subflow: int  # its sender's number, which its answers share
    kind: int
    segment: int
    is_resent: bool
    entropy: int
    start: float
    hops: list[Hop] = field(default_factory=list)  # a trimmed packet's header goes on
    loss: Loss | None = None

    @property
    def is_answer(self) -> bool:
        return self.kind in (Kind.ACK, Kind.SYN_ACK, Kind.NACK)


def journeys(records: NDArray[Any]) -> list[Journey]:
    """In the order in which they began."""
    own = records[np.isin(records["event"], PACKET_EVENTS)]
    found: dict[tuple[int, int, int, int], Journey] = {}
    holds: dict[tuple[int, int, int, int], float] = {}
    columns = (own[name].tolist() for name in (*_FIELDS, "values", "ahead"))
    for row in zip(*columns, strict=True):
        time, flow, end, link, segment, stamp, size, entropy, event, kind, flags, times, ahead = row
        if (journey := found.get(key := (end, kind, segment, stamp))) is None:
            is_resent = bool(flags & IS_RESENT)
            journey = found[key] = Journey(flow, end // 2, kind, segment, is_resent, entropy, time)
        if event == Event.SENT:
            departure, sent, arrival = times
            is_marked = bool(flags & IS_MARKED)
            journey.hops.append(
                Hop(
                    link,
                    time,
                    departure,
                    sent,
                    arrival,
                    size,
                    ahead,
                    is_marked,
                    holds.pop(key, 0.0),
                )
            )
        elif event == Event.HELD:
            holds[key] = times[0] - time
        elif journey.loss is None:
            journey.loss = Loss(time, Event(event), link)
    return list(found.values())
