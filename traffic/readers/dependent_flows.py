"""A CSV of flows with an `after` column, which names by `id` the flows that each waits for."""

import graphlib
import re
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.labels import read_label, with_unit
from flowloom.base.text import blaming, has_decimal_commas, plain_number
from flowloom.base.units import parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.readers import own
from flowloom.traffic.readers.columns import Column, Header, find_header

_NAMES = {"after": "after|waitsfor|dependson", "id": "(flow)?id|name", "compute": "compute"}


class DependentFlow(NamedTuple):
    flow: Flow
    after: list[int]  # by their places in the file
    compute: float  # seconds between the last of those and its own start


def _own_columns(header: Header) -> dict[str, Column]:
    labels = list(map(read_label, header.names))
    return {
        role: Column(at, unit, True)
        for role, names in _NAMES.items()
        for at, (name, unit) in reversed(list(enumerate(labels)))
        if re.fullmatch(names, name)
    }


def header_in(text: str) -> Header | None:
    header = find_header(text[: 2**16].split("\n"))
    return header if header and "after" in _own_columns(header) else None


def _numbered_rows(text: str, path: Path) -> tuple[own.Table, dict[int, dict[str, str]], str]:
    """And the unit of `compute`."""
    lines = text.split("\n")
    if (header := header_in(text)) is None or "id" not in (more := _own_columns(header)):
        raise BadInputError(
            f"{path}: its flows wait for others, but have no names; add a column id"
        )
    columns = own.columns_in(path, lines, header, more)
    table = own.Table(path, header, columns, has_decimal_commas(text))
    rows = dict(table.rows(lines[header.line :], header.line + 1))
    return table, rows, more["compute"].unit if "compute" in more else ""


def _waits(rows: dict[int, dict[str, str]], path: Path) -> list[list[int]]:
    places, lines, waits = dict[str, int](), list(rows), []
    for place, (line, row) in enumerate(rows.items()):
        if row["id"] and places.setdefault(row["id"], place) != place:
            raise BadInputError(f"{path}:{line}: two flows have the id {row['id']}; change one")
    for line, row in rows.items():
        names = (
            [row["after"]] if row["after"] in places else re.findall(r"[^\s,;/|]+", row["after"])
        )
        with blaming(f"{path}:{line}"):
            for name in (name for name in names if name not in places):
                raise unknown("flow", name, places)
        waits.append([places[name] for name in names])
    try:
        graphlib.TopologicalSorter(dict(enumerate(waits))).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        chain = " waits for ".join(rows[lines[place]]["id"] for place in cycle[:8])
        raise BadInputError(f"{path}:{lines[cycle[0]]}: {chain}; break that cycle") from None
    return waits


def facts(text: str, path: Path) -> dict[str, float]:
    waits = _waits(_numbered_rows(text, path)[1], path)
    return {"flows": len(waits), "dependencies": sum(map(len, waits))}


def read(text: str, path: Path, fabric: Fabric) -> list[DependentFlow]:
    table, rows, unit = _numbered_rows(text, path)
    if not rows:
        raise BadInputError(f"{path} has no flows; add some")
    flows = []
    for (line, row), after in zip(rows.items(), _waits(rows, path), strict=True):
        with blaming(f"{path}:{line}"):
            flow = table.flow(row, fabric)
            if flow.size is None or flow.transport == "udp" or table.has_dates:
                raise ValueError(
                    "with a column after, each flow must be TCP, have a size, and start at a time "
                    "from 0; move this one to a file of its own"
                )
            compute = parse_time(with_unit(plain_number(row.get("compute") or "0"), unit))
        flows.append(DependentFlow(flow, after, compute))
    return flows
