"""Adaptive routing, with the levels and the flowlet rule of Ultra Ethernet's simulator."""

import math
from collections.abc import Mapping
from typing import Literal

from flowloom.control import Entry, LocalScheduler, Measurement, Needs, Parameters, Period, Plan

_LEVELS = {"low": 0.05, "middle": 0.1, "high": 0.2}  # of a queue's size
_PEERS_GAP = 10e-6


class AdaptiveOptions(Parameters):
    by: Literal["packet", "flowlet"] = "packet"
    gap: Period | None = None  # the pause that ends a flowlet; by default, the round trip


class Adaptive(LocalScheduler):
    program = "adaptive.p4"
    Options = AdaptiveOptions
    options: AdaptiveOptions

    def needs(self) -> Needs:
        return Needs(
            flowlet_gap=self.options.gap or self.scale.flowlet_gap(_PEERS_GAP, self.fabric.is_roce)
        )

    def derived(self) -> Mapping[str, float]:
        return {"gap": self.needs().flowlet_gap} if self.options.by == "flowlet" else {}

    def step(self, measured: Measurement) -> Plan:
        levels = []
        for port in self.fabric.fabric_ports(self.switch):
            size = self.queue_size(port)
            depths = {name: math.ceil(share * size) for name, share in _LEVELS.items()}
            levels.append(Entry("set_levels", depths, match={"port": port}))
        return Plan(tables={"levels": levels, "granularity": [Entry(f"by_{self.options.by}")]})
