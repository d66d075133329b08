"""The control loop (OVS-Hedera, section 3): detect elephants, estimate demands, place them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from flowloom.base.units import Period, Share
from flowloom.control.dataplane import FlowKey, Learn
from flowloom.control.plan import Needs, Plan
from flowloom.control.scheduler import CentralScheduler, Measurement, Steers
from flowloom.control.schedulers.hedera.annealing import Annealer
from flowloom.control.schedulers.hedera.demands import estimate_demands
from flowloom.control.schedulers.hedera.detection import Detector
from flowloom.control.schedulers.hedera.first_fit import Elephant, first_fit
from flowloom.control.schedulers.hedera.spare_room import (
    with_overbooked_moved,
    with_overflow_placed,
)
from flowloom.control.schedulers.pace import PacedOptions, fabric_wide_interval, idle_timeout
from flowloom.control.schedulers.paper import PaperOptions
from flowloom.control.schedulers.pinning import Path, pinning_plans, without_room

# What a switch reports, and the papers' seconds between readings.
_DETECTION = {
    "push": (Learn.FAST_HOST_FLOWS, 0.5),
    "monitor": (Learn.HOST_FLOWS, 0.5),
    "poll": (Learn.HOST_FLOWS, 5.0),
    "marks": (Learn.MARKED_HOST_FLOWS, 0.5),
}


class HederaOptions(PacedOptions, PaperOptions):
    papers: ClassVar[Mapping[str, object]] = {
        **{"detect": "monitor", "round_trips": 0, "idle": 5.0},
        **{"reserve": "once", "overflow": "ecmp", "move": False},
    }
    # By default, the hosts' marks where a companion has them made, and otherwise push.
    detect: Literal["push", "monitor", "poll"] | None = None
    threshold: Annotated[Share, Field(gt=0)] = 0.1  # of the sender's link
    placement: Literal["first-fit", "annealing"] = "first-fit"
    iterations: Annotated[int, Field(ge=1, le=10**6)] = 2000  # of each annealing
    idle: Period | None = None  # of silence, after which a flow's rules go
    reserve: Literal["current", "once"] = "current"  # which demand a placed flow holds
    overflow: Literal["roomiest", "ecmp"] = "roomiest"  # for a flow that fits nowhere
    move: bool = True  # a flow off an overbooked link, if another path has more room


class Hedera(CentralScheduler):
    Options = HederaOptions
    options: HederaOptions
    steers = Steers.ELEPHANTS
    idle_advice = "Few flows lasted long enough to be elephants; lower threshold= or interval="

    def setup(self) -> None:
        options, hosts = self.options, self.hosts_in_use
        usual = "push" if self.context.marking is None else "marks"
        self._learn, self._papers_interval = _DETECTION[options.detect or usual]
        self._detector = Detector(self.fabric, hosts, options.threshold, self._learn)
        anneals = options.placement == "annealing"
        self._annealer = Annealer(self.paths, self.context.seed, hosts) if anneals else None
        self._host_index = {host.address: number for number, host in enumerate(self.fabric.hosts)}
        self._placed: dict[FlowKey, Path] = {}
        self._held: dict[FlowKey, Elephant] = {}  # as each was when it was placed

    def needs(self) -> Needs:
        interval = fabric_wide_interval(self, self.options, self._papers_interval)
        return Needs(
            interval=interval,
            learn=self._learn,
            step_on_new_flows=self._learn != Learn.HOST_FLOWS,
            idle_timeout=idle_timeout(self, self.options.idle, interval),
            fast_rate=self.options.threshold * self.link_rate,
            fast_window=interval,
        )

    def derived(self) -> Mapping[str, float | str]:
        return {**super().derived(), "idle": self.needs().idle_timeout}

    def needs_at(self, switch: str) -> Needs:
        needs = self.needs()
        own = self._detector.switch_thresholds.get(switch, needs.fast_rate)
        return replace(needs, fast_rate=own)

    def step(self, measured: Mapping[str, Measurement]) -> Mapping[str, Plan]:
        elephants = self._with_demands(self._detector.elephants(measured))
        if self._annealer is None:
            elephants |= {key: one for key, one in self._held.items() if key in elephants}
            placed = first_fit(self.paths, elephants, self._placed)
        else:
            if any(seen.fresh for seen in measured.values()):
                self._annealer.search(self.paths, elephants, self.options.iterations)
            placed = self._annealer.placement(self.paths, elephants)
        if self.options.overflow == "roomiest":
            placed = with_overflow_placed(self.paths, elephants, placed)
        if self.options.move:
            placed = with_overbooked_moved(self.paths, elephants, placed)

        left_out = without_room(placed, self.context)
        self._placed = {key: path for key, path in placed.items() if key not in left_out}
        if self.options.reserve == "once":
            self._held = {key: elephants[key] for key in self._placed}
        return pinning_plans(self._placed, left_out.values())

    def _with_demands(self, elephants: Mapping[FlowKey, bool]) -> dict[FlowKey, Elephant]:
        """One that has fallen silent keeps its rules, but demands nothing."""
        fabric, index = self.fabric, self._host_index
        sending = [key for key, is_sending in elephants.items() if is_sending]
        estimates = estimate_demands(
            np.array([index[key.src] for key in sending], np.intp),
            np.array([index[key.dst] for key in sending], np.intp),
            fabric.wiring.rates[fabric.wiring.uplinks],
        )
        demands, hosts = dict(zip(sending, estimates.tolist(), strict=True)), fabric.host_by_address
        for key in sending if fabric.nics else ():  # a flow takes one of its hosts' links
            cables = (fabric.cable_rate(hosts[end].name) for end in (key.src, key.dst))
            demands[key] = min(demands[key], *cables)
        return {
            key: Elephant(hosts[key.src].switch, hosts[key.dst].switch, demands.get(key, 0.0))
            for key in elephants
        }
