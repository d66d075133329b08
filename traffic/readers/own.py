"""Our own flow file: a CSV with `src,dst,bytes,start`, and optionally `protocol` and `rate`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from flowloom.base.dates import parse_date
from flowloom.base.errors import BadInputError, unknown
from flowloom.base.labels import PACKET_UNITS, with_unit
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import blaming, has_decimal_commas, plain_number, plain_size, table_lines
from flowloom.base.units import parse_link_rate, parse_size, parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import IP_PROTOCOL, Flow
from flowloom.traffic.readers import bulk
from flowloom.traffic.readers.columns import (
    REQUIRED,
    SEPARATORS,
    Column,
    Header,
    assign_columns,
    find_header,
    split_cells,
)
from flowloom.traffic.readers.remarks import size_unit_in, start_unit_in
from flowloom.traffic.readers.starts import from_the_first
from flowloom.traffic.sizes import PACKET_BYTES
from flowloom.traffic.table import FlowTable

_ENDLESS = "inf"
_SPREADSHEET_ERROR = r"#[A-Z][A-Z/0]*[!?A]"  # such as #REF!, #DIV/0! and #N/A
_LATE_START = 60.0
_LONGEST_ROW = 10_000
_BYTE_UNITS = ("", "b", "byte", "bytes")
_PROTOCOLS = {text: name for name, number in IP_PROTOCOL.items() for text in (name, str(number))}


def parse_flow_size(text: str, unit: str = "") -> int | None:
    """`unit` is for a number that has none."""
    if text.lower() == _ENDLESS:
        return None
    if unit.lower() in PACKET_UNITS:
        size = parse_size(plain_size(text)) * (1 if text[-1].isalpha() else round(PACKET_BYTES))
    elif unit.lower() in _BYTE_UNITS:
        size = parse_size(plain_size(text))
    else:
        size = parse_size(with_unit(plain_number(text), unit))
    if not 0 < size < 2**62:
        raise ValueError(f"a flow cannot have {text} bytes; give at least 1, or {_ENDLESS}")
    return size


def find_ends(fabric: Fabric, sender: str, receiver: str) -> tuple[str, str]:
    src, dst = fabric.find_host(sender).name, fabric.find_host(receiver).name
    if src == dst:
        raise ValueError(f"{src} sends to itself; name two hosts")
    return src, dst


def _records(lines: list[str], first: int, header: Header, path: Path) -> Iterator[tuple[int, str]]:
    """Lines from number `first` on, joined where a spreadsheet's cell holds several."""
    opens_quote = re.compile(rf'([^#]*{re.escape(header.separator)})? *"([^"]|"")*')
    numbered = enumerate(lines, first)
    for number, line in numbered:
        while len(line) <= _LONGEST_ROW and line.count('"') % 2 and opens_quote.fullmatch(line):
            if (following := next(numbered, None)) is None:
                raise BadInputError(f"{path}:{number}: a quote is never closed; close it")
            line += f" {following[1]}"
        if len(line) > _LONGEST_ROW:
            raise BadInputError(f"{path}:{number}: the line is too long for a flow")
        yield number, line


