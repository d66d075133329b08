"""Link load over time, in a fixed amount of memory however long a run turns out to be."""

import numpy as np
from numpy.typing import NDArray

_MOST_SAMPLES = 40


class Timeline:
    """Samples come at even times. When there are too many, every other one is dropped."""

    def __init__(self, first_interval: float) -> None:
        self._interval = first_interval
        self._times: list[float] = []
        self._totals: list[NDArray[np.float64]] = []

    @property
    def due(self) -> float:
        return (len(self._times) + 1) * self._interval

    def record(self, time: float, link_bytes: NDArray[np.float64]) -> None:
        """`link_bytes` are running totals."""
        self._times.append(time)
        self._totals.append(link_bytes.copy())
        if len(self._times) == _MOST_SAMPLES:
            self._times, self._totals = self._times[1::2], self._totals[1::2]
            self._interval *= 2

    def finish(
        self, time: float, link_bytes: NDArray[np.float64]
    ) -> tuple[list[float], NDArray[np.float32]]:
        """The end of each period, and each link's bits per second in it, a row per link."""
        # A sliver of a last period would show only noise, so it joins the one before.
        kept = sum(earlier < time - self._interval / 2 for earlier in self._times)
        times, totals = [*self._times[:kept], time], [*self._totals[:kept], link_bytes]
        rates = np.empty((len(link_bytes), len(times)), np.float32)
        for period, (end, total) in enumerate(zip(times, totals, strict=True)):
            start, before = (times[period - 1], totals[period - 1]) if period else (0.0, 0.0)
            rates[:, period] = 8 * (total - before) / max(end - start, 1e-12)
        return times, rates
