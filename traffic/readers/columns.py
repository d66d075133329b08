"""The header of a flow CSV: where it is, and what each of its columns holds."""

import csv
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flowloom.base.errors import unknown
from flowloom.base.labels import PACKET_UNITS, read_label
from flowloom.base.units import RATE_UNITS, SIZE_UNITS, TIME_UNITS

REQUIRED = ("src", "dst", "bytes")
_OTHER_ENDS = "ip|addr|address|ipaddress|rack|tor|leaf|pod"  # where no plainer column names them
# Each column's names, as a pattern for the name of a Label, and its units.
_COLUMNS = {
    "src": (f"(src|source|sender|from)(host|node|id|{_OTHER_ENDS})?", {""}),
    "dst": (f"(dst|dest|destination|receiver|target|to)(host|node|id|{_OTHER_ENDS})?", {""}),
    "bytes": ("(flow|message|msg)?(size|[kmg]?bytes|packets|pkts)", {*SIZE_UNITS, *PACKET_UNITS}),
    "start": (
        "(flow)?(start|arrival|begin)(time|at)?|time|timestamp|date|datetime",
        TIME_UNITS.keys(),
    ),
    "protocol": ("protocol|proto|transport", {""}),
    "rate": (
        "(send|sending|bit|data)?rate|bandwidth|bw|demand|throughput|[kmgt]?bps",
        RATE_UNITS.keys(),
    ),
}
_SECOND_CHOICE = re.compile(rf"({_OTHER_ENDS})$|^(date|demand|throughput|.?bps)", re.I)
SEPARATORS = ",;\t| "


class Header(NamedTuple):
    line: int
    separator: str
    names: list[str]


class Column(NamedTuple):
    position: int
    unit: str  # that its name gives
    has_our_name: bool


def split_cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def split_names(line: str, separator: str) -> list[str]:
    """A header's cells. It may be a comment, and a unit in brackets stays with its name."""
    return split_cells(re.sub(r" (?=[(\[])", "", line.lstrip("#")[:1000]), separator)


def _role(text: str) -> str | None:
    name, unit = read_label(text)
    if unit and name in ("flow", "message", "msg"):  # as in flow_bytes
        name = "size"
    for role, (names, units) in _COLUMNS.items():
        if re.fullmatch(names, name) and unit.lower() in units:
            return role
    return None


def find_header(lines: list[str], required: Sequence[str] = REQUIRED) -> Header | None:
    """A title may stand above it, and may hold the same words: the header has fewer others."""
    found = []
    for number, line in enumerate(lines[:100], 1):
        for separator in SEPARATORS:
            names = split_names(line, separator)
            roles = list(map(_role, names))
            if set(required) <= set(roles):
                doubt = separator == " ", line.startswith("#"), roles.count(None)
                found.append((doubt, Header(number, separator, names)))
                break
        else:
            if found and re.match(r"[^#]*\d", line):
                break  # the rows have begun
    return min(found)[1] if found else None


def _refuse_if_meant(name: str, columns: Mapping[str, Column]) -> None:
    """To ignore a misspelt column would lose a start, a protocol or a rate."""
    absent = [role for role in _COLUMNS if role not in columns]
    if difflib.get_close_matches(name.lower(), absent, cutoff=0.8):
        raise unknown("column", name, _COLUMNS)
    if "start" in absent and re.search("start|arriv|begin|when", name, re.I):
        raise ValueError(f"unknown column {name!r}; if it is the start, name it like start_ms")


def assign_columns(header: Header) -> tuple[dict[str, Column], list[str]]:
    """The columns by our names for them, and the names of those that are not used."""
    columns, roles = {}, list(map(_role, header.names))
    for role in dict.fromkeys(filter(None, roles)):
        fitting = {at: name for at, name in enumerate(header.names) if roles[at] == role}
        exact = {at: name for at, name in fitting.items() if name.lower() == role}
        plain = {at: name for at, name in fitting.items() if not _SECOND_CHOICE.search(name)}
        (at, name), *others = (exact or plain or fitting).items()
        if others and exact:
            raise ValueError(f"{role} appears twice; keep one")
        if others:
            raise ValueError(f"{name} and {others[0][1]} could both be {role}; name one {role}")
        columns[role] = Column(at, read_label(name).unit, bool(exact))
    used = {column.position for column in columns.values()}
    unused = [name for at, name in enumerate(header.names) if name and at not in used]
    for name in unused:
        _refuse_if_meant(name, columns)
    return columns, unused
