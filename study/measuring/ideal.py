"""The least time that each flow could take, alone on the intact fabric."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions
from flowloom.engines.links import least_delays
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths
from flowloom.traffic.table import FlowTable

_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]
_MOST_LINKS_TO_SEARCH = 2e6  # over all pairs of racks; about a second
_STEPS = 2**20  # to a host link's rate, since SciPy's maximum flow takes integers


class Ideal(NamedTuple):
    """Seconds, by flow."""

    one_way: _Floats  # by the quickest path
    time: _Floats  # from its start to its finish; infinite for a flow without end
    arrival: _Floats  # to its last byte, which is sooner where a flow ends on its last ACK
    sending: _Floats  # the part of that in which it sends


def _rates_between(fabric: Fabric, sources: _Indices, targets: _Indices) -> _Floats:
    """The most that all paths together carry between each two racks, where that could matter."""
    wiring = fabric.wiring
    inner, rates = wiring.is_between_switches, np.full(len(sources), np.inf)
    if np.all(wiring.rates[inner] >= fabric.host_rate):
        return rates
    far = sources != targets
    pairs, pair_of = np.unique(sources[far] * wiring.switches + targets[far], return_inverse=True)
    ends = np.divmod(pairs, wiring.switches)
    of_racks = wiring.switch_capacities
    most = np.minimum(of_racks[ends[0]], of_racks[ends[1]])
    if len(pairs) * inner.sum() <= _MOST_LINKS_TO_SEARCH:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_flow

        steps = np.ceil(np.minimum(wiring.rates[inner] / fabric.host_rate, 1) * _STEPS)
        links = wiring.sources[inner].astype(np.int32), wiring.targets[inner].astype(np.int32)
        graph = csr_array((steps.astype(np.int32), links), (wiring.switches, wiring.switches))
        flows = [maximum_flow(graph, *pair).flow_value for pair in zip(*ends, strict=True)]
        most = np.minimum(most, np.array(flows) * (fabric.host_rate / _STEPS))
    rates[far] = most[pair_of]
    return rates


def _delays_between(conditions: Conditions, sources: _Indices, targets: _Indices) -> _Floats:
    delays = conditions.delays[conditions.fabric.wiring.is_between_switches]
    if not delays.any():
        return np.zeros(len(sources))
    if np.all(delays == delays[0]):
        return np.asarray(delays[0] * Paths(conditions.fabric).distances[sources, targets])
    return least_delays(conditions)[sources, targets]


def _with_merged_steps(flows: FlowTable, sending: _Floats, one_way: _Floats) -> _Floats:
    """With the waits between the messages that a flow stands for, as the flow engine has them."""
    steps, ring, rings = np.maximum(flows.rows["steps"], 1), flows.rows["ring"], flows.graph.rings
    alone = sending + (steps - 1) * one_way
    mean = np.bincount(ring, alone / steps, len(rings)) / np.maximum(
        np.bincount(ring, None, len(rings)), 1
    )
    pace = np.maximum(
        rings["network_share"] * mean + rings["other_seconds"], rings["least_seconds"]
    )
    return np.asarray(np.where(ring, np.maximum(sending, steps * pace[ring]), alone))


def ideal_times(flows: FlowTable, conditions: Conditions) -> Ideal:
    wiring, rows, udp = conditions.fabric.wiring, flows.rows, flows.is_udp
    up, down = wiring.uplinks[rows["src"]], wiring.uplinks[rows["dst"]] ^ 1
    racks = wiring.targets[up], wiring.sources[down]
    one_way = conditions.delays[up] + _delays_between(conditions, *racks) + conditions.delays[down]
    access = np.minimum(wiring.rates[up], wiring.rates[down])
    rate = np.minimum(access, _rates_between(conditions.fabric, *racks))
    with np.errstate(divide="ignore", invalid="ignore"):
        sending = np.maximum(flows.wire_bits - 8 * conditions.burst_bytes, 0) / rate
        # A UDP flow's rate spaces its datagrams, and the last then leaves as fast as it can.
        paced = 8.0 * flows.frame_bytes * ((rows["size"] - 1) // flows.payload)
        last = np.maximum(flows.wire_bits - paced - 8 * conditions.burst_bytes, 0) / rate
        sending = np.where(udp, np.fmax(sending, paced / rows["rate"] + last), sending)
    if rows["steps"].max(initial=0) > 1:
        sending = _with_merged_steps(flows, sending, one_way)
    shakes_hands = ~udp & (flows.earlier_messages() < 0) & (not conditions.ends_on_ack)
    arrival = np.where(shakes_hands, 3, 1) * one_way + sending
    return Ideal(one_way, arrival + (~udp & conditions.ends_on_ack) * one_way, arrival, sending)
