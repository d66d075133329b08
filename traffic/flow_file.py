"""A file that lists flows. Its format is told by its content."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.text import read_text, table_lines
from flowloom.base.units import Size
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import MAX_FLOWS, Flow
from flowloom.traffic.readers import capture, captured_flows, hpcc, htsim, own
from flowloom.traffic.readers.columns import find_header
from flowloom.traffic.readers.starts import from_the_first
from flowloom.traffic.table import FlowTable


class _MatrixOptions(Parameters):
    start: htsim.TimeUnit | None = None


class _HpccOptions(Parameters):
    rows: Literal["counted", "all"] | None = None
    format: hpcc.Dialect | None = None
    payload: Annotated[Size, Field(le=2**30)] | None = None  # where sizes are in packets


def _format_of(text: str) -> str:
    opening = [line.cells for line in islice(table_lines(text[: 2**16]), 100)]
    # Another format's comments and closing prose may name its columns, as a header does.
    has_header = find_header(text[: 2**16].split("\n")) is not None
    for line in map("".join, opening):
        if re.match(r"[\d.]+->\d", line) and (not has_header or re.search(r"(?i)size\d", line)):
            return "htsim"
    for cells, following in pairwise([*opening[:10], [""]]):
        if len(cells) == 1 and cells[0].isdecimal():
            is_followed_by_flow = len(following) > 4 and all(
                cell.replace(".", "").isdecimal() if cell.count(".") == 3 else cell.isdecimal()
                for cell in following[:3]
            )
            if is_followed_by_flow or not has_header:
                return "hpcc"
    return "csv"


def lists_flows(text: str) -> bool:
    return _format_of(text) != "csv" or find_header(text[: 2**16].split("\n")) is not None


@dataclass(frozen=True)
class FlowFile:
    path: Path
    options: Mapping[str, str] = field(default_factory=dict)
    never_ends = False

    def mean_flow_bytes(self) -> None:
        return None

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        return list(self.table(fabric))

    def table(self, fabric: Fabric) -> FlowTable:
        if not (flows := self._read(fabric)):
            raise BadInputError(f"{self.path} has no flows; add a row like h0,h1,1MB,0")
        return flows if isinstance(flows, FlowTable) else FlowTable(flows, fabric)

    def _read(self, fabric: Fabric) -> Sequence[Flow]:
        path, owner = self.path, str(self.path)
        if capture.is_capture(path):
            Parameters.checked(owner, self.options)
            return captured_flows.read(path, fabric)
        text = read_text(path)
        if text.count("\n") > MAX_FLOWS + 100:
            raise BadInputError(f"{path} has over {MAX_FLOWS:,} rows; use fewer")
        kind = _format_of(text)
        if kind == "htsim":
            return htsim.read(text, path, fabric, _MatrixOptions.checked(owner, self.options).start)
        if kind == "hpcc":
            options = _HpccOptions.checked(owner, self.options)
            if self.options or not (table := hpcc.read_plain(text, path, fabric)):
                flows = hpcc.read(text, path, fabric, options.rows, options.format, options.payload)
                table = FlowTable(flows, fabric)
            table.rows["start"] = from_the_first(table.rows["start"], True, path)
            return table
        Parameters.checked(owner, self.options)
        return own.read_table(text, path, fabric)
