"""A trace as tables. docs/tracing.md defines each column."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray

from flowloom.control.entries.descriptions import describe_update
from flowloom.engines.tracing import (
    IS_MARKED,
    IS_RESENT,
    NONE,
    PACKET_EVENTS,
    SENDER_EVENTS,
    Event,
    Kind,
    Trace,
    TraceOrder,
)
from flowloom.study.measuring.arrow import array_of, texts_of
from flowloom.study.tracing.journeys import journeys
from flowloom.study.tracing.names import Names
from flowloom.study.tracing.paths import fluid_paths, moves, packet_paths
from flowloom.study.tracing.pauses import Pauses

_PERIODS = 500  # of a port's figures
_EVENTS = [event.name.lower() for event in Event]


def _texts(words: Sequence[str], indices: NDArray[Any]) -> Any:
    known = np.where(indices == NONE, np.nan, indices)
    return texts_of(words).take(array_of(known).cast("int64"))


def _numbers(values: NDArray[Any], is_known: NDArray[np.bool_], kind: str = "double") -> Any:
    return array_of(np.where(is_known, values, np.nan)).cast(kind)


def _of_link(links: NDArray[Any], names: Names) -> dict[str, Any]:
    ports = np.array([*names.ports, 0])[np.minimum(links, len(names.ports))]
    return {
        "src": _texts(names.sources, links),
        "port": _numbers(ports, links != NONE, "int32"),
        "dst": _texts(names.targets, links),
    }


def _of_rows(rows: Iterable[Sequence[Any]], kinds: Mapping[str, str]) -> Any:
    columns = list(zip(*rows, strict=True)) or [()] * len(kinds)
    arrays = [pyarrow.array(*pair) for pair in zip(columns, kinds.values(), strict=True)]
    return pyarrow.table(arrays, names=list(kinds))


def _packets(records: NDArray[Any], names: Names) -> Any:
    own = records[np.isin(records["event"], PACKET_EVENTS)]
    is_sent, is_of_flow = own["event"] == Event.SENT, own["flow"] != NONE
    identities = np.array([own[key] for key in ("end", "kind", "segment", "stamp")]).T
    _, firsts, inverse = np.unique(identities, axis=0, return_index=True, return_inverse=True)
    in_order: NDArray[Any] = np.argsort(np.argsort(firsts))
    kinds = [*(kind.name.lower() for kind in Kind), "probe"]
    return pyarrow.table(
        {
            "time_s": array_of(own["time"]),
            "event": _texts(_EVENTS, own["event"].astype(int)),
            "packet": _numbers(in_order[inverse.ravel()], is_of_flow, "int64"),
            "flow": _numbers(own["flow"], is_of_flow, "int64"),
            "kind": _texts(kinds, np.where(is_of_flow, own["kind"].astype(int), len(Kind))),
            **{
                name: array_of(own[name].astype(np.int64))
                for name in ("segment", "bytes", "entropy")
            },
            "resent": array_of(own["flags"] & IS_RESENT > 0),
            **_of_link(own["link"], names),
            "queue": _numbers(own["depth"], is_sent, "int64"),
            "marked": array_of(own["flags"] & IS_MARKED > 0),
            "departure_s": _numbers(own["values"][:, 0], is_sent | (own["event"] == Event.HELD)),
            "arrival_s": _numbers(own["values"][:, 2], is_sent),
        }
    )


def _senders(records: NDArray[Any], names: Names) -> Any:
    own = records[np.isin(records["event"], (*SENDER_EVENTS, Event.RATE))]
    is_fluid, (first, rate, round_trip) = own["event"] == Event.RATE, own["values"].T
    bottleneck = _of_link(own["link"], names)
    return pyarrow.table(
        {
            "time_s": array_of(own["time"]),
            "event": _texts(_EVENTS, own["event"].astype(int)),
            "flow": array_of(own["flow"].astype(np.int64)),
            "subflow": _numbers(own["end"] // 2, ~is_fluid, "int64"),
            "window": _numbers(first, ~is_fluid & np.isfinite(first)),
            "rate_bps": _numbers(np.choose(is_fluid, [rate, first]), is_fluid | (rate > 0)),
            "rtt_s": _numbers(round_trip, round_trip > 0),
            **{f"bottleneck_{key}": bottleneck[key] for key in ("src", "port", "dst")},
        }
    )


def _integrals(
    starts: NDArray[Any], ends: NDArray[Any], weights: NDArray[Any], edges: NDArray[Any]
) -> Any:
    """In each period, the integral of the sum of the weights of the spans that are open."""
    moments, steps = np.concatenate([starts, ends]), np.concatenate([weights, -weights])
    order = np.argsort(moments, kind="stable")
    areas = np.concatenate(
        [[0.0], np.cumsum(np.cumsum(steps[order])[:-1] * np.diff(moments[order]))]
    )
    return np.diff(np.interp(edges, moments[order], areas)) if len(starts) else 0.0 * edges[1:]


def _port(own: NDArray[Any], edges: NDArray[Any]) -> dict[str, NDArray[Any]]:
    sent, loads = own[own["event"] == Event.SENT], own[own["event"] == Event.LOAD]
    if len(loads):
        spans = loads["time"], np.append(loads["time"][1:], max(edges[-1], loads["time"][-1]))
        bits, unknown = _integrals(*spans, loads["values"][:, 0], edges), np.nan * edges[1:]
        others = dict.fromkeys(("queue_mean", "queue_peak", "marks", "drops"), unknown)
        return {"load_bps": bits / np.diff(edges), **others}
    departures, ends, _ = sent["values"].T
    bits = _integrals(departures, ends, 8.0 * sent["bytes"] / (ends - departures), edges)
    peaks = np.zeros(len(edges) - 1)
    np.maximum.at(peaks, np.searchsorted(edges[1:-1], sent["time"], "right"), sent["depth"])
    depths = _integrals(sent["time"], departures, np.ones(len(sent)), edges) / np.diff(edges)
    return {
        "load_bps": bits / np.diff(edges),
        "queue_mean": depths,
        "queue_peak": np.maximum(peaks, np.ceil(depths - 1e-6)),
        "marks": np.histogram(sent["time"][sent["flags"] & IS_MARKED > 0], edges)[0],
        "drops": np.histogram(own["time"][own["event"] != Event.SENT], edges)[0],
    }


def _ports(
    records: NDArray[Any], order: TraceOrder, span: tuple[float, float], names: Names
) -> Any:
    own = records[(records["event"] <= Event.DROPPED_BY_PROGRAM) | (records["event"] == Event.LOAD)]
    own = own[order.links[own["link"]]]
    own, edges = own[np.argsort(own["link"], kind="stable")], np.linspace(*span, _PERIODS + 1)
    links, firsts = np.unique(own["link"], return_index=True)
    if not len(links) or span[0] >= span[1]:
        return None
    ports = [_port(part, edges) for part in np.split(own, firsts[1:])]
    figures = {
        key: array_of(np.concatenate([one[key] for one in ports]).astype(float)) for key in ports[0]
    }
    times = array_of(np.tile(edges[:-1], len(links)))
    return pyarrow.table({"time_s": times, **_of_link(links.repeat(_PERIODS), names), **figures})


def _pauses(pauses: Pauses, names: Names) -> Any:
    if not pauses.spans:
        return None
    starts, ends = np.concatenate(list(pauses.spans.values())).T
    links = np.repeat(list(pauses.spans), list(map(len, pauses.spans.values())))
    times = {"time_s": array_of(starts.copy()), "end_s": _numbers(ends, np.isfinite(ends))}
    return pyarrow.table({**times, **_of_link(links, names)}).sort_by("time_s")


def trace_tables(trace: Trace, order: TraceOrder, end: float, names: Names) -> dict[str, Any]:
    """By name, those that have any rows. The run's `end` is that of its drain."""
    records, of_flow = trace.records, trace.records["flow"] != NONE
    followed = journeys(records[of_flow][order.flows[records["flow"][of_flow]]])
    paths = (
        (use.flow, names.path(use.links), *use[2:])
        for use in (*packet_paths(followed, names), *fluid_paths(records, names))
    )
    by_controller = (
        (time, switch, "controller", None, describe_update(names.fabric, switch, update))
        for time, switch, update in trace.decisions
    )
    by_nodes = (
        (time, node, "host" if node in names.fabric.host_by_name else "switch", flow, words)
        for time, node, flow, words in moves(followed, names)
    )
    span = max(order.start, names.flows[0].start), min(order.end, end, trace.full_at or end)
    tables = {
        "packets": _packets(records, names),
        "senders": _senders(records, names),
        "ports": _ports(records, order, span, names),
        "pauses": _pauses(Pauses(records, span[0]), names),
        "paths": _of_rows(
            paths,
            {"flow": "int64", "path": "string"}
            | dict.fromkeys(("first_s", "last_s", "share"), "double")
            | {"packets": "int64"},
        ),
        "decisions": _of_rows(
            sorted([*by_controller, *by_nodes], key=lambda row: row[0]),
            {"time_s": "double", "node": "string", "by": "string"}
            | {"flow": "int64", "decision": "string"},
        ),
    }
    return {name: table for name, table in tables.items() if table is not None and table.num_rows}
