"""HPCC's flow file: a count, then `src dst priority port bytes start`. ConWeave's has no port."""

import itertools
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import blaming, plain_number, table_lines, whole_number
from flowloom.base.units import parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.readers.own import find_ends, parse_flow_size


def _flow(cells: list[str], width: int, fabric: Fabric) -> Flow:
    if len(cells) != width or width not in (5, 6):
        raise ValueError(
            "this is not a flow; write src dst priority port bytes start on each line, or for "
            "a size distribution use poisson:sizes=FILE"
        )
    src, dst, *_ = (str(whole_number(cell, "a node or a port")) for cell in cells[:-2])
    size, start = parse_flow_size(cells[-2]), parse_time(plain_number(cells[-1]))
    return Flow(*find_ends(fabric, src, dst), size, start)


def read(text: str, path: Path, fabric: Fabric, rows: str | None) -> list[Flow]:
    lines = itertools.dropwhile(
        lambda line: not all(map(str.isdecimal, line.cells)), table_lines(text)
    )
    number, cells = next(lines)
    with blaming(f"{path}:{number}"):
        count = whole_number(" ".join(cells), "the count of flows")
    flows: list[Flow] = []
    width = 0
    for number, cells in lines:
        if len(flows) >= count:
            if not cells[0].isdecimal():
                break  # HPCC's own files end in prose
            if rows != "all":
                if rows is None:
                    assume(
                        f"{path}:{number}: rows past the count of {count} are left out, as in "
                        f"HPCC; {path.name}:rows=all reads them"
                    )
                break
        width = width or len(cells)
        with blaming(f"{path}:{number}"):
            flows.append(_flow(cells, width, fabric))
    if len(flows) < count:
        raise BadInputError(f"{path}:{number}: it ends after {len(flows)} flows; give all {count}")
    return flows