class Table:
    def __init__(
        self, path: Path, header: Header, columns: Mapping[str, Column], may_group: bool
    ) -> None:
        self._plain = plain_size if may_group else plain_number
        self._path, self._header, self._columns = path, header, columns
        self._used = {column.position for column in columns.values()}
        self._filled = [columns[role].position for role in (*REQUIRED, "start") if role in columns]
        self.has_dates = False
        self._names = [name.lower().replace(" ", "") for name in header.names]

    def _fits(self, cells: list[str]) -> bool:
        is_filled = all(at < len(cells) and cells[at] for at in self._filled)
        return is_filled and not any(cells[len(self._names) :])

    def _looks_like_a_flow(self, cells: list[str]) -> bool:
        size = self._columns["bytes"].position
        return self._fits(cells) and bool(re.match(rf"\d|{_ENDLESS}", cells[size], re.I))

    def _cells(self, line: str) -> list[str]:
        """A # begins a comment, except in a column that is not used: there it may be an id."""
        separator = self._header.separator
        cells = split_cells(line, separator)
        if "#" not in line:
            return cells
        if 0 in self._filled and re.fullmatch(_SPREADSHEET_ERROR, cells[0]):
            return cells[:1]
        if line.lstrip().startswith("#"):
            if 0 not in self._used and re.match(r"\s*#\S", line) and self._looks_like_a_flow(cells):
                assume(f"{self._path}: a row whose first cell begins with # is read as a flow")
                return cells
            if self._looks_like_a_flow(split_cells(line.strip().lstrip("#"), separator)):
                assume(f"{self._path}: a row after a # is a comment, and is left out")
            return []
        for at, cell in enumerate(cells):
            if "#" in cell and (at in self._used or at >= len(self._names)):
                cells[at:] = [cell.partition("#")[0].strip()]
        return cells if self._fits(cells) else split_cells(line.partition("#")[0], separator)

    def _misfit(self, cells: list[str], line: str) -> str:
        header = self._header
        for at, cell in enumerate(split_cells(line, header.separator)[: len(self._names)]):
            if at in self._filled and re.fullmatch(_SPREADSHEET_ERROR, cell):
                return f"its {header.names[at]} is {cell}, a spreadsheet's error; fix that cell"
        for blank in (
            at for at in self._filled if len(cells) == len(self._names) and not cells[at]
        ):
            return f"its {header.names[blank]} is blank; fill in that cell"
        names = header.separator.join(filter(None, header.names))
        return f"the row does not fit the header; give {names}"

    def rows(self, lines: list[str], first: int) -> Iterator[tuple[int, dict[str, str]]]:
        path, header = self._path, self._header
        for number, line in _records(lines, first, header, path):
            cells = self._cells(line)
            if not any(cells) or [cell.lower().replace(" ", "") for cell in cells] == self._names:
                continue
            if not self._fits(cells):
                raise BadInputError(f"{path}:{number}: {self._misfit(cells, line)}")
            cells += [""] * (len(self._names) - len(cells))
            yield number, {role: cells[one.position] for role, one in self._columns.items()}

    def _amount(self, row: Mapping[str, str], role: str, default: str) -> str:
        if not row.get(role):
            return default
        return with_unit(self._plain(row[role]), self._columns[role].unit)

    def _leave_out(self, role: str, fault: Exception, what: str) -> None:
        """Under another tool's name, a column may mean something else, so a note will do."""
        if (column := self._columns[role]).has_our_name:
            raise fault
        assume(f"{self._path}: {self._header.names[column.position]} is not used {what}")

    def _start(self, cell: str) -> float:
        if (date := parse_date(cell)) is None:
            return parse_time(self._amount({"start": cell}, "start", ""))
        self.has_dates = True
        return date

    def _size(self, cell: str) -> int | None:
        return parse_flow_size(self._plain(cell), self._columns["bytes"].unit)

    def _rate(self, row: Mapping[str, str], fabric: Fabric) -> float | None:
        """None for TCP."""
        protocol = (row.get("protocol") or "tcp").lower()
        if _PROTOCOLS.get(protocol) == "udp":
            rate = parse_link_rate(self._amount(row, "rate", "100%"))
            return rate.of(fabric.access_rate(fabric.find_host(row["src"]).name))
        if protocol not in _PROTOCOLS:
            fault = unknown("protocol", protocol, IP_PROTOCOL)
            self._leave_out("protocol", fault, "where it is neither tcp nor udp: those run as TCP")
        if row.get("rate"):
            advice = "TCP finds its own rate; set protocol to udp or leave rate empty"
            self._leave_out("rate", ValueError(advice), "for TCP, which finds its own rate")
        return None

    def flow(self, row: Mapping[str, str], fabric: Fabric) -> Flow:
        src, dst = find_ends(fabric, row["src"], row["dst"])
        size, start = (
            self._size(row["bytes"]),
            self._start(row["start"]) if row.get("start") else 0.0,
        )
        rate = self._rate(row, fabric)
        return Flow(src, dst, size, start, "tcp" if rate is None else "udp", rate)

    def by_line(self, block: str, first: int, fabric: Fabric) -> NDArray[Any]:
        def flows() -> Iterator[Flow]:
            for number, row in self.rows(block.split("\n"), first):
                try:
                    yield self.flow(row, fabric)
                except (ValueError, BadInputError) as error:
                    raise BadInputError(f"{self._path}:{number}: {error}") from None

        return FlowTable(list(flows()), fabric).rows

    def by_column(self, block: str, fabric: Fabric) -> NDArray[Any]:
        """The same, for rows that are all alike. Otherwise it raises, and does not say where."""
        if "#" in block:
            raise ValueError("it has a comment")
        found = bulk.columns_of(block, self._header.separator, len(self._names))
        cells = {role: found[column.position] for role, column in self._columns.items()}
        rows = bulk.rows_between(fabric, cells["src"], cells["dst"], str.strip)
        in_bytes = self._columns["bytes"].unit.lower() in _BYTE_UNITS
        sizes = bulk.whole_numbers(cells["bytes"]) if in_bytes else None
        if sizes is None:
            sizes = bulk.by_value(cells["bytes"], lambda cell: self._size(cell.strip()) or 0, int)
        rows["size"] = sizes
        if "start" in cells:
            is_plain = self._plain is plain_number
            starts = bulk.seconds(cells["start"], self._columns["start"].unit) if is_plain else None
            if starts is None:
                starts = bulk.by_value(
                    cells["start"], lambda cell: self._start(cell.strip()), float
                )
            rows["start"] = starts
        if roles := [role for role in ("protocol", "rate") if role in cells]:

            def rate_of(own: tuple[str, ...]) -> float:
                row = dict(zip(["src", *roles], map(str.strip, own), strict=True))
                return self._rate(row, fabric) or 0.0

            rows["rate"] = bulk.by_value(
                zip(*map(cells.__getitem__, ["src", *roles]), strict=True), rate_of, float
            )
        return rows


