"""Runs a scenario: checks it, starts the engine, measures each turn, and stores the results."""

import importlib.metadata
import platform
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.machine import memory_bytes, seldom_collecting
from flowloom.base.notes import assume
from flowloom.base.units import format_rate
from flowloom.base.version import VERSION
from flowloom.control.schedulers import with_options
from flowloom.engines.choice import make_engine
from flowloom.engines.interface import Conditions, Job
from flowloom.engines.links import usual_queue
from flowloom.engines.simulation.engine import Simulator
from flowloom.engines.tcp import TCP, parse_tcp
from flowloom.engines.transport import transport_of
from flowloom.p4src.build import find_program
from flowloom.study.checking.checked import Checked, check
from flowloom.study.checking.scenario import Scenario
from flowloom.study.checking.unused import unused_with
from flowloom.study.extrapolation import Extrapolation
from flowloom.study.measuring.metrics import Result, Row, measure
from flowloom.study.measuring.yardsticks import Yardsticks, yardsticks_for
from flowloom.study.storing.run_directory import RunWriter, new_run_directory
from flowloom.study.storing.store import Store
from flowloom.study.tracing.order import trace_order
from flowloom.study.turns import Turn, play_turns
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_BYTES_PER_PROCESS = 200e6


class Observer:
    """Hears how a run is going. This one says nothing."""

    def phase(self, doing: str) -> None: ...

    def starting(self, scenario: Scenario, fabric: Fabric) -> None: ...

    def started(self, scenario: Scenario, conditions: Conditions) -> None: ...

    def seeded(self, seed: int) -> None: ...

    def progress(self, scheduler: str, seconds: float) -> None: ...

    def finished(self, result: Row) -> None: ...


def _versions(scenario: Scenario, conditions: Conditions, jobs: Sequence[Job]) -> dict[str, str]:
    packages = {"flowloom": VERSION}
    packages |= {name: importlib.metadata.version(name) for name in ("mininet", "grpcio")}
    programs = {"p4": find_program(scenario.engine_options.p4).digest}
    for spec, job in zip(scenario.schedulers, jobs, strict=True):
        if job.choice.program is not None:
            programs[f"p4 of {spec}"] = job.choice.program.digest
    return {**packages, "python": platform.python_version(), **programs, **conditions.versions}


def _resolved(checked: Checked, conditions: Conditions, jobs: Sequence[Job]) -> Scenario:
    """The scenario with nothing left to choose."""
    scenario, engine = checked.scenario, checked.engine
    paths, context = Paths(conditions.fabric), jobs[0].context(conditions)
    in_full = {
        spec: with_options(job.choice.spec, job.choice.derived(paths, context))
        for spec, job in zip(scenario.schedulers, jobs, strict=True)
    }
    fabric = conditions.fabric
    chosen = {
        "switch": conditions.switch if scenario.engine == "lab" else scenario.switch,
        "rate": conditions.fabric.host_rate if conditions.shaped else scenario.rate,
        # Either would override the sizes and delays that the fabric's file gives.
        "rtt": None
        if conditions.link_delay is not None or fabric.delays
        else conditions.round_trip,
        "delay": conditions.link_delay,
        "queue": None if fabric.queues or conditions.buffer else conditions.queue,
        "buffer": conditions.buffer,
        "warmup": jobs[0].warmup,
        "latency": engine.latency if isinstance(engine, Simulator) else scenario.latency,
        "chosen": {spec: full for spec, full in in_full.items() if full != spec},
    }
    return scenario.model_copy(update=chosen)


def _host_facts(checked: Checked, conditions: Conditions) -> Row:
    """Those of TCP's recovery, which the flow engine does not model."""
    engine, tcp = checked.engine, parse_tcp(checked.scenario.tcp)
    if isinstance(engine, Simulator):
        tcp = engine.tcp
    has_tcp = engine.name != "flow" and transport_of(checked.scenario.tcp).recovery == TCP
    depth = tcp.mark_depth(usual_queue(conditions.fabric, conditions.queue))
    return {
        "min_rto_s": tcp.min_rto if has_tcp else None,
        "mark_depth": depth if has_tcp and tcp.ecn else None,
    }


