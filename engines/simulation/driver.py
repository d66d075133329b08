"""The simulated clock: it runs the network from one thing that Python must do to the next."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.base.slate import Elapsed
from flowloom.control.stepping.loop import Loop
from flowloom.control.stepping.together import Cohort, split_by_kind
from flowloom.engines.interface import Drain, Job, Outcome, Progress, links_since
from flowloom.engines.simulation.network import SimulatedNetwork
from flowloom.engines.timeline import Timeline
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import LinkChange, best_rates
from flowloom.topo.paths import Paths

# A report that found no room comes again after so many latencies, or at most a second.
_LATENCIES_PER_REPEAT = 1000
# A run of flows that all end may be over long before its duration.
_SAMPLES_IF_ENDLESS, _SAMPLES_IF_FINITE = 32, 2**15
_LOOKS_PER_DRAIN = 100


def _never_have_a_path(job: Job, fabric: Fabric) -> NDArray[np.bool_]:
    """Of the flows with a size and a start, if any others are left to wait for."""
    rows, rates = job.flows.rows, best_rates(fabric.wiring.rates[::2], job.changes, -math.inf)
    if all(rates.values()):
        return np.zeros(len(rows), bool)
    is_cut_off = ~Paths(fabric.with_rates(rates)).connects(rows["src"], rows["dst"])
    is_hopeless = is_cut_off & (rows["size"] > 0) & (rows["start"] < job.duration)
    return np.asarray(is_hopeless & (rows["trigger"] == 0) & (not is_cut_off.all()))


class _Turn(NamedTuple):
    """The loops that step at one moment of each interval."""

    apart: list[Loop]
    together: list[Cohort]
    steps: int
    switches: dict[str, int]  # with the order in which they are written
    interval: float


class Driver:
    def __init__(self, job: Job, network: SimulatedNetwork, latency: float) -> None:
        self._job, self._network, self._plane = job, network, network.plane
        self._latency, self._now = latency, 0.0
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._rates, self._limits = self._plane.fabric.wiring.rates[::2].copy(), dict[int, float]()
        self._drains: deque[Iterator[list[str]]] = deque()  # the first is under way
        self._outdated: set[str] = set()  # the switches that have yet to follow their last step
        samples = _SAMPLES_IF_FINITE if job.flows.rows["size"].all() else _SAMPLES_IF_ENDLESS
        self._timeline = Timeline(job.duration / samples)
        self._links_when_warm = network.inputs.links.copy()
        self._is_hopeless = _never_have_a_path(job, self._plane.fabric)

    def _at(self, moment: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (moment, next(self._order), action))

    def run(self, progress: Progress) -> Outcome:
        network, inputs, plane = self._network, self._network.inputs, self._plane
        for change in (change for change in self._job.changes if change.is_before):
            self._set_links(change)
            plane.change_links(0.0, change.rates)
        self._install(network.installed)
        network.cost.updates = 0
        plane.ledger.updates.clear()
        inputs.admit_only(self._job.flows.count_before(self._job.duration))
        inputs.give_up_on(int(np.count_nonzero(self._is_hopeless)))
        self._plan_ahead()
        self._run_until(self._job.duration, progress)
        network.update_outcomes()
        elapsed, links = self._now, links_since(inputs.links, self._links_when_warm)
        busiest = plane.ledger.busiest(elapsed)
        load = self._timeline.finish(elapsed, inputs.links["bytes"])
        drain = self._drain(progress) if self._job.drain else Drain()
        plane.require_working_schedulers()
        self._agenda.clear()  # its ties back to us would keep all the switches in memory
        return Outcome(
            elapsed,
            inputs.flows,
            links,
            *load,
            network.drops(),
            replace(
                network.cost,
                faults=plane.faults(),
                rules_left_out=plane.rules_left_out,
                busiest_switch=busiest,
            ),
            drain=drain,
            steered_share=network.steered_share() if plane.measures_steering else None,
            events=network.events(),
            trace=network.recorder.trace() if network.recorder else None,
            deadlock=network.deadlock(),
            steps=inputs.steps,
        )

    def _run_until(self, end: float, progress: Progress) -> None:
        while self._now < end and not self._network.inputs.all_finished:
            self._now = self._network.advance(min(self._agenda[0][0], end), self._latency)
            self._network.now = self._now
            self._hear_reports()
            while self._agenda[0][0] <= self._now:
                heapq.heappop(self._agenda)[2]()
            if self._network.is_stuck:
                self._skip_to(end)
            progress(Elapsed.of(self._now, self._network.inputs.finished_share))

    def _skip_to(self, end: float) -> None:
        if self._now < self._job.warmup:
            self._end_warmup()
        self._now = end
        self._agenda[:] = [(math.inf, 0, self._sample)]

    def _drain(self, progress: Progress) -> Drain:
        job, inputs, begun = self._job, self._network.inputs, self._now
        flows, delivered = inputs.flows, inputs.flows["delivered"].copy()
        is_under_way = ~np.isnan(flows["start"]) & np.isnan(flows["finish"]) & ~self._is_hopeless
        awaited = np.flatnonzero(is_under_way & (job.flows.rows["size"] > 0))
        inputs.stop_arrivals(len(awaited))
        deadlines = flows["start"][awaited] + job.patience[awaited]
        for end in np.linspace(begun, begun + job.drain, _LOOKS_PER_DRAIN + 1)[1:].tolist():
            if not np.any(np.isnan(flows["finish"][awaited]) & (deadlines > self._now)):
                break
            self._run_until(end, progress)
        self._network.update_outcomes()
        return Drain(self._now - begun, flows["delivered"] - delivered)

    def _plan_ahead(self) -> None:
        self._at(self._timeline.due, self._sample)
        if self._job.warmup:
            self._at(self._job.warmup, self._end_warmup)
        if self._job.counted_from > self._job.warmup:
            self._at(self._job.counted_from, self._network.end_warmup)
        for change in (change for change in self._job.changes if not change.is_before):
            self._at(change.time, partial(self._change_links, change))
        by_interval: dict[float, list[Loop]] = defaultdict(list)
        for loop in self._plane.loops:
            if loop.needs.interval is not None:
                by_interval[loop.needs.interval].append(loop)
        self._network.cost.interval_s = min(by_interval, default=None)
        for interval, loops in by_interval.items():
            cohorts = min(len(loops), self._network.cohorts)
            for cohort in range(cohorts):
                step = self._stepper(loops[cohort::cohorts], interval)
                self._at(interval * (1 + cohort) / cohorts, step)

    def _install(self, switches: Iterable[str]) -> None:
        for switch in switches:
            self._network.follow_plane(switch)
            self._outdated.discard(switch)

    def _install_outdated(self, switches: Mapping[str, int]) -> None:
        self._install(sorted(switches.keys() & self._outdated, key=switches.__getitem__))

    def _stepper(self, loops: list[Loop], interval: float) -> Callable[[], None]:
        readers = self._network.readers
        sets, apart = split_by_kind(loops) if readers else ([], loops)
        together = [Cohort(one, readers, self._plane.ledger) for one in sets if readers]
        names = dict.fromkeys(switch for loop in loops for switch in loop.switches)
        switches = {name: place for place, name in enumerate(names)}
        return partial(self._step, _Turn(apart, together, len(loops), switches, interval))

    def _step(self, turn: _Turn) -> None:
        read, now = self._network.counters, self._now
        for loop in turn.apart:
            loop.step({s: read(s, now, loop.counters_wanted(s)) for s in loop.switches})
            self._outdated.update(loop.switches)
        for cohort in turn.together:
            self._outdated.update(cohort.step(now))
        self._network.cost.steps += turn.steps
        self._at(now + self._latency, partial(self._install_outdated, turn.switches))
        self._at(now + turn.interval, partial(self._step, turn))

    def _hear_reports(self) -> None:
        """The network gives them out only once the latency has passed."""
        stepping: dict[Loop, None] = {}
        changed: dict[str, None] = {}
        for report in self._network.reports():
            if report.samples:
                changed |= dict.fromkeys(self._plane.hear(self._now, report.switch, report.samples))
            if (loop := self._plane.learner(report.switch)) is None:
                continue
            if has_room := loop.meters[report.switch].learn(
                self._now, report.flows, report.destinations
            ):
                report.acknowledge()
            else:
                wait = min(_LATENCIES_PER_REPEAT * self._latency, 1.0) or 1.0
                self._at(self._now + wait, report.acknowledge)
            if loop.needs.step_on_new_flows:
                stepping[loop] = None
            elif has_room and not report.destinations and report.switch not in self._outdated:
                self._network.watch(report.switch, report.flows)
                continue
            changed[report.switch] = None
        for loop in stepping:
            loop.step_early(self._now)
            changed.update(dict.fromkeys(loop.switches))
        self._install(changed)

    def _set_links(self, change: LinkChange) -> None:
        self._rates[list(change.rates)] = list(change.rates.values())
        self._limits |= change.limits
        for direction in [
            *(2 * link + side for link in change.rates for side in (0, 1)),
            *change.limits,
        ]:
            rate = min(self._rates[direction // 2], self._limits.get(direction, np.inf))
            self._network.set_rate(direction, rate)
        for direction, share in change.losses.items():
            self._network.set_loss(direction, share)

    def _change_links(self, change: LinkChange) -> None:
        self._set_links(change)
        if change.rates:
            delay = self._latency if self._job.reroute is None else self._job.reroute
            self._at(self._now + delay, partial(self._reroute, change))
        if change.drains:
            self._at(self._now + self._latency, partial(self._begin_drain, change))

    def _begin_drain(self, change: LinkChange) -> None:
        is_drained = any(change.drains.values())
        self._drains.append(self._plane.drain(lambda: self._now, change.drains, is_drained))
        if len(self._drains) == 1:
            self._next_stage()

    def _next_stage(self) -> None:
        while self._drains:
            if (switches := next(self._drains[0], None)) is not None:
                self._install(switches)
                wait = self._latency + self._network.inputs.longest_hop(self._rates)
                self._at(self._now + wait, self._next_stage)
                return
            self._drains.popleft()

    def _reroute(self, change: LinkChange) -> None:
        self._plane.change_links(self._now, change.rates)
        self._install(self._network.installed)

    def _sample(self) -> None:
        self._timeline.record(self._now, self._network.link_bytes())
        self._at(self._timeline.due, self._sample)

    def _end_warmup(self) -> None:
        inputs = self._network.inputs
        self._network.update_outcomes()
        inputs.flows["delivered_in_warmup"] = inputs.flows["delivered"]
        self._links_when_warm = inputs.links.copy()
        self._network.end_warmup()
