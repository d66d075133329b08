"""A transport as one record. Nothing else need ask which one a run has."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from flowloom.engines import nscc, roce
from flowloom.engines.buffers import Buffers, lossy_buffers
from flowloom.engines.interface import Conditions
from flowloom.engines.roce_options import RECOVERIES
from flowloom.engines.tcp import TCP, ULTRA_ETHERNET, Tcp, recovery_in
from flowloom.topo.failures import LinkChange
from flowloom.traffic.flow import HEADER_BYTES

Settings = Mapping[str, float]  # by the names of a C struct's fields


class Transport(NamedTuple):
    """All that follows from a way of recovering losses. Its congestion control and the user's
    options are in a `Tcp`."""

    recovery: str  # as in packet/c/recovery/recoveries.c
    ports: Callable[[Tcp, Conditions], Settings]  # as `struct port_policy`
    hosts: Callable[[Tcp, Conditions, Sequence[LinkChange]], Settings]  # of `struct host_settings`
    ends_on_ack: bool = False  # a flow has no handshake, and finishes at its sender
    is_roce: bool = False  # on the wire
    header_bytes: Callable[[Tcp], int] = lambda tcp: HEADER_BYTES["tcp"]
    # Where the switches have shared ones.
    buffers: Callable[[Tcp, Conditions, Sequence[LinkChange]], Buffers] = (
        lambda tcp, conditions, changes: lossy_buffers(conditions)
    )
    macros: Callable[[Tcp, Conditions], Settings] = lambda tcp, conditions: {}  # of our own C

    # Where a scenario is silent. None leaves it to the usual rule.
    rate: float | None = None
    mtu: int | None = None
    link_delay: float | None = None
    queue: Callable[[Tcp, Conditions], int] | None = None
    buffer: Callable[[Conditions], int] | None = None


def _tcp_ports(tcp: Tcp, conditions: Conditions) -> Settings:
    depth = tcp.mark_depth(conditions.queue)
    return {"first_mark": depth, "last_mark": depth, "has_jitter": True}


def _tcp_hosts(tcp: Tcp, conditions: Conditions, changes: Sequence[LinkChange]) -> Settings:
    rtt = nscc.base_rtt(conditions)
    return {
        **{"round_trip": rtt, "bdp": rtt * conditions.fabric.busy_host_rate / 8},
        **{"target_delay": rtt, "min_rto": tcp.min_rto, "sack": tcp.sack, "undoes": tcp.undo},
        **{"duplicate_acks": tcp.dupacks, "ack_every": tcp.acks},
        **{"is_steady": tcp.recovery == "steady", "has_direct_acks": tcp.reverse == "direct"},
    }


def _ultra_ports(tcp: Tcp, conditions: Conditions) -> Settings:
    own = nscc.settings_for(tcp, conditions)._asdict()
    return {
        **dict.fromkeys(("has_urgent_queue", "tosses_coin", "marks_on_leaving"), True),
        "urgent_burst": conditions.fabric.frame_bytes,
        **{key: own[key] for key in ("trims", "first_mark", "last_mark", "full_queue")},
    }


def _ultra_hosts(tcp: Tcp, conditions: Conditions, changes: Sequence[LinkChange]) -> Settings:
    own = nscc.settings_for(tcp, conditions, changes)._asdict()
    kept = ("bdp", "target_delay", "timeout", "ack_bytes")
    return {"round_trip": own["base_rtt"], **{key: own[key] for key in kept}}


_TRANSPORTS = {
    TCP: Transport(TCP, _tcp_ports, _tcp_hosts),
    ULTRA_ETHERNET: Transport(
        *(ULTRA_ETHERNET, _ultra_ports, _ultra_hosts),
        ends_on_ack=True,
        rate=nscc.RATE,
        mtu=nscc.MTU,
        link_delay=nscc.LINK_DELAY,
        queue=nscc.default_queue,
    ),
    **{
        recovery: Transport(
            *(recovery, roce.ports, roce.hosts),
            ends_on_ack=True,
            is_roce=True,
            header_bytes=roce.header_bytes,
            buffers=roce.buffers,
            macros=roce.macros,
            rate=nscc.RATE,
            mtu=roce.MTU,
            link_delay=nscc.LINK_DELAY,
            queue=roce.default_queue,
            buffer=roce.default_buffer,
        )
        for recovery in RECOVERIES
    },
}


def transport_of(spec: str) -> Transport:
    """Of a `--tcp`, even if its options are wrong or its file is gone."""
    return _TRANSPORTS[recovery_in(spec)]
