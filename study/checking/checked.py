"""A scenario is checked once, before anything starts, into a value that later stages trust."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.scale import SHORTEST_P4_TIME
from flowloom.base.units import format_time
from flowloom.control.dataplane import Selection
from flowloom.control.plan import Needs
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import Choice
from flowloom.engines.choice import make_engine
from flowloom.engines.interface import Engine, Job
from flowloom.engines.simulation.engine import Simulator, rate_for
from flowloom.study.checking.lengths import least_seconds, with_lengths
from flowloom.study.checking.migrations import up_to_date
from flowloom.study.checking.scenario import Scenario
from flowloom.study.checking.unused import unused_settings
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import Failure, link_changes, parse_failures
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths
from flowloom.traffic.table import FlowTable
from flowloom.traffic.workload import Workload

_LONG_JOB = 0.1  # seconds: ten of a real controller's steps


@dataclass(frozen=True)
class Checked:
    scenario: Scenario  # with its engine, duration and drain decided
    fabric: Fabric  # as its spec gives it
    workload: Workload
    choices: Sequence[Choice]
    failures: Sequence[Failure]
    engine: Engine  # not yet started
    unused: Sequence[str] = ()  # what it asks for in vain

    def jobs(self, fabric: Fabric, seed: int, warmup: float | None) -> list[Job]:
        """One for each scheduler. `fabric` is at the rates that the engine has picked."""
        duration, drain = self.scenario.duration or 0.0, self.scenario.drain or 0.0
        flows = self.workload.table(fabric, duration, seed)
        if not flows.count_before(duration):
            which = f" with seed {seed}" if self.scenario.seeds else ""
            raise BadInputError(
                f"no flow starts within the run's {format_time(duration)}{which}; "
                "raise the duration or the load, or use smaller flows"
            )
        if warmup is None:
            first = flows[0].start
            warmup = 0.0 if flows.rows["size"].any() else first + (duration - first) / 4
        changes = link_changes(self.failures, fabric, duration + drain)
        jobs = [
            Job(
                *(one, flows, duration, warmup, seed, changes, drain),
                tables=self.scenario.table_sizes,
                reroute=self.scenario.reroute,
                counts_warmup_flows=self.scenario.warmup_flows == "counted",
                # A user's edit may choose ports in ways that it does not count.
                measures_steering=self.scenario.p4 is None or one.program is not None,
            )
            for one in self.choices
        ]
        for job in jobs:
            if job is jobs[0] or job.choice.program or job.choice.balancer:
                self.engine.check(job)
        return jobs


def _check_failures(scenario: Scenario, failures: Sequence[Failure], duration: float) -> None:
    for text, failure in zip(scenario.fail, failures, strict=True):
        if failure.time >= duration:
            raise BadInputError(f"{text} comes after the run's end; raise the duration")


def _what_cannot_act(spec: str, needs: Sequence[Needs], engine: Engine) -> Iterator[str]:
    if engine.name == "flow" and any(one.selection == Selection.FLOWLET for one in needs):
        yield (
            f"flows never pause in the flow engine, so {spec} finds no flowlets and acts as "
            "ecmp; use --engine packet"
        )
    for gap in (one.flowlet_gap for one in needs if 0 < one.flowlet_gap < SHORTEST_P4_TIME):
        yield (
            f"a switch's clock counts whole microseconds, so {spec} ends a flowlet after a pause "
            f"of {round(1e6 * gap)} to {round(1e6 * gap) + 1} µs"
        )


def _is_long(scenario: Scenario, workload: Workload, fabric: Fabric, flows: FlowTable) -> bool:
    """A job's length depends on the rate that its links will have."""
    if flows.graph.has_steps and (rate := rate_for(fabric, scenario.engine_options_for(fabric))):
        flows = workload.unordered(fabric.scaled_to(rate), 0.0, scenario.seed)
    return workload.is_in_real_time or least_seconds(flows) >= _LONG_JOB


def check(scenario: Scenario) -> Checked:
    scenario = up_to_date(scenario)
    fabric, workload = load_fabric(scenario.topo), scenario.workload().shortened()
    # This checks every name. The real flows depend on the rate that the engine picks.
    flows = workload.unordered(fabric, 0.0, scenario.seed)
    if len({fabric.access_rate(host.name) for host in fabric.hosts}) > 1:
        fabric = replace(fabric, idle_hosts=workload.idle_hosts(fabric))
    if flows.graph.jobs and not len(flows) and not workload.never_ends:
        raise BadInputError(
            f"no message leaves its server, so it takes {format_time(least_seconds(flows))} under "
            "any scheme; spread the job over more servers, or add placement=scattered"
        )
    if "controller" not in scenario.model_fields_set and _is_long(
        scenario, workload, fabric, flows
    ):
        assume("this traffic lasts long enough for a real controller, whose timing is used")
        scenario = scenario.model_copy(update={"controller": "real"})
    choices = [parse_choice(scenario.chosen.get(spec, spec)) for spec in scenario.schedulers]
    engine = make_engine(scenario.engine, fabric, scenario.engine_options_for(fabric))
    scenario = scenario.model_copy(update={"engine": engine.name})
    if flows.graph.has_steps and not isinstance(engine, Simulator):
        raise BadInputError(
            "the lab has no computation, iterations or servers; use --engine flow or packet"
        )
    failures, paths = parse_failures(scenario.fail, fabric), Paths(fabric)
    if isinstance(engine, Simulator):
        scenario = with_lengths(scenario, workload, flows, failures, engine)
    duration, drain = scenario.seconds(workload), scenario.drain_seconds(workload)
    _check_failures(scenario, failures, duration)
    unused = list(unused_settings(scenario, failures, fabric, engine))
    for spec, choice in zip(scenario.schedulers, choices, strict=True):
        needs = [sample.needs() for sample in choice.samples(paths, Context())]
        unused += _what_cannot_act(spec, needs, engine)
        if scenario.p4 and choice.program:
            unused.append(f"{spec} runs its own P4 program, and not {Path(scenario.p4).name}")
    for note in unused:
        assume(note)
    decided = scenario.model_copy(update={"duration": duration, "drain": drain})
    return Checked(decided, fabric, workload, choices, failures, engine, unused)
