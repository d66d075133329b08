"""`extrapolate=`: a job's first iterations are simulated, and more only if those do not repeat.

Each try is a whole run of a shorter job, so all that it records was simulated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from flowloom.base.errors import BadInputError
from flowloom.engines.interface import Job, Outcome
from flowloom.engines.simulation.engine import Simulator
from flowloom.study.measuring.repetition import Verdict, judge
from flowloom.study.tracing.order import trace_order
from flowloom.traffic.workload import Workload

# Of the iterations, after the first try. Those that fail then add under two thirds to a run.
_LARGEST_TRY = 1 / 3


@dataclass(frozen=True)
class Extrapolation:
    workload: Workload  # as the first try has it
    trace: str | None = None

    def play(
        self, engine: Simulator, job: Job, progress: Callable[[float], None]
    ) -> tuple[Job, Outcome, Verdict]:
        """With the job that gave the outcome."""
        verdict = Verdict(doubt=self.workload.why_all_are_listed)
        while True:
            outcome, spec = engine.run(job, progress), job.flows.graph.jobs[0]
            if not spec.skipped:
                return job, outcome, verdict
            verdict = judge(job, outcome, engine, self.workload.tolerance)
            if verdict.doubt is None:
                return job, outcome, verdict
            is_worth_a_try = 2 * spec.iterations <= _LARGEST_TRY * spec.all_iterations
            try:
                job = self._longer(job, engine, 2 * spec.iterations if is_worth_a_try else None)
            except BadInputError as error:
                raise BadInputError(
                    f"no iteration can be skipped, since {verdict.doubt}, and {error}"
                ) from None

    def _longer(self, job: Job, engine: Simulator, listed: int | None) -> Job:
        flows = replace(self.workload, listed=listed).table(engine.fabric, job.duration, job.seed)
        engine.check(job := replace(job, flows=flows))
        if job.trace is None or self.trace is None:
            return job
        return replace(job, trace=trace_order(self.trace, job, engine.fabric))
