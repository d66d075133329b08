"""A file as traffic. Its kind is told by its content."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Literal

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.text import read_text, table_lines
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import MAX_FLOWS, Flow
from flowloom.traffic.readers import capture, captured_flows, hpcc, htsim, own


class _MatrixOptions(Parameters):
    start: htsim.TimeUnit | None = None


class _HpccOptions(Parameters):
    rows: Literal["counted", "all"] | None = None


@dataclass(frozen=True)
class FlowFile:
    path: Path
    options: Mapping[str, str] = field(default_factory=dict)
    never_ends = False

    def mean_flow_bytes(self) -> None:
        return None

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        if not (flows := self._read(fabric)):
            raise BadInputError(f"{self.path} has no flows; add a row like h0,h1,1MB,0")
        return flows

    def _read(self, fabric: Fabric) -> list[Flow]:
        path, owner = self.path, str(self.path)
        if capture.is_capture(path):
            Parameters.checked(owner, self.options)
            return captured_flows.read(path, fabric)
        text = read_text(path)
        if text.count("\n") > MAX_FLOWS + 100:
            raise BadInputError(f"{path} has over {MAX_FLOWS:,} rows; use fewer")
        opening = [line.cells for line in islice(table_lines(text[: 2**16]), 100)]
        if not any({"src", "dst", "bytes"} <= set(map(str.lower, cells)) for cells in opening):
            if any(re.match(r"\d+->\d", "".join(cells)) for cells in opening):
                return htsim.read(
                    text, path, fabric, _MatrixOptions.checked(owner, self.options).start
                )
            if any(len(cells) == 1 and cells[0].isdecimal() for cells in opening[:10]):
                return hpcc.read(text, path, fabric, _HpccOptions.checked(owner, self.options).rows)
        Parameters.checked(owner, self.options)
        return own.read(text, path, fabric)
