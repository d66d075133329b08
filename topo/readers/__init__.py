"""Topology files, told apart by their content."""

import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Annotated

from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.text import MAX_SMALL_FILE_BYTES, read_text, table_lines
from flowloom.base.units import Rate
from flowloom.topo.fabric import MAX_PORTS, Fabric
from flowloom.topo.readers import graphs, hpcc, htsim, own, p4_json
from flowloom.topo.readers.draft import Draft


class FileOptions(Parameters):
    rate: Rate | None = None  # of links for which the file gives none
    hosts: Annotated[int, Field(ge=1, lt=MAX_PORTS)] | None = None  # on each node of a graph


def _read(text: str, path: Path, hosts: int | None) -> Draft:
    opening = re.sub(r"(?m)^[ \t]*(#|//).*", "", text[: 2**16]).lstrip()
    if opening.startswith("<"):
        return graphs.read_graphml(text, path, hosts)
    if re.search(r"(?im)^[ \t]*graph\s*\[", opening):
        return graphs.read_gml(text, path, hosts)
    if hosts is not None:
        raise BadInputError(f"{path} has hosts of its own; leave out hosts=")
    if opening.startswith("{"):
        return p4_json.read(text, path)
    if re.search(r"(?m)^[ \t]*(\[|\w+[ \t]*=)", opening):
        return own.read(text, path)
    for _, cells in islice(table_lines(opening), 20):
        if cells[0].lower() in ("nodes", "tiers", "podsize") and cells[-1].isdecimal():
            return htsim.read(text, path)
        if len(cells) == 3 and all(map(str.isdecimal, cells)):
            return hpcc.read(text, path)
    raise BadInputError(
        f"{path}:1: this is not a topology that we know; give a topology.json, a p4app.json, "
        "HPCC text, an htsim .topo, GraphML, GML or TOML"
    )


def read_fabric(path: Path, values: Mapping[str, str]) -> Fabric:
    options = FileOptions.checked(str(path), values)
    return _read(read_text(path, MAX_SMALL_FILE_BYTES), path, options.hosts).build(options.rate)
