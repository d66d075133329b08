"""The flow files of ns3-rdma and its descendants: a count, then a flow on each line.

HPCC       src dst priority port bytes start
ConWeave   src dst priority bytes start
Parsimon   id src dst priority port bytes start
ns3-rdma   src dst priority packets start end
"""

import itertools
from pathlib import Path
from typing import Literal

from flowloom.base.dates import parse_date
from flowloom.base.errors import BadInputError
from flowloom.base.labels import PACKET_UNITS, with_unit
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import Line, blaming, plain_number, table_lines, whole_number
from flowloom.base.units import parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.readers import bulk
from flowloom.traffic.readers.own import find_ends, parse_flow_size
from flowloom.traffic.readers.remarks import size_unit_in, start_unit_in
from flowloom.traffic.sizes import PACKET_BYTES
from flowloom.traffic.table import FlowTable

Dialect = Literal["hpcc", "rdma"]
_RDMA_PAYLOAD = 1000  # PACKET_PAYLOAD_SIZE in ns3-rdma's own configuration
_SAMPLE_ROWS = 500
_WITH_ID = 7  # cells, as Parsimon and m3 write them
_HPCC_PORT = "100"  # the only one that its generator writes


def _counted_rows(text: str, path: Path, rows: str | None) -> list[Line]:
    lines = itertools.dropwhile(
        lambda line: not all(map(str.isdecimal, line.cells)), table_lines(text)
    )
    number, cells = next(lines)
    with blaming(f"{path}:{number}"):
        count = whole_number(" ".join(cells), "the count of flows")
    found: list[Line] = []
    for line in lines:
        number, cells = line
        if len(found) >= count:
            if not cells[0].isdecimal():
                break  # HPCC's own files end in prose
            if rows != "all":
                if rows is None:
                    assume(
                        f"{path}:{number}: rows past the count of {count} are left out, as in "
                        f"HPCC; {path.name}:rows=all reads them"
                    )
                break
        found.append(line)
        if len(cells) != len(found[0].cells) or len(cells) not in (5, 6, _WITH_ID):
            raise BadInputError(
                f"{path}:{number}: this is not a flow; write src dst priority port bytes start on "
                "each line, or for a size distribution use poisson:sizes=FILE"
            )
    if len(found) < count:
        raise BadInputError(f"{path}:{number}: it ends after {len(found)} flows; give all {count}")
    return found


def _ends_in_two_times(cells: list[str]) -> bool:
    """As HPCC's, such a row would have fewer bytes than seconds before its start."""
    try:
        return len(cells) == 6 and float(plain_number(cells[4])) < float(plain_number(cells[5]))
    except ValueError:
        return False


def _is_rdma(rows: list[Line]) -> bool:
    timed = [cells for _, cells in rows if _ends_in_two_times(cells)]
    if any(not cells[4].isdecimal() or not cells[4].strip("0") for cells in timed):
        return True  # that is no count of bytes
    return len(timed) == len(rows) and any(cells[3] != _HPCC_PORT for cells in timed)


def read_plain(text: str, path: Path, fabric: Fabric) -> FlowTable | None:
    """Quickly, if the file is large and just as HPCC's generator writes them."""
    opening = text[: 2**16].split("\n")[: _SAMPLE_ROWS + 1]
    if not (len(opening) > _SAMPLE_ROWS and opening[0].strip().isdecimal()):
        return None
    sample, parts = "\n".join([str(_SAMPLE_ROWS), *opening[1:]]), []
    width = len(opening[1].split())
    try:
        if _is_rdma(_counted_rows(sample, path, None)):
            return None
        for block in bulk.blocks(text, len(opening[0]) + 1):
            columns = bulk.columns_of(block, " ", width)
            ids = [columns.pop(0)] if width == _WITH_ID else []
            senders, receivers, *others, sizes, starts = columns
            rows = bulk.rows_between(
                fabric, senders, receivers, lambda cell: str(whole_number(cell, ""))
            )
            for cells in (*ids, *others):
                bulk.by_value(cells, lambda cell: whole_number(cell, ""), int)
            size, start = bulk.whole_numbers(sizes), bulk.seconds(starts, "")
            if size is None or start is None:
                return None
            rows["size"], rows["start"] = size, start
            parts.append(rows)
    except (ValueError, BadInputError):
        return None
    if sum(map(len, parts)) != int(opening[0]):
        return None
    read(sample, path, fabric, None)  # for its notes
    return FlowTable.of_rows(parts, fabric)


def read(
    text: str,
    path: Path,
    fabric: Fabric,
    rows: str | None,
    dialect: Dialect | None = None,
    payload: int | None = None,
) -> list[Flow]:
    """`payload` is the bytes in a packet, where sizes are in packets."""
    found = _counted_rows(text, path, rows)
    is_rdma = dialect == "rdma" or (dialect is None and _is_rdma(found))
    has_six = any(len(cells) == 6 for _, cells in found[:1])
    if dialect == "rdma" and not has_six:
        raise BadInputError(f"{path} lacks ns3-rdma's six columns; leave out format=")
    if is_rdma and dialect is None:
        assume(f"{path} is read as ns3-rdma's; {path.name}:format=hpcc reads it as HPCC's")
    size_unit = "packets" if is_rdma else size_unit_in(text, path)
    start_unit, scale = start_unit_in(text, path), 1
    if size_unit.lower() in PACKET_UNITS:
        size_unit, scale = "", payload or (_RDMA_PAYLOAD if is_rdma else round(PACKET_BYTES))
        if payload is None:
            assume(
                f"{path}: a packet is read as {scale:,} bytes; set it with {path.name}:payload=N"
            )
    elif payload is not None:
        raise BadInputError(
            f"{path} does not count packets; leave out payload=, or add format=rdma"
        )
    unused = ["priorities", "end times" if is_rdma else "ports"] if has_six else ["priorities"]
    if has_ids := any(len(cells) == _WITH_ID for _, cells in found[:1]):
        unused = ["ids", "priorities", "ports"]
    name_unused(path, (f"the flows' {part}" for part in unused))
    flows = []
    for number, cells in found:
        *numbers, size_text, start = cells[:-1] if is_rdma else cells
        with blaming(f"{path}:{number}"):
            whole = [
                cell if cell.count(".") == 3 else str(whole_number(cell, "a node or a port"))
                for cell in numbers
            ]
            src, dst, *_ = whole[has_ids:]
            size = parse_flow_size(size_text, size_unit)
            if size and size * scale >= 2**62:
                raise ValueError(f"{size_text} packets are too many; give fewer")
            seconds = parse_date(start) or parse_time(with_unit(plain_number(start), start_unit))
            flows.append(Flow(*find_ends(fabric, src, dst), size and size * scale, seconds))
    return flows
