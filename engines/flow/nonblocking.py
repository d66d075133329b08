"""The yardstick: the same flows on one non-blocking switch, sharing host links max-min fairly."""

import numpy as np

from flowloom.engines.flow.core import ffi, library, pointer_to
from flowloom.engines.interface import Conditions
from flowloom.engines.simulation.inputs import Inputs
from flowloom.topo.fabric import Fabric
from flowloom.traffic.table import FlowTable


def nonblocking_goodput(fabric: Fabric, flows: FlowTable, start: float, duration: float) -> float:
    """Payload bits per second from `start` until the run, or the last flow, ends.

    Headers are allowed for; ACKs, delays and slow start are not.
    """
    inputs = Inputs(ffi, Conditions(fabric, "none", round_trip=0.0), flows, None)
    offered, now, delivered = np.zeros(len(inputs.links)), 0.0, []
    simulator = library().simulator_new(inputs.pointer, ffi.NULL, pointer_to(offered))
    try:
        for until in (start, duration):
            while now < until and not inputs.all_finished:
                now = library().simulator_run(simulator, until, 0.0)
            library().simulator_report(simulator)
            delivered.append(inputs.flows["delivered"].sum())
    finally:
        library().simulator_free(simulator)
    return float(8 * (delivered[1] - delivered[0]) / (now - start)) if now > start else 0.0
