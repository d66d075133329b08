"""How fast the lab runs: the link rate that the machine can carry, and the delay to match."""

from flowloom.engines.lab.cpu import CpuUse
from flowloom.traffic.flow import FRAME_BYTES

_RATES = tuple(m * 1e6 for m in (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 7.5, 10, 15, 20, 30, 50, 100))
# The rest is for the scheduler, for the kernel's timers, and for bursts.
_SHARE_OF_CORES = 0.4
# Past this, one thread, the delay line's, would be the limit.
_MOST_CORES = 4
_PACKET_TIMES_PER_ROUND_TRIP = 10


def default_round_trip(rate: float) -> float:
    """About what a real fabric has, counted in packets."""
    return _PACKET_TIMES_PER_ROUND_TRIP * FRAME_BYTES * 8 / rate


def probe_rate(hosts: int, on_bmv2: bool) -> float:
    """A link rate near what a laptop carries, at which to measure this machine."""
    return max((24e6 if on_bmv2 else 240e6) / hosts, _RATES[0])


def affordable_rate(carried: float, use: CpuUse, hosts: int) -> float:
    """The fastest round rate at which every host can send, given what `carried` bits/s cost."""
    cores = _SHARE_OF_CORES * min(use.available, _MOST_CORES)
    most = carried * cores / max(use.lab, 0.01) / hosts
    return max((rate for rate in _RATES if rate <= most), default=_RATES[0])
