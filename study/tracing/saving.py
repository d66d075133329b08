"""A trace's files, in a folder of the run's directory."""

import io
import re

import pyarrow.parquet

from flowloom.base.notes import assume
from flowloom.base.units import format_time
from flowloom.engines.interface import Conditions, Job, Outcome
from flowloom.study.storing.run_directory import RunWriter
from flowloom.study.tracing.names import Names
from flowloom.study.tracing.pcap import captures
from flowloom.study.tracing.perfetto import timeline
from flowloom.study.tracing.tables import trace_tables


def _file_name(text: str) -> str:
    return re.sub(r"[^\w.=+]+", "-", text).strip("-.")[-80:]


def save_trace(
    run: RunWriter, name: str, turn: int, job: Job, outcome: Outcome, conditions: Conditions
) -> None:
    """`turn` is the scheduler's place in the run, from 0."""
    order, trace, names = job.trace, outcome.trace, Names(conditions.fabric, job.flows)
    assert order is not None
    assert trace is not None
    tables = trace_tables(trace, order, outcome.elapsed + outcome.drain.seconds, names)
    if trace.full_at is not None:
        assume(
            f"the trace of {name} was full at {format_time(trace.full_at)}, and ends there; "
            "choose fewer flows or links, or a later start"
        )
    if not tables:
        assume(f"the trace of {name} is empty, since nothing that it names happened")
    if order.captures and conditions.switch == "arrays":
        assume("the flow engine has no packets, so it writes no pcap; use --engine packet")
    folder = run.folder(f"trace/{turn + 1}-{_file_name(name)}")
    for table_name, table in tables.items():
        pyarrow.parquet.write_table(table, content := io.BytesIO())
        folder.save_bytes(f"{table_name}.parquet", content.getvalue())
    for link, capture in captures(trace, conditions.fabric.is_roce):
        ends = f"{names.sources[2 * link]}-{names.targets[2 * link]}"
        is_parallel = "port" in names.link(2 * link).rpartition("→")[2]
        suffix = f"-port{names.ports[2 * link]}" * is_parallel
        folder.save_bytes(f"{_file_name(ends)}{suffix}.pcap", capture)
    folder.save_bytes("timeline.json", timeline(tables, order, outcome, names))
