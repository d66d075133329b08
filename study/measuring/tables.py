"""A result's per-flow and per-link tables, in Arrow.

Arrow takes 40 MB, so a run imports it only once a simulator has given its own memory back.
"""

from typing import Any

import numpy as np
import pyarrow

from flowloom.study.measuring.arrow import array_of, texts_of
from flowloom.study.measuring.records import Columns as Columns
from flowloom.study.measuring.records import flow_columns as flow_columns
from flowloom.study.measuring.records import link_columns as link_columns


def _schema(columns: str) -> Any:
    return pyarrow.schema([tuple(column.split(":")) for column in columns.split()])


SCHEMAS = {
    "flows": _schema(
        "scheduler:string src:string dst:string protocol:string src_port:int32 dst_port:int32 "
        "bytes:int64 start_s:double delivered_bytes:int64 goodput_bps:double finished:bool "
        "fct_s:double slowdown:double retransmissions:int64 longest_stall_s:double reordered:int64 "
        "seed:int64 in_warmup:bool flow:int64 standalone_s:double "
        "job:int64 iteration:int64 messages:int64"
    ),
    "links": _schema(
        "scheduler:string src:string port:int32 dst:string rate_bps:double packets:int64 "
        "bytes:int64 drops:int64 utilisation:double queue_mean:double queue_peak:int64"
    )
    .append(pyarrow.field("load", pyarrow.list_(pyarrow.float32())))
    .append(pyarrow.field("seed", pyarrow.int64()))
    .append(pyarrow.field("pauses", pyarrow.int64()))
    .append(pyarrow.field("paused_s", pyarrow.float64())),
}


def as_table(name: str, scheduler: str, columns: Columns, nodes: tuple[str, ...]) -> Any:
    """Text columns come as indices: of `nodes`, or of the protocols."""
    count, arrays = len(columns["src"]), []
    words = {
        "scheduler": [scheduler],
        "protocol": ["tcp", "udp", "roce"],
        "src": nodes,
        "dst": nodes,
    }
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
