"""Topology files, told apart by their content."""

import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.text import MAX_SMALL_FILE_BYTES, read_text, table_lines
from flowloom.base.units import Rate, RateUnit
from flowloom.topo.fabric import MAX_PORTS, Fabric
from flowloom.topo.readers import graphs, hpcc, htsim, netbench, own, p4_json, p4sim, simai
from flowloom.topo.readers.draft import Draft

_GRAPHS = {
    "graphml": graphs.read_graphml,
    "gml": graphs.read_gml,
    "node-link": graphs.read_node_link,
}
_PLAIN = {
    "json": p4_json.read,
    "toml": own.read,
    "hpcc": hpcc.read,
    "simai": simai.read,
    "p4sim": p4sim.read,
}


class FileOptions(Parameters):
    rate: Rate | None = None  # of links for which the file gives none
    hosts: Annotated[int, Field(ge=1, lt=MAX_PORTS)] | None = None  # on each node of a graph
    delay_unit: Literal["s", "ms", "us", "ns"] | None = None  # of a graph's delays that have none
    rate_unit: RateUnit | None = None  # likewise


def _format_of(text: str, path: Path) -> str:
    opening = re.sub(r"(?m)^[ \t]*(#|//).*", "", text[: 2**16]).lstrip()
    if opening.startswith("<"):
        return "graphml"
    if re.search(r"(?im)^[ \t]*graph\s*\[", opening):
        return "gml"
    if opening.startswith("{"):
        return "node-link" if re.search(r'"nodes"\s*:\s*\[', text) else "json"
    if re.search(r'(?im)^[ \t"]*\|[VE]\|[ \t]*=', opening) or netbench.OLDER_LAYOUT.search(opening):
        return "netbench"
    if re.search(r"(?m)^[ \t]*(\[|\w+[ \t]*=)", opening):
        return "toml"
    lines = [cells for _, cells in islice(table_lines(opening), 20)]
    for cells in lines:
        if cells[0].lower() in ("nodes", "tiers", "podsize") and cells[-1].isdecimal():
            return "htsim"
        if simai.is_header(cells):
            return "simai"
        if len(cells) == 4 and all(map(str.isdecimal, cells)) and any(map(hpcc.is_link, lines)):
            return "hpcc"
        if len(cells) == 3 and all(map(str.isdecimal, cells)):
            return "p4sim" if any(map(p4sim.is_link, lines)) else "hpcc"
    raise BadInputError(
        f"{path}:1: this is not a topology that we know; give a topology.json, a p4app.json, "
        "the text of HPCC, SimAI, NetBench or p4sim, an htsim .topo, GraphML, GML, node-link JSON "
        "or TOML"
    )


def _read(text: str, path: Path, options: FileOptions) -> Draft:
    kind = _format_of(text, path)
    if kind in _GRAPHS:
        return _GRAPHS[kind](
            text, path, options.hosts, options.delay_unit or "", options.rate_unit or ""
        )
    for key in options.model_fields_set & {"delay_unit", "rate_unit"}:
        raise BadInputError(f"{path} is not a graph; leave out {key}=")
    if kind == "netbench":
        return netbench.read(text, path, options.hosts)
    if options.hosts is not None:
        raise BadInputError(f"{path} has hosts of its own; leave out hosts=")
    if kind == "htsim":
        return htsim.read(text, path)
    return _PLAIN[kind](text, path)


def read_fabric(path: Path, values: Mapping[str, str]) -> Fabric:
    options = FileOptions.checked(str(path), values)
    return _read(read_text(path, MAX_SMALL_FILE_BYTES), path, options).build(options.rate)
