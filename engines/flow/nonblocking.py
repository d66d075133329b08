"""The yardstick: the same flows on one non-blocking switch, sharing host links max-min fairly."""

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.flow.core import ffi, library, pointer_to
from flowloom.engines.interface import Conditions
from flowloom.engines.simulation.inputs import Inputs
from flowloom.topo.fabric import Fabric
from flowloom.traffic.table import FlowTable


def nonblocking_goodput(
    fabric: Fabric,
    flows: FlowTable,
    start: float,
    duration: float,
    delays: NDArray[np.float64] | None = None,
    ends_on_ack: bool = False,
) -> float:
    """Payload bits per second from `start` until the run, or the last flow, ends.

    Headers are allowed for, and each flow's one-way `delays` if given; ACKs and slow start are
    not. The switch's queues are long enough that a flow with an end loses nothing.
    """
    origin, in_time = flows[0].start, flows.count_before(duration)
    flows, start, duration = flows.shifted(-origin), start - origin, duration - origin
    conditions = Conditions(fabric, "none", 0.0, link_delay=0.0, ends_on_ack=ends_on_ack)
    inputs = Inputs(ffi, conditions, flows, None)
    inputs.admit_only(in_time)
    offered, now, delivered = np.zeros(len(inputs.links)), 0.0, []
    simulator = library().simulator_new(inputs.pointer, ffi.NULL, pointer_to(offered))
    if delays is not None:
        library().simulator_set_delays(simulator, pointer_to(delays))
    try:
        for until in (start, duration):
            while now < until and not inputs.all_finished:
                now = library().simulator_run(simulator, until, 0.0)
            library().simulator_report(simulator)
            delivered.append(inputs.flows["delivered"].sum())
    finally:
        library().simulator_free(simulator)
    return float(8 * (delivered[1] - delivered[0]) / (now - start)) if now > start else 0.0