def _shared_facts(scenario: Scenario, conditions: Conditions, jobs: Sequence[Job]) -> Row:
    wiring = conditions.fabric.wiring
    rates = wiring.rates[~wiring.is_inside_host]
    return {
        "engine": scenario.engine,
        "switch": conditions.switch,
        "tcp": scenario.tcp,
        "rate_bps": conditions.fabric.host_rate if conditions.shaped else None,
        "link_rates_bps": [float(rates.min()), float(rates.max())] if conditions.shaped else None,
        "rtt_s": conditions.round_trip,
        "latency_s": None if scenario.engine == "lab" else scenario.latency,
        "fail": list(scenario.fail),
        "warmup_s": scenario.warmup,
        "queue": conditions.queue,
        "buffer_bytes": conditions.buffer,
        "mtu": scenario.mtu,
        "scale": scenario.scale or 1.0,
        "tables": scenario.table_sizes,
        "drain_s": scenario.drain,
        "chosen": scenario.chosen,
        "versions": _versions(scenario, conditions, jobs),
    }


def _note_scaling(fabric: Fabric, conditions: Conditions) -> None:
    if (
        fabric.is_from_file
        and conditions.shaped
        and conditions.fabric.host_rate != fabric.host_rate
    ):
        assume(
            f"every link of the file's fabric is scaled alike: hosts have "
            f"{format_rate(conditions.fabric.host_rate)}, not {format_rate(fabric.host_rate)}"
        )


