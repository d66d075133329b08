"""Flow size distributions."""

import bisect
import itertools
import math
import random
from dataclasses import dataclass
from typing import Protocol

PACKET_BYTES = 1460.0  # where sizes are given in packets


class SizeDistribution(Protocol):
    @property
    def mean(self) -> float: ...

    def draw(self, rng: random.Random) -> float: ...


@dataclass(frozen=True)
class Exponential:
    mean: float

    def draw(self, rng: random.Random) -> float:
        return rng.expovariate(1 / self.mean)


@dataclass(frozen=True)
class Pareto:
    mean: float
    shape: float

    def draw(self, rng: random.Random) -> float:
        return rng.paretovariate(self.shape) * self.mean * (self.shape - 1) / self.shape


@dataclass(frozen=True)
class Empirical:
    """A cumulative distribution, linear between its points."""

    sizes: tuple[float, ...]
    shares: tuple[float, ...]  # of flows at most that large, rising from 0 to 1

    @property
    def mean(self) -> float:
        segments = itertools.pairwise(zip(self.sizes, self.shares, strict=True))
        return math.fsum((a + b) / 2 * (upto - below) for (a, below), (b, upto) in segments)

    def draw(self, rng: random.Random) -> float:
        share = rng.random()
        above = bisect.bisect_right(self.shares, share)
        along = (share - self.shares[above - 1]) / (self.shares[above] - self.shares[above - 1])
        return self.sizes[above - 1] + along * (self.sizes[above] - self.sizes[above - 1])

    def stepped(self) -> "Empirical":
        """With no sizes between the points."""
        steps = zip(self.sizes[1:], itertools.pairwise(self.shares), strict=True)
        sizes, shares = zip(*((size, share) for size, ends in steps for share in ends), strict=True)
        return Empirical(sizes, shares)


def _in_packets(packets: tuple[int, ...], shares: tuple[float, ...]) -> Empirical:
    return Empirical(tuple(PACKET_BYTES * count for count in packets), shares)


# Both are the points that pFabric (Alizadeh et al., SIGCOMM 2013) made standard. Web search was
# measured for DCTCP (Alizadeh et al., SIGCOMM 2010), data mining for VL2 (Greenberg et al.,
# SIGCOMM 2009).
PUBLISHED = {
    "websearch": _in_packets(
        (6, 6, 13, 19, 33, 53, 133, 667, 1333, 3333, 6667, 20000),
        (0, 0.15, 0.2, 0.3, 0.4, 0.53, 0.6, 0.7, 0.8, 0.9, 0.97, 1),
    ),
    "datamining": _in_packets(
        (1, 1, 2, 3, 7, 267, 2107, 66667, 666667),
        (0, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1),
    ),
    # Alibaba's storage service (Li et al., SIGCOMM 2019), at the points that HPCC made standard.
    "alistorage": Empirical(
        (0, 4_000, 8_000, 16_000, 32_000, 64_000, 128_000, 256_000, 2_000_000),
        (0, 0.2293, 0.6921, 0.8061, 0.9047, 0.9353, 0.9677, 0.9753, 1),
    ),
    # Facebook's Hadoop cluster (Roy et al., SIGCOMM 2015), read at the bends of its curve.
    "hadoop": Empirical(
        (
            *(50, 215, 300, 325, 375, 480, 600, 740, 900, 1_700, 8_000, 32_000),
            *(
                40_000,
                51_000,
                75_000,
                82_000,
                130_000,
                290_000,
                940_000,
                2_200_000,
                4_700_000,
                10_000_000,
            ),
        ),
        (
            *(0, 0.015, 0.05, 0.14, 0.2, 0.26, 0.46, 0.555, 0.59, 0.67, 0.71, 0.72),
            *(0.74, 0.815, 0.84, 0.87, 0.905, 0.954, 0.972, 0.987, 0.9935, 1),
        ),
    ),
}
