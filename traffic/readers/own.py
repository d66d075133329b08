"""Our own flow file: a CSV with `src,dst,bytes,start`, and optionally `protocol` and `rate`."""

import csv
import difflib
import re
from collections.abc import Iterator
from pathlib import Path

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.text import plain_number
from flowloom.base.units import parse_link_rate, parse_size, parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow

_REQUIRED = ("src", "dst", "bytes")
_COLUMNS = (*_REQUIRED, "start", "protocol", "rate")
_SEPARATORS = ",;\t| "
_ENDLESS = "inf"


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and the columns. A title may stand above."""
    for number, line in enumerate(lines[:100], 1):
        for separator in _SEPARATORS:
            columns = [cell.lower() for cell in _cells(line.lstrip("#")[:1000], separator)]
            if all(name in columns for name in _REQUIRED):
                return number, separator, columns
    raise BadInputError(f"{path} has no header; begin it with the line src,dst,bytes,start")


def _may_be_meant(name: str, columns: list[str]) -> bool:
    """Whether ignoring this column might lose a start, a protocol or a rate."""
    absent = [known for known in _COLUMNS if known not in columns]
    return "start" in absent or bool(difflib.get_close_matches(name, absent, cutoff=0.5))


def parse_flow_size(text: str) -> int | None:
    if text.lower() == _ENDLESS:
        return None
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", text):
        raise ValueError(f"the point in {text!r} is ambiguous; write bytes without grouping")
    size = parse_size(plain_number(text))
    if not 0 < size < 2**62:
        raise ValueError(f"a flow cannot have {text} bytes; give at least 1, or {_ENDLESS}")
    return size


def find_ends(fabric: Fabric, sender: str, receiver: str) -> tuple[str, str]:
    src, dst = fabric.find_host(sender).name, fabric.find_host(receiver).name
    if src == dst:
        raise ValueError(f"{src} sends to itself; name two hosts")
    return src, dst


def _flow(row: dict[str, str], fabric: Fabric) -> Flow:
    src, dst = find_ends(fabric, row["src"], row["dst"])
    size, start = parse_flow_size(row["bytes"]), parse_time(plain_number(row.get("start") or "0"))
    protocol = (row.get("protocol") or "tcp").lower()
    if protocol == "udp":
        rate = parse_link_rate(plain_number(row.get("rate") or "100%"))
        return Flow(src, dst, size, start, "udp", rate.of(fabric.access_rate(src)))
    if protocol != "tcp":
        raise unknown("protocol", protocol, ("tcp", "udp"))
    if row.get("rate"):
        raise ValueError("TCP finds its own rate; set protocol to udp or leave rate empty")
    return Flow(src, dst, size, start)


def _rows(text: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    lines = text.split("\n")
    header, separator, columns = _find_header(lines, path)
    for name in filter(None, columns):
        if name not in _COLUMNS and _may_be_meant(name, columns):
            raise BadInputError(f"{path}:{header}: {unknown('column', name, _COLUMNS)}")
        if columns.count(name) > 1:
            raise BadInputError(f"{path}:{header}: {name} stands twice; keep one")
    filled = {*_REQUIRED, "start"}.intersection(columns)
    for number, line in enumerate(lines[header:], header + 1):
        if len(line) > 10_000:
            raise BadInputError(f"{path}:{number}: the line is too long for a flow")
        cells = _cells(line.partition("#")[0], separator)
        if not any(cells) or [cell.lower() for cell in cells] == columns:
            continue
        row = dict(zip(columns, cells, strict=False))
        if any(cells[len(columns) :]) or not all(map(row.get, filled)):
            raise BadInputError(
                f"{path}:{number}: the row does not fit the header; "
                f"give {separator.join(filter(None, columns))}"
            )
        yield number, row


def read(text: str, path: Path, fabric: Fabric) -> list[Flow]:
    flows = []
    for number, row in _rows(text, path):
        try:
            flows.append(_flow(row, fabric))
        except (ValueError, BadInputError) as error:
            raise BadInputError(f"{path}:{number}: {error}") from None
    return flows
