"""What RoCE's hosts and switches derive from the fabric.

The multiples give the field's usual values at 100 Gbps and a round trip of 8 µs.
"""

from collections.abc import Sequence

import numpy as np

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_size
from flowloom.engines import nscc
from flowloom.engines.buffers import Buffers, lossless_buffers, lossy_buffers
from flowloom.engines.interface import Conditions
from flowloom.engines.roce_options import (
    LOSSLESS_TIMEOUT,
    DcqcnOptions,
    HpccOptions,
    RoceOptions,
    TimelyOptions,
)
from flowloom.engines.tcp import Tcp
from flowloom.topo.failures import LinkChange

HEADER_BYTES = 58  # Ethernet, IPv4, UDP, the base transport header and its CRC
_TELEMETRY_BYTES = 42
_PAYLOAD_BYTES = 1000
MTU = _PAYLOAD_BYTES + HEADER_BYTES - 14

_FIRST_MARK, _LAST_MARK = 1, 4  # of a port's bandwidth-delay product
_BUFFER_PER_BDP, _PORTS_PER_BUFFER = 9 * 2**20 / 100_000, 24
_LONGEST_QUEUE = 10_000
# In round trips.
_TIMEOUT, _SHORT_TIMEOUT, _NACK_INTERVAL = 40, 12.5, 0.5
_DCQCN_PERIODS = {"alpha_period": 1 / 8, "cut_period": 1 / 2, "rise_period": 37.5}
_TIMELY_TIMES = {"low": 6.25, "high": 62.5}
_GRADIENT_UNIT = 2.5


def _options(tcp: Tcp) -> RoceOptions:
    assert tcp.roce is not None
    return tcp.roce


def header_bytes(tcp: Tcp) -> int:
    return HEADER_BYTES + _TELEMETRY_BYTES * _options(tcp).has_telemetry


def default_buffer(conditions: Conditions) -> int:
    """9 MiB for up to 24 ports of 100 Gbps, and more for more."""
    wiring = conditions.fabric.wiring
    own = wiring.sources < wiring.switches
    fastest, busiest = wiring.rates[own].max(), np.bincount(wiring.sources[own], wiring.rates[own])
    rate = max(fastest, busiest.max() / _PORTS_PER_BUFFER)
    return min(round(_BUFFER_PER_BDP * rate * conditions.scale.round_trip / 8), 2**32)


def default_queue(tcp: Tcp, conditions: Conditions) -> int:
    """No queue has a limit of its own. Schemes are told of the depth at which one busy input is
    paused."""
    share, buffer = _options(tcp).pfc_share, conditions.buffer or 0
    packets = buffer * share / (1 + share) / conditions.fabric.frame_bytes
    return int(np.clip(packets, 2, _LONGEST_QUEUE))


def buffers(tcp: Tcp, conditions: Conditions, changes: Sequence[LinkChange]) -> Buffers:
    own = _options(tcp)
    bdps = conditions.fabric.wiring.rates * conditions.scale.round_trip / 8
    first, last = own.kmin or _FIRST_MARK * bdps, own.kmax or _LAST_MARK * bdps
    if np.any(is_wrong := np.atleast_1d(first > last) & (bdps > 0)):
        kmin, kmax = (np.broadcast_to(one, bdps.shape)[is_wrong][0] for one in (first, last))
        raise BadInputError(
            f"kmin={format_size(kmin)} is over kmax={format_size(kmax)}; give both, the lower first"
        )
    if own.has_pfc:
        sized = lossless_buffers(conditions, changes, own.pfc_share)
    else:
        sized = lossy_buffers(conditions)
    sized.sizes["first_mark"], sized.sizes["last_mark"] = np.rint(first), np.rint(last)
    return sized._replace(mark_chance=own.pmax, records_hops=own.has_telemetry)


def ports(tcp: Tcp, conditions: Conditions) -> dict[str, float]:
    return {"has_urgent_queue": True, "urges_probes": True, "urgent_burst": 2**32 - 1}


def hosts(tcp: Tcp, conditions: Conditions, changes: Sequence[LinkChange]) -> dict[str, float]:
    own, unit, rtt = _options(tcp), conditions.scale.round_trip, nscc.base_rtt(conditions)
    usual, short = (LOSSLESS_TIMEOUT,) * 2 if own.has_pfc else (_TIMEOUT, _SHORT_TIMEOUT)
    return {
        **{"round_trip": rtt, "bdp": rtt * conditions.fabric.busy_host_rate / 8},
        **{"timeout": own.timeout or usual * unit, "short_timeout": own.timeout or short * unit},
        **{"target_delay": rtt, "nack_interval": _NACK_INTERVAL * unit},
        **{"caps_flight": own.caps_flight, "nacks_cut": own.nack_cuts},
    }


def macros(tcp: Tcp, conditions: Conditions) -> dict[str, float]:
    """The constants of our own congestion controls."""
    own, unit = _options(tcp), conditions.scale.round_trip

    def times(usual: dict[str, float]) -> dict[str, float]:
        return {name: getattr(own, name) or count * unit for name, count in usual.items()}

    if isinstance(own, DcqcnOptions):
        values = times(_DCQCN_PERIODS) | {"fast_step": own.fast_step}
    elif isinstance(own, HpccOptions):
        values = {"target": own.target, "stages": own.stages}
    elif isinstance(own, TimelyOptions):
        values = times(_TIMELY_TIMES) | {"fast_step": own.fast_step}
        values["gradient_unit"] = _GRADIENT_UNIT * unit
        if values["low"] > values["high"]:
            raise BadInputError("timely: low is over high; give both, the lower first")
    else:
        return {}
    return {name.upper(): value for name, value in (values | {"step": own.step}).items()}
