"""How busy the machine is, and how much of that is the lab."""

import contextlib
import os
import time
from dataclasses import dataclass
from pathlib import Path

_TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")


@dataclass(frozen=True)
class CpuUse:
    """In cores."""

    total: int
    idle: float
    lab: float

    @property
    def busy_share(self) -> float:
        return min(1.0, max(0.0, 1 - self.idle / self.total))


def _idle_seconds() -> float:
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = map(str.split, Path("/proc/stat").read_text().splitlines())
    return sum(int(row[4]) + int(row[5]) for row in rows if row[0] in ours) / _TICKS_PER_SECOND


def _lab_seconds() -> float:
    """Inside its PID namespace, every process is the lab's."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            # User and system time: its own, then that of the children that it has reaped.
            ticks += sum(map(int, path.read_text().rpartition(")")[2].split()[11:15]))
    return ticks / _TICKS_PER_SECOND


class CpuMeter:
    def __init__(self) -> None:
        self._start = (time.monotonic(), _idle_seconds(), _lab_seconds())

    def read(self) -> CpuUse:
        started, idle, lab = self._start
        span = time.monotonic() - started
        cores = len(os.sched_getaffinity(0))
        return CpuUse(cores, (_idle_seconds() - idle) / span, (_lab_seconds() - lab) / span)
