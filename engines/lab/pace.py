"""How fast the lab runs: the link rate that the machine can carry."""

from typing import NamedTuple

from flowloom.engines.lab.cpu import CpuUse

_RATES = tuple(m * 1e6 for m in (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 7.5, 10, 15, 20, 30, 50, 100))
# Past this, one thread, the delay line's, would be the limit.
_MOST_CORES = 4


class Pace(NamedTuple):
    probe: float  # bits per second from all hosts together, at which the machine is measured
    share_of_cores: float  # the rest is for the scheduler, the kernel's timers and bursts

    def probe_rate(self, hosts: int) -> float:
        return max(self.probe / hosts, _RATES[0])

    def affordable_rate(self, carried: float, use: CpuUse, hosts: int) -> float:
        """The fastest round rate for all hosts at once, given that `carried` bits/s cost `use`."""
        cores = self.share_of_cores * min(use.available, _MOST_CORES)
        most = carried * cores / max(use.lab, 0.01) / hosts
        return max((rate for rate in _RATES if rate <= most), default=_RATES[0])


EMBEDDED_PACE = Pace(240e6, 0.4)
# BMv2's links are so slow that a wait for a core is short beside a packet time.
BMV2_PACE = Pace(16e6, 0.7)
