"""A trace's tables as a timeline in Chrome's trace format, which Perfetto opens."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flowloom.engines.interface import Outcome
from flowloom.engines.tracing import TraceOrder
from flowloom.study.tracing.names import Names

_MOST_ROWS = 100_000  # of each table; past that, every so many are shown
_Event = dict[str, Any]


class _Tracks:
    """Each flow, port and deciding node is shown as a process."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def event(self, track: str, phase: str, name: str, seconds: float, **more: object) -> _Event:
        number = self.numbers.setdefault(track, len(self.numbers) + 1)
        return {
            "ph": phase,
            "name": name,
            "pid": number,
            "tid": number,
            "ts": 1e6 * seconds,
            **more,
        }


def _rows(table: Any) -> list[dict[str, Any]]:
    if table is None:
        return []
    step = -(-table.num_rows // _MOST_ROWS) or 1
    return list(table.take(np.arange(0, table.num_rows, step)).to_pylist())


def _counters(
    tracks: _Tracks, track: str, row: _Event, keys: Mapping[str, str]
) -> Iterator[_Event]:
    for key, name in keys.items():
        if row[key] is not None:
            yield tracks.event(track, "C", name, row["time_s"], args={"value": row[key]})


def _port_track(row: _Event) -> str:
    return f"{row['src']} port {row['port']} →{row['dst']}"


def _events(
    tables: Mapping[str, Any], tracks: _Tracks, flows: Mapping[int, str], end: float
) -> Iterator[_Event]:
    import pyarrow.compute

    for row in _rows(tables.get("senders")):
        keys = {"window": "window (packets)", "rate_bps": "rate (bit/s)", "rtt_s": "RTT (s)"}
        yield from _counters(tracks, flows.get(row["flow"], "other flows"), row, keys)
    for name, usual in (("senders", ["ack", "rate"]), ("packets", ["sent"])):
        if (table := tables.get(name)) is not None:
            is_usual = pyarrow.compute.is_in(table["event"], pyarrow.array(usual))
            for row in _rows(table.filter(pyarrow.compute.invert(is_usual))):
                place = f" at {row['src']}→{row['dst']}" if name == "packets" else ""
                track = flows.get(row["flow"], "other flows")
                yield tracks.event(track, "i", row["event"] + place, row["time_s"], s="t")
    for row in _rows(tables.get("ports")):
        keys = {"load_bps": "load (bit/s)", "queue_mean": "queue (packets)"}
        yield from _counters(tracks, _port_track(row), row, keys)
    for row in _rows(tables.get("pauses")):
        span = 1e6 * ((row["end_s"] or end) - row["time_s"])
        yield tracks.event(_port_track(row), "X", "paused", row["time_s"], dur=span)
    for row in _rows(tables.get("decisions")):
        track = flows.get(row["flow"], f"controller of {row['node']}")
        yield tracks.event(track, "i", f"{row['node']}: {row['decision']}", row["time_s"], s="t")


def timeline(tables: Mapping[str, Any], order: TraceOrder, outcome: Outcome, names: Names) -> bytes:
    tracks, events, flows = _Tracks(), [], {}
    end, got, rows = outcome.elapsed + outcome.drain.seconds, outcome.flows, names.flows.rows
    starts, ends = (
        np.where(rows["trigger"], got["start"], rows["start"]),
        np.fmin(got["finish"], end),
    )
    is_shown = order.flows & (starts <= min(order.end, end)) & (ends >= order.start)
    for number in np.flatnonzero(is_shown)[:_MOST_ROWS].tolist():
        flows[number], span = names.flow(number), 1e6 * float(ends[number] - starts[number])
        events.append(
            tracks.event(flows[number], "X", flows[number], float(starts[number]), dur=span)
        )
    events += _events(tables, tracks, flows, min(order.end, end))
    events += (
        {"ph": "M", "name": "process_name", "pid": number, "args": {"name": track}}
        for track, number in tracks.numbers.items()
    )
    return json.dumps({"traceEvents": events, "displayTimeUnit": "ns"}).encode()