def columns_in(
    path: Path, lines: list[str], header: Header, more: Mapping[str, Column]
) -> dict[str, Column]:
    """`more` are those that the caller has found for itself."""
    with blaming(f"{path}:{header.line}"):
        columns, unused = assign_columns(header)
    columns |= more
    taken = {header.names[column.position] for column in more.values()}
    unused = [name for name in unused if name not in taken]
    name_unused(path, (f"the column {name}" for name in unused))
    if unused and "start" not in columns:
        assume(f"{path}: no column is named start, so every flow starts at 0")
    remarks = "\n".join(lines[: header.line - 1])
    for role, unit_in in (("bytes", size_unit_in), ("start", start_unit_in)):
        if role in columns and not columns[role].unit:
            columns[role] = columns[role]._replace(unit=unit_in(remarks, path))
    if columns["bytes"].unit.lower() in PACKET_UNITS:
        assume(f"{path}: a packet is read as {PACKET_BYTES:,.0f} bytes")
    return columns


def _header_for(lines: list[str]) -> str:
    """With the separator that the rows have."""
    row = next((line for line in lines if re.match(r"[^#]*\d", line)), ",,,")
    separator = next((one for one in SEPARATORS if one in row.strip()), ",")
    names = (*REQUIRED, "start")[: max(len(split_cells(row, separator)), len(REQUIRED))]
    return separator.replace("\t", " ").join(names)  # a tab would not survive a terminal


def _has_times_with_units(lines: list[str]) -> bool:
    return any(re.search(r"\d ?([mnuµ]?s|min|h)\b", line) for line in lines)


def read_table(text: str, path: Path, fabric: Fabric) -> FlowTable:
    lines = [found[0].removesuffix("\n") for found in islice(re.finditer(r".*\n?", text), 100)]
    if (header := find_header(lines)) is None:
        widths = [len(cells) for _, cells in table_lines("\n".join(lines))]
        is_square = len(widths) > 1 and set(widths) == {len(widths)}
        other = f"if it is a matrix, give {path.name}:between=racks, or else " * is_square
        raise BadInputError(
            f"{path} has no header; {other}begin it with the line {_header_for(lines)}"
        )
    columns = columns_in(path, lines, header, {})
    table = Table(path, header, columns, has_decimal_commas(text))
    start, number, parts = sum(len(line) + 1 for line in lines[: header.line]), header.line + 1, []
    # A quoted cell may hold several lines, so such a file cannot be cut into blocks.
    has_quotes = text.find('"', start) >= 0
    for block in [text[start:]] if has_quotes else bulk.blocks(text, start):
        rows = None
        with suppress(ValueError, BadInputError, IndexError):
            if not has_quotes and len(block) > _LONGEST_ROW and header.separator != " ":
                rows = table.by_column(block, fabric)
        parts.append(table.by_line(block, number, fabric) if rows is None else rows)
        number += block.count("\n")
    flows = FlowTable.of_rows(parts, fabric)
    if "start" not in columns or not len(flows):
        return flows
    has_unit = bool(table.has_dates or columns["start"].unit or _has_times_with_units(lines))
    flows.rows["start"] = from_the_first(flows.rows["start"], has_unit, path)
    if (first := flows.rows["start"].min()) >= _LATE_START and not has_unit:
        assume(
            f"{path}: its starts are read as seconds, so the first flow starts at {first:,.0f} s; "
            "for another unit, name the column like start_ns"
        )
    return flows


def read(text: str, path: Path, fabric: Fabric) -> list[Flow]:
    return list(read_table(text, path, fabric))
