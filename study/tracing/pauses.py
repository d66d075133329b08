"""When PFC paused each link, from a trace's records."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.tracing import Event


class Pauses:
    def __init__(self, records: NDArray[Any], start: float = 0.0) -> None:
        """`start` is the trace's, by when a pause may have begun already."""
        own = records[np.isin(records["event"], (Event.PAUSED, Event.RESUMED))]
        moments: dict[int, list[float]] = {}
        for link, time, event in own[["link", "time", "event"]].tolist():
            moments.setdefault(link, [start] if event == Event.RESUMED else []).append(time)
        # By link, rows of a start and an end. One that never ends has infinity.
        self.spans = {
            link: np.reshape(times + [math.inf] * (len(times) % 2), (-1, 2))
            for link, times in sorted(moments.items())
        }

    def seconds(self, link: int, since: float, until: float) -> float:
        if (spans := self.spans.get(link)) is None:
            return 0.0
        own = spans[np.searchsorted(spans[:, 1], since) : np.searchsorted(spans[:, 0], until)]
        return float(np.diff(own.clip(since, until)).sum())

    def never_ends(self, link: int) -> bool:
        return link in self.spans and math.isinf(self.spans[link][-1, 1])
