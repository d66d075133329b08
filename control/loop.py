"""The loop around one scheduler instance (LocalFlow, section 3.2). Engines do its I/O."""

from collections.abc import Mapping
from dataclasses import replace

from flowloom.control.meter import CounterRequest, Counters, Meter
from flowloom.control.plan import Plan
from flowloom.control.routes import weighted_group_numbers
from flowloom.control.scheduler import CentralScheduler, LocalScheduler, Measurement
from flowloom.topo.paths import Hop


class Loop:
    def __init__(
        self,
        scheduler: LocalScheduler | CentralScheduler,
        table_sizes: Mapping[str, int],
        link_loads: dict[Hop, float],
    ) -> None:
        """`link_loads` is shared by all loops, as a link-state protocol would flood it."""
        scheduler.setup()
        self.scheduler = scheduler
        self.needs = needs = scheduler.needs()
        self.switches = scheduler.fabric.switches
        if isinstance(scheduler, LocalScheduler):
            self.switches = (scheduler.switch,)
        interval = needs.interval or 0.0
        idle_timeout = max(needs.idle_timeout, 2.5 * interval)
        self.meters = {
            switch: Meter(idle_timeout, table_sizes["flows"], table_sizes["metaflows"], interval)
            for switch in self.switches
        }
        self.plans: Mapping[str, Plan] = {}
        self._link_loads = link_loads

    def counters_wanted(self, switch: str) -> CounterRequest:
        needs, meter, fabric = self.needs, self.meters[switch], self.scheduler.fabric
        groups = self.plans.get(switch, Plan()).groups if needs.group_rates else {}
        return CounterRequest(
            flows=bool(meter.flows),
            metaflows=bool(meter.destinations),
            ports=needs.port_rates or needs.link_loads,
            groups=tuple((group, port) for group in groups for port in sorted(set(groups[group]))),
            mice=weighted_group_numbers(fabric) if needs.mice_rates else {},
        )

    def step(self, counters: Mapping[str, Counters]) -> None:
        measured = {switch: self.meters[switch].measure(counters[switch]) for switch in counters}
        if self.needs.link_loads:
            for switch, measurement in measured.items():
                self._link_loads.update({(switch, p): r for p, r in measurement.ports.items()})
        self._plan(measured)

    def step_early(self, time: float) -> None:
        """For a new flow or a link change, which cannot wait for the next counters."""
        self._plan({switch: meter.repeat(time) for switch, meter in self.meters.items()})

    def _plan(self, measured: Mapping[str, Measurement]) -> None:
        if self.needs.link_loads:
            measured = {s: replace(m, link_loads=self._link_loads) for s, m in measured.items()}
        if isinstance(self.scheduler, LocalScheduler):
            switch = self.scheduler.switch
            self.plans = {switch: self.scheduler.step(measured[switch])}
        else:
            self.plans = self.scheduler.step(measured)
