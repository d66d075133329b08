"""Runs a scenario: checks all of it, starts the engine, and gives each scheduler its turn."""

import importlib.metadata
import platform
import time
from functools import partial
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_time
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.engines.interface import Conditions, Engine, Job
from flowloom.engines.lab.engine import LabEngine
from flowloom.p4src.build import MAIN_SOURCE, source_hash
from flowloom.study.metrics import Result, Row, measure, window_start
from flowloom.study.nonblocking import nonblocking_goodput
from flowloom.study.run_directory import new_run_directory
from flowloom.study.scenario import Scenario
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import Failure, link_changes, parse_failure
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths
from flowloom.traffic.flow import Flow
from flowloom.traffic.workload import Workload


class Observer:
    """Hears how a run is going. This one says nothing."""

    def starting(self, scenario: Scenario, fabric: Fabric) -> None: ...

    def started(self, scenario: Scenario, conditions: Conditions) -> None: ...

    def progress(self, scheduler: str, seconds: float) -> None: ...

    def finished(self, result: Row) -> None: ...


def _versions(conditions: Conditions) -> dict[str, str]:
    packages = {
        name: importlib.metadata.version(name) for name in ("flowloom", "mininet", "grpcio")
    }
    program = source_hash(MAIN_SOURCE)
    return {**packages, "python": platform.python_version(), "p4": program, **conditions.versions}


def _flows(scenario: Scenario, workload: Workload, fabric: Fabric) -> list[Flow]:
    flows = workload.flows(fabric, scenario.duration, scenario.seed)
    if not flows or flows[0].start >= scenario.duration:
        raise BadInputError(
            f"no flow starts within the run's {format_time(scenario.duration)}; "
            "raise the duration or the load, or use smaller flows"
        )
    return flows


def _resolved(scenario: Scenario, conditions: Conditions, flows: list[Flow]) -> Scenario:
    """The scenario with nothing left to choose."""
    warmup = scenario.warmup
    if warmup is None:
        warmup = scenario.duration / 4 if all(flow.size is None for flow in flows) else 0.0
    chosen = {
        "switch": conditions.switch,
        "rate": conditions.fabric.host_rate if conditions.shaped else scenario.rate,
        "rtt": conditions.round_trip,
        "warmup": warmup,
    }
    return scenario.model_copy(update=chosen)


def _failures(scenario: Scenario, fabric: Fabric) -> list[Failure]:
    failures = [parse_failure(text, fabric) for text in scenario.fail]
    for text, failure in zip(scenario.fail, failures, strict=True):
        if failure.time >= scenario.duration:
            raise BadInputError(f"{text} comes after the run's end; raise the duration")
    return failures


def _shared_facts(scenario: Scenario, conditions: Conditions, job: Job) -> Row:
    fabric, shaped = conditions.fabric, conditions.shaped
    ideal = (
        nonblocking_goodput(fabric, job.flows, window_start(job), job.duration) if shaped else None
    )
    return {
        "engine": scenario.engine,
        "switch": conditions.switch,
        "tcp": scenario.tcp,
        "rate_bps": fabric.host_rate if shaped else None,
        "rtt_s": conditions.round_trip,
        "seed": scenario.seed,
        "nonblocking_bps": ideal,
        "versions": _versions(conditions),
    }


def run_scenario(
    scenario: Scenario, out: Path | None = None, observer: Observer | None = None
) -> Row:
    """The run's summary, which is also in its directory: `out`, or a new one in runs/."""
    observer = observer or Observer()
    fabric = load_fabric(scenario.topo)
    workload = Workload.parse(*scenario.traffic)
    # This checks every name. The real flows depend on the rate that the engine picks.
    workload.flows(fabric, 0.0, scenario.seed)
    failures = _failures(scenario, fabric)
    choices = [parse_choice(spec) for spec in scenario.schedulers]
    engine: Engine = LabEngine(fabric, scenario.engine_options)
    for choice in choices:
        choice.samples(Paths(fabric), Context())

    observer.starting(scenario, fabric)
    begun = time.monotonic()
    with new_run_directory(out) as directory, engine as conditions:
        startup = time.monotonic() - begun
        flows = _flows(scenario, workload, conditions.fabric)
        changes = link_changes(failures, conditions.fabric)
        scenario = _resolved(scenario, conditions, flows)
        directory.save_scenario(scenario)
        observer.started(scenario, conditions)
        timing = (scenario.duration, scenario.warmup or 0.0)
        jobs = [Job(choice, flows, *timing, scenario.seed, changes) for choice in choices]
        summary = {**_shared_facts(scenario, conditions, jobs[0]), "startup_s": startup}
        results: list[Result] = []
        for job in jobs:
            begun = time.monotonic()
            outcome = engine.run(job, partial(observer.progress, job.choice.spec))
            wall = time.monotonic() - begun
            results.append(measure(job, outcome, conditions, summary["nonblocking_bps"], wall))
            summary["results"] = [result.summary for result in results]
            directory.save_results(summary, results)
            observer.finished(results[-1].summary)
    return {**summary, "directory": str(directory.path)}
