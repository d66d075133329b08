"""The loop around one scheduler instance (LocalFlow, section 3.2). Engines do its I/O."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import FlowKey
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.own import check_needs_fit, digest_fields, own_entries, probe_frame
from flowloom.control.entries.routes import weighted_group_numbers
from flowloom.control.entries.tables import Tables
from flowloom.control.plan import Needs, Plan, Subflow
from flowloom.control.scheduler import CentralScheduler, LocalScheduler, Measurement, Scheduler
from flowloom.control.stepping.arrays import group_cell
from flowloom.control.stepping.cost import SwitchLedger
from flowloom.control.stepping.guard import (
    check_needs,
    describe_error,
    is_ours,
    setting_up,
    source_of,
    vetted,
)
from flowloom.control.stepping.meter import CounterRequest, Counters, Meter
from flowloom.control.stepping.partial_paths import without_broken_paths
from flowloom.topo.paths import Hop

_MOST_FAULTS = 5
_ALL_PORTS = bytes(range(256))
_MOST_SAMPLES = 2**16  # of one digest, between two steps
Sample = tuple[str, tuple[int, ...]]  # a digest's name, and its fields


def _cells_in(read: Counters) -> int:
    kinds: list[Sized] = [read.flows, read.subflows, read.metaflows, read.ports, read.groups]
    return sum(map(len, kinds)) + len(read.mice) + sum(map(len, read.named.values()))


class Loop:
    def __init__(
        self,
        scheduler: LocalScheduler | CentralScheduler,
        table_sizes: Mapping[str, int],
        link_loads: dict[Hop, float],
        limits: Limits | None = None,
        switches: Sequence[str] = (),
        ledger: SwitchLedger | None = None,
    ) -> None:
        """`link_loads` is shared by all loops, as a link-state protocol would flood it. A central
        scheduler runs on `switches`, or on all."""
        with setting_up(type(scheduler)):
            scheduler.setup()
        self.scheduler = scheduler
        self.needs = needs = scheduler.needs()
        self._limits = limits = limits or Limits({"first_rows": 0}, 0, (), 0)
        try:
            check_needs_fit(needs, limits)
        except ValueError as error:
            raise self._refusal(str(error)) from None
        self._digest_fields = {name: digest_fields(name, limits) for name in needs.digests}
        self._heard: dict[str, dict[str, list[dict[str, int]]]] = {}
        self.switches = tuple(switches) or scheduler.fabric.switches
        if isinstance(scheduler, LocalScheduler):
            self.switches = (scheduler.switch,)
        self._needs_at: dict[str, Needs] = {}
        if type(scheduler).needs_at is not Scheduler.needs_at:
            with setting_up(type(scheduler)):
                self._needs_at = {switch: scheduler.needs_at(switch) for switch in self.switches}
                for own in self._needs_at.values():
                    check_needs(own)
        interval = needs.interval or 0.0
        idle_timeout = max(needs.idle_timeout, 2.5 * interval)
        sizes = table_sizes.get("flows", 0), table_sizes.get("metaflows", 0)
        self._flow_rules, self._ledger = sizes[0], ledger or SwitchLedger()
        self.meters = {switch: Meter(idle_timeout, *sizes, interval) for switch in self.switches}
        self.plans: Mapping[str, Plan] = {}
        # By switch, what the plans ask of the program's own parts: entries, and timed frames.
        self.own_entries: dict[str, Tables] = {}
        self.probes: dict[str, list[tuple[bytes, float]]] = {}
        self.faults: Counter[str] = Counter()
        self._steps, self._raised = 0, Counter[str]()
        self.on_early_step: Callable[[], None] = lambda: None
        self._link_loads = link_loads
        self._members: dict[str, dict[int, bytes]] = {}
        self._cells: dict[str, tuple[Mapping[int, bytes], tuple[tuple[int, int], ...]]] = {}

    def needs_at(self, switch: str) -> Needs:
        return self._needs_at.get(switch, self.needs)

    def counters_wanted(self, switch: str) -> CounterRequest:
        needs, meter, fabric = self.needs, self.meters[switch], self.scheduler.fabric
        return CounterRequest(
            flows=bool(meter.flows),
            metaflows=bool(meter.destinations),
            ports=needs.port_rates or needs.link_loads,
            groups=self.group_cells(switch),
            mice=weighted_group_numbers(fabric, needs.mice_by_host) if needs.mice_rates else {},
            named=needs.counters,
            subflows=self._counted_subflows(switch),
        )

    def _counted_subflows(self, switch: str) -> dict[FlowKey, tuple[Subflow, ...]]:
        if (plan := self.plans.get(switch)) is None:
            return {}
        return {key: plan.flows[key].subflows for key in plan.count_subflows if key in plan.flows}

    def group_cells(self, switch: str) -> tuple[tuple[int, int], ...]:
        """Every port that a group has had: a counter that dropped out would come back as a leap."""
        if not self.needs.group_rates:
            return ()
        groups = self.plans[switch].groups if switch in self.plans else {}
        seen, cells = self._cells.get(switch, ({}, ()))
        if groups is not seen:
            known = self._members.setdefault(switch, {})
            for group, mapping in groups.items():
                if mapping is not seen.get(group) and (
                    new := mapping.translate(None, known.get(group, b""))
                ):
                    ports = _ALL_PORTS.translate(None, _ALL_PORTS.translate(None, new))  # once each
                    known[group] = known.get(group, b"") + ports
                    cells += tuple([group_cell(group, port) for port in ports])
            self._cells[switch] = groups, cells
        return cells

    def step(self, counters: Mapping[str, Counters]) -> None:
        """A switch that is left out has not answered, and keeps its last rates."""
        measured = {
            switch: meter.measure(counters[switch]) if switch in counters else meter.latest
            for switch, meter in self.meters.items()
        }
        for switch, read in counters.items():
            self._ledger.counter_reads[switch] += _cells_in(read)
        if self.needs.link_loads:
            for switch, measurement in measured.items():
                self._link_loads.update({(switch, p): r for p, r in measurement.ports.items()})
        self._plan(measured)

    def hear(self, switch: str, samples: Iterable[Sample]) -> bool:
        """Keeps those that it wants for the next step. Returns whether that must come at once."""
        wanted = [sample for sample in samples if sample[0] in self._digest_fields]
        for name, values in wanted:
            kept = self._heard.setdefault(switch, {}).setdefault(name, [])
            if len(kept) < _MOST_SAMPLES:
                kept.append(dict(zip(self._digest_fields[name], values, strict=True)))
            else:
                self._complain(f"missed samples of {name}, past {_MOST_SAMPLES:,} in an interval")
        return bool(wanted) and (self.needs.interval is None or self.needs.step_on_new_flows)

    def step_early(self, time: float) -> None:
        """For a new flow or a link change, which cannot wait for the next counters."""
        self._plan({switch: meter.repeat(time) for switch, meter in self.meters.items()})
        self.on_early_step()

    def _plan(self, measured: Mapping[str, Measurement]) -> None:
        if self.needs.link_loads:
            measured = {s: replace(m, link_loads=self._link_loads) for s, m in measured.items()}
        if self._digest_fields:
            heard, self._heard = self._heard, {}
            none = dict.fromkeys(self._digest_fields, ())
            measured = {
                s: replace(m, digests={**none, **heard.get(s, {})}) for s, m in measured.items()
            }
        kind = type(self.scheduler)
        if is_ours(kind):
            self.adopt(self._ask(measured))
            return
        self._steps += 1
        try:
            plans, fabric = self._ask(measured).items(), self.scheduler.fabric
            by_host = self.needs.mice_by_host
            self.plans = self._that_fit(
                {s: vetted(plan, fabric, s, self._complain, by_host) for s, plan in plans}
            )
            self._translate()
        except Exception as error:
            cause = describe_error(error, source_of(kind))
            # A program of its own may do anything without its entries. Ours goes back to ECMP,
            # since the last plan may name flows and ports that are gone.
            if kind.program is not None or not self._limits.has_rules:
                raise self._refusal(cause) from None
            self.plans, self.own_entries, self.probes = {}, {}, {}
            self._complain(f"raised {cause}")
            self._raised[
                cause if len(self._raised) < _MOST_FAULTS else next(iter(self._raised))
            ] += 1

    def adopt(self, plans: Mapping[str, Plan]) -> None:
        """Those of a built-in scheduler, which need no vetting."""
        self.plans = self._that_fit(plans)
        try:
            self._translate()
        except ValueError as error:
            raise self._refusal(str(error)) from None

    def require_working(self) -> None:
        """The figures of a scheduler that mostly raised would be ECMP's under its name."""
        if 2 * (count := self._raised.total()) > self._steps:
            raise BadInputError(
                f"{type(self.scheduler).__name__} raised in {count:,} of {self._steps:,} steps "
                f"({self._raised.most_common(1)[0][0]}), so it has no result; fix it"
            )

    def _translate(self) -> None:
        limits, self.own_entries, self.probes = self._limits, {}, {}
        for switch, plan in self.plans.items():
            if plan.tables or plan.multicast or plan.clones or not limits.has_rules:
                self.own_entries[switch] = own_entries(plan, limits)
            if plan.probes:
                self.probes[switch] = [(probe_frame(p, limits), p.period) for p in plan.probes]

    def _refusal(self, cause: str) -> BadInputError:
        name = type(self.scheduler).__name__
        return BadInputError(f"{name} cannot run with this P4 program ({cause}); fix one of them")

    def _ask(self, measured: Mapping[str, Measurement]) -> Mapping[str, Plan]:
        if isinstance(self.scheduler, LocalScheduler):
            return {self.scheduler.switch: self.scheduler.step(measured[self.scheduler.switch])}
        # The switches that it does not run on measure nothing.
        blank = Measurement(max(one.time for one in measured.values()))
        return self.scheduler.step(
            {s: measured.get(s, blank) for s in self.scheduler.fabric.switches}
        )

    def _that_fit(self, plans: Mapping[str, Plan]) -> Mapping[str, Plan]:
        if isinstance(self.scheduler, LocalScheduler) or not self._limits.has_rules:
            return plans
        return without_broken_paths(plans, self.meters, self._flow_rules, self.scheduler.paths)

    def _complain(self, fault: str) -> None:
        fault = f"{type(self.scheduler).__name__} {fault}"
        if fault in self.faults or len(self.faults) < _MOST_FAULTS:
            self.faults[fault] += 1
