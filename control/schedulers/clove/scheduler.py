"""Clove's name and options. All that it does is in clove.c."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from flowloom.base.scale import ROUND_TRIPS_PER_ROCE_GAP
from flowloom.base.spec import Parameters
from flowloom.control import HostBalancer, Period, Share


class CloveOptions(Parameters):
    entropies: Annotated[int, Field(ge=1, le=1024)] = 16  # source ports to each destination
    gap: Annotated[Period, Field(le=3600)] | None = None  # by default, the round trip
    cut: Share = 0.33  # of a marked path's weight


class Clove(HostBalancer):
    Options = CloveOptions
    options: CloveOptions
    balancer = "clove.c"
    hears_marks = True

    def derived(self) -> Mapping[str, float]:
        round_trips = ROUND_TRIPS_PER_ROCE_GAP if self.fabric.is_roce else 1
        return {"gap": self.options.gap or round_trips * self.scale.round_trip}