class _Started:
    """A run whose engine has settled the conditions that all seeds and schedulers share."""

    def __init__(
        self, checked: Checked, conditions: Conditions, startup: float, trace: str | None
    ) -> None:
        self._checked, self._conditions, asked = checked, conditions, checked.scenario
        self._jobs = checked.jobs(conditions.fabric, asked.seed, asked.warmup)
        self.scenario = _resolved(checked, conditions, self._jobs)
        self.facts = {**_shared_facts(self.scenario, conditions, self._jobs), "startup_s": startup}
        self.facts |= _host_facts(checked, conditions)
        unused = list(unused_with(asked, checked.failures, self._jobs[0].flows))
        for note in unused:
            assume(note)
        self.facts["unused"] = [*checked.unused, *unused]
        self._trace = (
            None if trace is None else trace_order(trace, self._jobs[0], conditions.fabric)
        )
        asks = checked.workload.tolerance
        self._extrapolation = Extrapolation(checked.workload, trace) if asks else None
        self._nominal = checked.workload.nominal_goodput(conditions.fabric)
        matrices = checked.workload.matrices
        self._matrices = matrices if len(matrices) == len(checked.workload.sources) else []
        _note_scaling(checked.fabric, conditions)

    def _turns(self, names: Sequence[str], threads: int, done: int) -> Iterator[Turn]:
        scenario, jobs = self.scenario, self._jobs
        seeds_done, done = divmod(done, len(jobs))
        for seed in range(scenario.seed + seeds_done, scenario.seed + (scenario.seeds or 1)):
            if seed != scenario.seed:
                jobs = self._checked.jobs(self._conditions.fabric, seed, scenario.warmup)
            for name, job in zip(names[done:], jobs[done:], strict=True):
                trace = self._trace if seed == scenario.seed else None
                yield Turn(name, replace(job, threads=threads, trace=trace), self._extrapolation)
            done = 0

    def _side_by_side(self, threads: int) -> int:
        """How many turns may run at once. The lab's would disturb each other."""
        if not isinstance(engine := self._checked.engine, Simulator):
            return 1
        fitting = memory_bytes() / (2 * engine.bytes_for(self._jobs[0]) + _BYTES_PER_PROCESS)
        return max(1, min(threads, len(self._jobs) * (self.scenario.seeds or 1), int(fitting)))

    def turns(
        self,
        names: Sequence[str],
        observer: Observer,
        threads: int,
        done: int,
        directory: RunWriter,
    ) -> Generator[tuple[Row, Result], None, None]:
        """Each seed's schedulers in turn, after the first `done`. A result comes with the facts
        of its seed."""
        checked, conditions, at_once = self._checked, self._conditions, self._side_by_side(threads)
        asked, seed = checked.scenario, None
        by_length: dict[int, tuple[Yardsticks, Row]] = {}  # results may differ in their iterations
        options = asked.engine_options_for(checked.fabric)
        another = partial(make_engine, asked.engine, checked.fabric, options)
        turns = self._turns(names, threads // at_once, done)
        engine = checked.engine
        may_crash = isinstance(engine, Simulator) and any(map(engine.runs_users_c, self._jobs))
        with closing(
            play_turns(turns, engine, observer.progress, another, at_once - 1, may_crash)
        ) as all_played:
            for (name, job, _), played in all_played:
                job = played.longer or job
                if job.seed != seed:
                    observer.seeded(seed := job.seed)
                    by_length.clear()
                if len(job.flows) not in by_length:
                    observer.phase("Working out the bounds")
                    by_length[len(job.flows)] = yardsticks_for(
                        job, conditions, self.scenario, self._nominal, self._matrices
                    )
                yardsticks, facts = by_length[len(job.flows)]
                if job.trace is not None:
                    from flowloom.study.tracing.saving import save_trace

                    observer.phase(f"Writing the trace of {name}")
                    save_trace(directory, name, names.index(name), job, played.outcome, conditions)
                observer.phase(f"Measuring {name}")
                result = measure(
                    name,
                    job,
                    played.outcome,
                    conditions,
                    yardsticks,
                    played.seconds,
                    played.verdict,
                )
                yield {"seed": seed, **facts}, result


@contextmanager
def _keeping(store: Store) -> Iterator[None]:
    """Whatever ends a run early, its finished results are saved, and its last line says so."""
    try:
        yield
    except BaseException as error:
        with suppress(FlowloomError):  # the directory then stays as it last was
            store.save()
        if isinstance(error, KeyboardInterrupt):
            error.args = (store.what_is_kept(),)
        elif (
            isinstance(error, FlowloomError)
            and not isinstance(error, BadInputError)
            and store.has_saved
        ):
            error.args = (f"{error} ({store.what_is_kept()})",)
        raise


def run_scenario(
    scenario: Scenario,
    out: Path | None = None,
    observer: Observer | None = None,
    report: bool = True,
    names: Sequence[str] = (),
    threads: int = 1,
    trace: str | None = None,
) -> Row:
    """The run's summary, which is also in its directory: `out`, or a new one in runs/.

    `names` label the results, in place of the schedulers' specs. A simulator may keep `threads`
    cores busy, which changes no result. A scenario with `seeds` goes on from the results that `out`
    has of it. `trace` says what to record of the first seed, as `--trace` does.
    """
    if threads < 1:
        raise BadInputError(f"a run cannot have {threads} threads; give 1 or more")
    observer = observer or Observer()
    observer.phase("Reading the fabric and the traffic")
    with seldom_collecting():
        checked = check(scenario)
    if trace is not None and not isinstance(checked.engine, Simulator):
        raise BadInputError(
            "only a simulator can trace; add --engine packet, or use flowloom lab --pcap"
        )
    observer.starting(checked.scenario, checked.fabric)
    begun = time.monotonic()
    with (
        new_run_directory(out, may_resume=scenario.seeds is not None) as directory,
        checked.engine as conditions,
    ):
        observer.phase("Making the flows")
        with seldom_collecting():
            run = _Started(checked, conditions, time.monotonic() - begun, trace)
        if trace is not None and directory.has_results:
            raise BadInputError(f"{out} has its first seed already, untraced; choose another --out")
        store = Store(directory, run.scenario, run.facts)
        observer.started(run.scenario, conditions)
        turns = run.turns(
            store.labels(names or scenario.schedulers), observer, threads, store.count, directory
        )
        with _keeping(store), closing(turns):
            for facts, result in turns:
                store.add(facts, result)
                observer.finished(result.summary)
            observer.phase("Writing the results")
            store.save()
            if report:
                store.add_report()
    return {**store.summary, "directory": str(directory.path)}
