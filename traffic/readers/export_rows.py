"""The rows of a flow export: nfdump's CSV in any of its forms, or sflowtool's lines."""

import math
import re
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from flowloom.base.dates import parse_date
from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import plain_number, plain_size
from flowloom.traffic.readers.columns import SEPARATORS, split_cells

# Each field's names: in nfdump up to 1.7.4, in later ones, and in sflowtool.
_FIELDS = {
    "src": "sa srcaddr srcip",
    "dst": "da dstaddr dstip",
    "src_port": "sp srcport tcpsrcport udpsrcport",
    "dst_port": "dp dstport tcpdstport udpdstport",
    "protocol": "pr proto ipprotocol",
    "bytes": "ibyt byt bytes inbytes ipsize sampledpacketsize",
    "bytes_back": "obyt outbytes",
    "start": "ts firstseen unixsecondsutc localtime",
    "end": "te lastseen",
    "seconds": "td duration",
    "exporter": "ra routerip agent",
    "exporter_id": "exid exporterid",
    "ttl": "ipttl",
    "sampling": "meanskipcount",
}
_SIGNS = ({"sa", "da"}, {"srcaddr", "dstaddr", "firstseen"}, {"srcip", "dstip", "meanskipcount"})
# Of `sflowtool -l`, which prints no header.
_SFLOW_LINE = {
    **{"exporter": [1], "src": [9], "dst": [10], "protocol": [11], "ttl": [13]},
    **{"src_port": [14], "dst_port": [15], "bytes": [18, 17], "sampling": [19]},
}
_PROTOCOLS = {"6": "tcp", "17": "udp"}
_MOST_TITLE_LINES = 100
_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2100


class FiveTuple(NamedTuple):
    src: str
    dst: str
    protocol: str
    src_port: str
    dst_port: str

    def reversed(self) -> "FiveTuple":
        return FiveTuple(self.dst, self.src, self.protocol, self.dst_port, self.src_port)


class Layout(NamedTuple):
    line: int  # of its header, or 0
    separator: str
    places: Mapping[str, list[int]]  # by field; the first that is filled counts
    width: int

    @property
    def is_sampled(self) -> bool:
        """Whether each row is one packet."""
        return "sampling" in self.places


def find_layout(text: str) -> Layout | None:
    for number, line in enumerate(text[: 2**16].split("\n")[:_MOST_TITLE_LINES], 1):
        if found := re.match(
            rf'(?i)\s*"?(?:FLOW|CNTR)"?([{SEPARATORS}]) ?"?[\da-f]*[.:][\da-f.:]+', line
        ):
            return Layout(0, found[1], _SFLOW_LINE, 20)
        for separator in SEPARATORS:
            names = [name.lower() for name in split_cells(line[:2000].lstrip("#"), separator)]
            if any(sign <= set(names) for sign in _SIGNS):
                places = {
                    field: [names.index(name) for name in known.split() if name in names]
                    for field, known in _FIELDS.items()
                }
                places = {field: own for field, own in places.items() if own}
                return Layout(number, separator, places, 1 + max(map(max, places.values())))
    return None


def rows_of(text: str, path: Path, layout: Layout) -> Iterator[tuple[int, dict[str, str]]]:
    """Several exports may follow each other, each with its header and nfdump's summary."""
    if "bytes" not in layout.places:
        raise BadInputError(f"{path}:{layout.line}: no column has the bytes; export them too")
    lines, separator, is_summary = text.split("\n"), layout.separator, False
    header = lines[layout.line - 1] if layout.line else None
    for number, line in enumerate(lines[layout.line :], layout.line + 1):
        cells = (
            split_cells(line, separator)
            if '"' in line
            else line.split(separator.strip(" ") or None)
        )
        first = cells[0].strip().lower() if cells else ""
        is_summary = (is_summary or first in ("summary", "no matching flows")) and line != header
        if is_summary or line == header or first.startswith("#") or not "".join(cells).strip():
            continue
        if not layout.line and first != "flow":
            if first != "cntr" and len(cells) >= layout.width:
                assume(f"{path}: rows that begin with {cells[0][:20]!r} are left out")
            continue
        if len(cells) < layout.width:
            raise BadInputError(
                f"{path}:{number}: the row has {len(cells)} of {layout.width} fields; "
                "remove it, or export it again"
            )
        filled = ((f, cells[at].strip()) for f, own in layout.places.items() for at in own[::-1])
        yield number, {field: cell for field, cell in filled if cell not in ("", "-")}


def amount(row: Mapping[str, str], field: str, default: float | None = None) -> float:
    """nfdump writes a large count like 1.2 M, and a duration like 00:01:02.500."""
    if (text := row.get(field)) is None:
        if default is None:
            raise ValueError(f"its {field} is blank; fill in that cell")
        return default
    if text.isascii() and text.isdecimal() and len(text) < 20:
        return float(text)
    if clock := re.fullmatch(r"(?:(\d+)d )?(\d+):(\d\d):(\d\d(?:\.\d+)?)", text):
        return sum(
            float(n or 0) * unit
            for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    plain = plain_size(text) if field.startswith("bytes") else plain_number(text)
    if not (found := re.fullmatch(r"(\d{1,20}(?:\.\d*)?(?:e\+?\d\d?)?) ?([KMGT]?)", plain, re.I)):
        raise ValueError(f"its {field} is {text[:40]!r}; write a number")
    return float(found[1]) * math.pow(1000, " KMGT".index(found[2].upper() or " "))


def moment(row: Mapping[str, str], field: str) -> float:
    """Seconds since 1970. nfdump's fast CSV counts milliseconds."""
    if (seconds := parse_date(row.get(field, ""))) is not None:
        return seconds
    number = amount(row, field)
    if _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1] and not number.is_integer():
        raise ValueError(
            f"its {field}, {row[field]}, looks like a spreadsheet's count of days; write it like "
            "2026-12-25 14:30:00"
        )
    return number / 1000 if number > 1e11 else number


def five_tuple(row: Mapping[str, str], addresses: "Addresses") -> FiveTuple:
    protocol = row.get("protocol", "tcp").lower().removesuffix(".0")
    if protocol not in _PROTOCOLS and not re.fullmatch(r"[a-z\d][a-z\d+/_ -]*", protocol):
        raise ValueError(f"{protocol[:20]!r} is not a protocol; write it like TCP or 6")
    ends = addresses[row.get("src", "")], addresses[row.get("dst", "")]
    ports = row.get("src_port", ""), row.get("dst_port", "")
    return FiveTuple(*ends, _PROTOCOLS.get(protocol, protocol), *ports)


class Addresses(dict[str, str]):
    """Each checked once, and in one spelling."""

    def __missing__(self, text: str) -> str:
        try:
            self[text] = str(ip_address(text))
        except ValueError:
            raise ValueError(f"{text[:40]!r} is not an address; write it like 10.0.1.1") from None
        return self[text]
