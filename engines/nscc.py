"""What Ultra Ethernet's congestion control and queues derive from the fabric."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowloom.base import scale
from flowloom.base.errors import BadInputError
from flowloom.engines.interface import Conditions
from flowloom.engines.tcp import Tcp
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import LinkChange

# The fabric that it is made for, wherever a scenario is silent.
MTU = 4096 + 52
RATE, LINK_DELAY = 100e9, scale.LINK_DELAY

_MARKS = (0.2, 0.8)  # of the bandwidth-delay product
_BDPS_WITHOUT_TRIMMING = 5
_LONGEST_QUEUE = 10_000
_LEAST_TIMEOUT, _QUEUES_PER_TIMEOUT = 15e-6, 6


class Settings(NamedTuple):
    """Seconds, bytes and packets."""

    base_rtt: float
    target_delay: float
    timeout: float
    bdp: float
    trims: bool
    ack_bytes: int
    first_mark: int
    last_mark: int
    full_queue: int


def base_rtt(conditions: Conditions) -> float:
    """Of the longest path when idle, with a frame's and an ACK's time on each link."""
    fabric = conditions.fabric
    links, size = conditions.most_cables, fabric.frame_bytes + fabric.header_bytes
    return conditions.round_trip + links * 8 * size / fabric.busy_host_rate


def _bdp_in_packets(fabric: Fabric, rtt: float) -> int:
    return math.ceil(rtt * fabric.busy_host_rate / 8 / fabric.frame_bytes)


def default_queue(tcp: Tcp, conditions: Conditions) -> int:
    packets = _bdp_in_packets(conditions.fabric, base_rtt(conditions))
    queue = packets * (1 if tcp.trim else _BDPS_WITHOUT_TRIMMING)
    if queue > _LONGEST_QUEUE:
        raise BadInputError(
            f"nscc would need queues of {queue:,} packets; shorten the delay, or give a --queue"
        )
    return max(queue, 2)


def _longest_draining(conditions: Conditions, changes: Sequence[LinkChange]) -> float:
    """Seconds that a switch's full queue can take to empty, at any time in the run."""
    fabric, wiring = conditions.fabric, conditions.fabric.wiring
    rates = np.minimum(wiring.rates, fabric.busy_host_rate)
    for change in changes:
        both_ways = [
            (2 * link + way, rate) for link, rate in change.rates.items() for way in (0, 1)
        ]
        for direction, rate in (*both_ways, *change.limits.items()):
            rates[direction] = min(rates[direction], rate or np.inf)
    has_queue = (wiring.sources < wiring.switches) & (rates > 0)
    return float(8 * fabric.frame_bytes * np.max(conditions.queues[has_queue] / rates[has_queue]))


def settings_for(tcp: Tcp, conditions: Conditions, changes: Sequence[LinkChange] = ()) -> Settings:
    fabric, rtt = conditions.fabric, base_rtt(conditions)
    packets = _bdp_in_packets(fabric, rtt)
    first, last = (
        math.ceil(share * packets) if given is None else given
        for share, given in zip(_MARKS, (tcp.kmin, tcp.kmax), strict=True)
    )
    if first > last:
        raise BadInputError(f"nscc: kmin={first} is over kmax={last}; give both, the lower first")
    draining = _longest_draining(conditions, changes)
    return Settings(
        rtt,
        tcp.target or (0.75 * rtt if tcp.trim else rtt),
        # The standard rule takes a queue for at least a round trip's worth.
        tcp.timeout or _LEAST_TIMEOUT + _QUEUES_PER_TIMEOUT * max(draining, rtt),
        rtt * fabric.busy_host_rate / 8,
        *(tcp.trim, tcp.ack_bytes, first, last),
        # Depths that are given hold at every port.
        packets if tcp.kmin is None and tcp.kmax is None else 0,
    )
