"""LetFlow (Vanini et al., NSDI 2017): after a pause, a flow takes a new path at random."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period
from flowloom.control.dataplane import Selection
from flowloom.control.plan import Needs
from flowloom.control.scheduler import LocalScheduler, Steers

_PAPERS_GAP = 500e-6


class LetFlowOptions(Parameters):
    gap: Annotated[Period, Field(le=3600)] | None = None  # by default, the round trip


class LetFlow(LocalScheduler):
    Options = LetFlowOptions
    options: LetFlowOptions
    steers = Steers.THE_REST
    idle_advice = "Few flows paused for as long as the flowlet timeout; lower gap="

    def needs(self) -> Needs:
        gap = self.options.gap or self.scale.flowlet_gap(_PAPERS_GAP, self.fabric.is_roce)
        return Needs(selection=Selection.FLOWLET, flowlet_gap=gap)

    def derived(self) -> Mapping[str, float]:
        return {"gap": self.needs().flowlet_gap}
