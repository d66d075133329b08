"""Fixed-rate flows that come and go."""

import math
import random
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.units import Period, Share
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import HEADER_BYTES, Flow
from flowloom.traffic.patterns import Pattern, another, refuse_if_huge

_PositiveShare = Annotated[Share, Field(gt=0)]


class Streams(Pattern):
    """Fixed-rate flows between random hosts: the min-cost paper's two models (section V)."""

    protocol: Literal["udp"] = "udp"
    rate: None = None
    model: Literal["exponential", "empirical"] = "exponential"
    load: _PositiveShare = 0.2  # of each host's link
    median: _PositiveShare = 0.011  # of a flow's rate, as a share of a link; rates are log-normal
    life: Period = 1.0  # a flow's mean

    def scaled(self, scale: float) -> "Streams":
        return self.model_copy(update={"load": self.load * scale})

    def _gap(self, mean: float, rng: random.Random) -> float:
        if self.model == "exponential":
            return rng.expovariate(1 / mean)
        return mean * rng.lognormvariate(-0.5, 1)

    def _lifetime(self, rng: random.Random) -> float:
        """In mean lives. Of the empirical ones that pass one, 90% end within two."""
        if self.model == "exponential":
            return rng.expovariate(1 / rng.uniform(0.5, 1.5))
        return rng.lognormvariate(-(0.45**2) / 2, 0.45)

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        rng, hosts = random.Random(seed), fabric.hosts
        gap = self.life * self.median * math.exp(0.5) / (self.load * len(hosts))
        refuse_if_huge((duration - self.start) / gap)
        flows, time = [], self.start
        while (time := time + self._gap(gap, rng)) < duration:
            sender = rng.choice(hosts)
            # The paper's rates run from 0.1% to 40% of a link, about a median of 1.1%.
            share = self.median * min(max(rng.lognormvariate(0, 1), 0.1 / 1.1), 40 / 1.1)
            rate = min(share, 1.0) * fabric.access_rate(sender.name)
            frames = max(1, round(rate * self.life * self._lifetime(rng) / 8 / fabric.frame_bytes))
            receiver = another(hosts, sender, rng)
            size = frames * (fabric.frame_bytes - HEADER_BYTES["udp"])
            flows.append(Flow(sender.name, receiver.name, size, time, "udp", rate))
        return flows
