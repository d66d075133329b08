"""How long a simulated run and its drain last, where the scenario does not say."""

from collections.abc import Sequence

import numpy as np

from flowloom.engines.flow.walk import at_the_earliest
from flowloom.engines.simulation.engine import Simulator
from flowloom.study.checking.scenario import Scenario
from flowloom.topo.failures import Failure
from flowloom.traffic.arrivals import ClosedLoop
from flowloom.traffic.jobs.repeating import skipped_seconds, stands_for
from flowloom.traffic.patterns import Pattern
from flowloom.traffic.streams import Streams
from flowloom.traffic.table import FlowTable
from flowloom.traffic.workload import Workload

_ROOM_BESIDE_ENDLESS = 4  # a flow that ends there may get a quarter of its host's rate


def _sending_time(flows: FlowTable, engine: Simulator) -> float:
    """What the busiest host needs for its flows that end."""
    rows, wiring = flows.rows, engine.fabric.wiring
    rates, bits = wiring.rates[wiring.uplinks], np.where(rows["size"], flows.wire_bits, 0.0)
    bits *= stands_for(flows.graph, rows["collective"], rows["fires"][:, 0])
    busiest = max(
        float((np.bincount(rows[end], bits, len(rates)) / rates).max()) for end in ("src", "dst")
    )
    paced = (bits / np.where(rows["rate"], rows["rate"], np.inf)).max(initial=0.0)
    return max(busiest, float(paced))


def _of_endless_traffic(workload: Workload, flows: FlowTable, engine: Simulator) -> float:
    """Streams need at least one life. A closed loop's first flows are only a draw of many."""
    mean = max(source.mean_flow_bytes() or 0.0 for source in workload.sources)
    lives = [source.life for source in workload.sources if isinstance(source, Streams)]
    if played := max((one.length(engine.fabric) for one in workload.matrices), default=0.0):
        return played
    is_drawn = lives or any(isinstance(source, ClosedLoop) for source in workload.sources)
    beside = 0.0 if is_drawn else _ROOM_BESIDE_ENDLESS * _sending_time(flows, engine)
    return max([engine.conditions.scale.duration(mean), beside, *lives])


def least_seconds(flows: FlowTable) -> float:
    """Of the longest job that has steps, on a network without delays."""
    if not flows.graph.has_steps:
        return 0.0
    ends = at_the_earliest(flows, np.zeros(len(flows))).steps["end"]
    return max(
        float(ends[job.last_step]) + skipped_seconds(job, ends) - job.start
        for job in flows.graph.jobs
        if job.last_step
    )


def with_lengths(
    scenario: Scenario,
    workload: Workload,
    flows: FlowTable,
    failures: Sequence[Failure],
    engine: Simulator,
) -> Scenario:
    """`flows` are those that do not depend on the duration. The default duration is counted from
    the last moment that the scenario names."""
    duration, drain = scenario.duration, scenario.drain
    if duration is None:
        moments = [
            *(scenario.warmup or 0.0, float(flows.rows["start"].max(initial=0.0))),
            *(source.start for source in workload.sources if isinstance(source, Pattern)),
            *(failure.time for failure in failures),
        ]
        computing = float(np.bincount(flows.rows["src"], flows.rows["compute"]).max(initial=0.0))
        computing += 2 * least_seconds(flows)
        duration = (
            max(moments)
            + computing
            + (
                _of_endless_traffic(workload, flows, engine)
                if workload.never_ends or not flows.rows["size"].all()
                else engine.conditions.scale.time_limit(
                    _sending_time(flows, engine), engine.tcp.min_rto
                )
            )
        )
    if drain is None and workload.has_poisson_arrivals:
        drain = engine.conditions.scale.drain(duration, engine.tcp.min_rto)
    return scenario.model_copy(update={"duration": duration, "drain": drain})
