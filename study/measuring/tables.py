"""A result's per-flow and per-link tables. docs/runs.md defines each column."""

from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray

from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.study.measuring.arrow import array_of, texts_of
from flowloom.study.measuring.ideal import Ideal, ideal_times

Columns = dict[str, NDArray[Any]]  # NaN is stored as null
RATIO_DIGITS = 6  # past these, a ratio to a yardstick shows only the error of its arithmetic


def _schema(columns: str) -> Any:
    return pyarrow.schema([tuple(column.split(":")) for column in columns.split()])


SCHEMAS = {
    "flows": _schema(
        "scheduler:string src:string dst:string protocol:string src_port:int32 dst_port:int32 "
        "bytes:int64 start_s:double delivered_bytes:int64 goodput_bps:double finished:bool "
        "fct_s:double slowdown:double retransmissions:int64 longest_stall_s:double reordered:int64 "
        "seed:int64"
    ),
    "links": _schema(
        "scheduler:string src:string port:int32 dst:string rate_bps:double packets:int64 "
        "bytes:int64 drops:int64 utilisation:double queue_mean:double queue_peak:int64"
    )
    .append(pyarrow.field("load", pyarrow.list_(pyarrow.float32())))
    .append(pyarrow.field("seed", pyarrow.int64())),
}


def bytes_in_window(outcome: Outcome) -> NDArray[np.float64]:
    """What each flow delivered between the warm-up and the drain."""
    got = outcome.flows
    return np.asarray(got["delivered"] - got["delivered_in_warmup"] - outcome.drain.delivered)


def flow_columns(
    job: Job, outcome: Outcome, conditions: Conditions, ideal: Ideal | None = None
) -> Columns:
    """Without the spare flows that a closed loop never came to."""
    rows, got = job.flows.rows, outcome.flows
    start = np.where(rows["trigger"], got["start"], rows["start"])
    is_used = ~(rows["is_spare"] & np.isnan(start))
    finished = ~np.isnan(got["finish"])
    span = np.fmin(got["finish"], outcome.elapsed) - np.maximum(start, job.warmup)
    counted, completion = bytes_in_window(outcome), got["finish"] - start
    alone = (ideal or ideal_times(job.flows, conditions)).time if conditions.shaped else np.nan
    columns = {
        **{name: rows[name] for name in ("src", "dst", "src_port", "dst_port")},
        "protocol": job.flows.is_udp.astype(np.int8),
        "bytes": np.where(rows["size"], rows["size"], np.nan),
        "start_s": start,
        "delivered_bytes": got["delivered"],
        "goodput_bps": 8 * counted / np.where(span > 0, span, np.nan),
        "finished": finished,
        "fct_s": completion,
        "slowdown": np.round(completion / np.where(alone, alone, np.nan), RATIO_DIGITS),
        "retransmissions": got["retransmissions"],
        "longest_stall_s": got["longest_stall"],
        "reordered": got["reordered"],
        "seed": np.full(len(rows), job.seed),
    }
    return columns if is_used.all() else {name: all_[is_used] for name, all_ in columns.items()}


def link_columns(job: Job, outcome: Outcome, conditions: Conditions) -> Columns:
    wiring, got, span = conditions.fabric.wiring, outcome.links, outcome.elapsed - job.counted_from
    rates = wiring.rates * (1 if conditions.shaped else np.nan)
    return {
        **{"src": wiring.sources, "port": wiring.ports, "dst": wiring.targets, "rate_bps": rates},
        **{name: got[name] for name in ("packets", "bytes", "drops", "queue_mean", "queue_peak")},
        "utilisation": 8 * got["bytes"] / (span if span > 0 else np.nan) / rates,
        "load": (outcome.link_rates / rates[:, None]).astype(np.float32),
        "seed": np.full(len(rates), job.seed),
    }


def as_table(name: str, scheduler: str, columns: Columns, nodes: tuple[str, ...]) -> Any:
    """Text columns come as indices: of `nodes`, or of the protocols."""
    count, arrays = len(columns["src"]), []
    words = {"scheduler": [scheduler], "protocol": ["tcp", "udp"], "src": nodes, "dst": nodes}
    for field in SCHEMAS[name]:
        values = columns.get(field.name, np.zeros(count, np.int8))
        if field.name in words:
            arrays.append(texts_of(words[field.name]).take(array_of(values)))
        elif values.ndim == 2:
            offsets = np.arange(count + 1, dtype=np.int32) * values.shape[1]
            arrays.append(
                pyarrow.ListArray.from_arrays(array_of(offsets), array_of(values.ravel()))
            )
        else:
            if pyarrow.types.is_int64(field.type) and values.dtype.kind == "f":
                values = np.rint(values)
            arrays.append(array_of(values).cast(field.type, safe=False))
    return pyarrow.Table.from_arrays(arrays, schema=SCHEMAS[name])
