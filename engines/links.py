"""The delay, queue and MTU of each link: from the options, the fabric's file, or a default."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.scale import LINK_DELAY
from flowloom.engines.interface import DEFAULT_QUEUE, Conditions, EngineOptions, default_round_trip
from flowloom.engines.tcp import parse_tcp
from flowloom.engines.transport import transport_of
from flowloom.topo.fabric import Fabric, Wiring
from flowloom.topo.paths import Paths

_NO_DELAY = 1e-18  # SciPy takes a weight of 0 for no link
_PACKETS_PER_LINK = DEFAULT_QUEUE / 8  # the least is enough up to a k=8 fat-tree
_LONGEST_QUEUE = 10_000


def default_queue(fabric: Fabric) -> int:
    """The more links can feed a port, the longer the bursts that meet there by chance. A file that
    sizes some queues gets the least for its others."""
    wiring = fabric.wiring
    links = np.bincount(wiring.sources[wiring.is_between_real_switches], minlength=1).max()
    return DEFAULT_QUEUE if fabric.queues else max(DEFAULT_QUEUE, int(_PACKETS_PER_LINK * links))


def usual_queue(fabric: Fabric, queue: int) -> int:
    """The median over the switches' ports, of which those without a size have `queue`."""
    at_switches = fabric.link_queues[fabric.wiring.sources < fabric.wiring.switches]
    return int(np.median(np.nan_to_num(at_switches, nan=queue))) if fabric.queues else queue


def real_round_trip(fabric: Fabric, delay: float = LINK_DELAY) -> float:
    """Between the furthest hosts, with this delay on every link."""
    return 2 * delay * Paths(fabric).most_cables


def fabric_in_use(fabric: Fabric, options: EngineOptions) -> Fabric:
    """An option wins over what the fabric's file says of single links."""
    if fabric.delays and (options.round_trip is not None or options.link_delay is not None):
        flag = "delay" if options.round_trip is None else "rtt"
        assume(f"the links' delays in the fabric's file are not used, since {flag} is set")
        fabric = replace(fabric, delays={})
    if fabric.queues and options.overrides_queues:
        assume("the queue sizes in the fabric's file are not used, since queue is set")
        fabric = replace(fabric, queues={})
    transport = transport_of(options.tcp)
    if fabric.queues and (options.buffer or transport.buffer):
        assume("the queue sizes in the fabric's file are not used, since ports share a buffer")
        fabric = replace(fabric, queues={}, queue_bytes={})
    headers = transport.header_bytes(parse_tcp(options.tcp))
    if (fabric.mtu, fabric.header_bytes) == (options.mtu, headers):
        return fabric
    return replace(fabric, mtu=options.mtu, header_bytes=headers, is_roce=transport.is_roce)


def least_delays(conditions: Conditions) -> NDArray[np.float64]:
    """Seconds from switch to switch by the quickest links, as a matrix."""
    return least_sums(conditions.fabric.wiring, conditions.delays)


def least_sums(wiring: Wiring, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same, where each direction takes so long."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    usable = np.flatnonzero(wiring.is_between_switches & (wiring.rates > 0))
    usable = usable[np.argsort(seconds[usable])]
    ends = wiring.sources[usable] * wiring.switches + wiring.targets[usable]
    quickest = usable[np.unique(ends, return_index=True)[1]]
    # A NIC sends from a node of its own, which nothing enters.
    senders, nodes = np.arange(wiring.switches, dtype=np.int32), wiring.switches + len(wiring.nics)
    senders[wiring.nics] = np.arange(wiring.switches, nodes)
    arcs = senders[wiring.sources[quickest]], wiring.targets[quickest].astype(np.int32)
    graph = csr_array((seconds[quickest] + _NO_DELAY, arcs), (nodes, nodes))
    sums = np.asarray(dijkstra(graph, indices=senders))[:, : wiring.switches]
    np.fill_diagonal(sums, 0)
    return sums


def _longest_round_trip(conditions: Conditions) -> float:
    wiring = conditions.fabric.wiring
    access = np.full(wiring.switches, -np.inf)
    np.maximum.at(access, wiring.host_switches, conditions.delays[wiring.uplinks])
    between = least_delays(conditions)
    across = access[:, None] + np.where(np.isinf(between), -np.inf, between) + access
    return float(2 * across.max())


def conditions_for(fabric: Fabric, options: EngineOptions, switch: str) -> Conditions:
    """`fabric` is at the rates in use."""
    round_trip, delay, tcp = options.round_trip, options.link_delay, parse_tcp(options.tcp)
    transport = transport_of(options.tcp)
    if delay is None and round_trip is None and not fabric.delays:
        delay = transport.link_delay
    if delay is not None:
        round_trip = real_round_trip(fabric, delay)
    elif round_trip is None:
        round_trip = default_round_trip(fabric.busy_host_rate, fabric.frame_bytes)
    conditions = Conditions(fabric, switch, round_trip, link_delay=delay, queue=options.queue)
    if fabric.delays:
        conditions = replace(conditions, round_trip=_longest_round_trip(conditions))
    if transport.buffer and options.overrides_queues:
        raise BadInputError(
            f"under {options.tcp}, a switch's ports share one buffer; use --buffer for --queue"
        )
    buffer = options.buffer or (transport.buffer(conditions) if transport.buffer else None)
    conditions = replace(conditions, buffer=buffer)
    if transport.queue and not options.overrides_queues:
        conditions = replace(conditions, queue=transport.queue(tcp, conditions))
    return replace(conditions, ends_on_ack=transport.ends_on_ack)


def simulated_conditions(fabric: Fabric, options: EngineOptions, switch: str) -> Conditions:
    """Unlike the lab's, these links can be as fast as real ones, and then have their delays."""
    is_open = options.round_trip is None and options.link_delay is None and not fabric.delays
    least = default_round_trip(fabric.busy_host_rate, fabric.frame_bytes)
    if is_open and real_round_trip(fabric) > least:
        options = replace(options, link_delay=LINK_DELAY)
    conditions, tcp = conditions_for(fabric, options, switch), parse_tcp(options.tcp)
    queue = conditions.queue
    if options.grows_queues and not (fabric.queues or transport_of(options.tcp).queue):
        queue = min(max(queue, conditions.scale.queue(tcp.ecn)), _LONGEST_QUEUE)
    return replace(conditions, queue=queue, has_real_controller=options.has_real_controller)
