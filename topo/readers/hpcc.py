"""HPCC's and ConWeave's text: `nodes switches links`, the switches' ids, then a link per line.

ns3-datacenter's has a fourth count, of the ToRs, before that of the links, and its rates are in
bit/s. Nodes are named by their ids, which is how flow files refer to them.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.labels import with_unit
from flowloom.base.notes import assume
from flowloom.base.text import Line, blaming, plain_number, table_lines, whole_number
from flowloom.base.units import parse_rate, parse_time
from flowloom.topo.fabric import refuse_if_huge
from flowloom.topo.readers.draft import Draft


def _bits(rate: str) -> float:
    # ns-3 has no unit in capitals alone, so those come from a change of case.
    return parse_rate(plain_number(rate.lower() if rate.isupper() else rate))


def ns3_rate(text: str, path: Path) -> float:
    if (rate := with_unit(text, "bps")) != text:
        assume(f"{path}: a rate without a unit is read as bit/s, as ns-3 reads it")
    return _bits(rate)


def ns3_delay(text: str) -> float:
    return parse_time(plain_number(text))


def add_ns3_link(draft: Draft, a: str, b: str, rate: str, delay: str) -> None:
    draft.connect(a, b, _bits(rate), delay=ns3_delay(delay))


def is_link(cells: list[str]) -> bool:
    """Its rate or its delay has a unit, which tells it from a row of a flow file."""
    return len(cells) == 5 and bool(re.search(r"(?i)[a-df-z]", cells[2] + cells[3]))


def ends_of(cells: list[str]) -> list[int]:
    if not is_link(cells):
        raise ValueError("this is not a link; write it like 0 320 100Gbps 1000ns 0")
    return [whole_number(cell, "a node") for cell in cells[:2]]


def add_link(draft: Draft, cells: list[str]) -> None:
    a, b = map(str, ends_of(cells))
    draft.connect(a, b, ns3_rate(cells[2], draft.path), delay=ns3_delay(cells[3]))
    if re.search("[1-9]", cells[4]):
        draft.leave_unused(["the links' error rates"])


def switch_ids(lines: Iterator[Line], count: int, nodes: int, path: Path, number: int) -> list[int]:
    """`number` is of the line before them."""
    ids: dict[int, None] = {}
    while len(ids) < count and (line := next(lines, None)):
        number = line.number
        with blaming(f"{path}:{number}"):
            what = f"one of the {count} switch ids"
            ids |= dict.fromkeys(whole_number(cell, what) for cell in line.cells)
    if len(ids) != count or max(ids, default=0) >= nodes:
        raise BadInputError(f"{path}:{number}: give {count} switch ids, each under {nodes}")
    return list(ids)


def link_lines(lines: Iterator[Line], links: int, path: Path, number: int) -> Iterator[Line]:
    for count in range(links):
        if (line := next(lines, None)) is None:
            raise BadInputError(f"{path}:{number}: it ends after {count} links; give all {links}")
        number = line.number
        yield line
    if (line := next(lines, None)) and line.cells[0].isdecimal():
        assume(
            f"{path}:{line.number}: rows past the count of {links} links are left out, as in HPCC"
        )


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    lines = itertools.dropwhile(
        lambda line: not all(map(str.isdecimal, line.cells)), table_lines(text)
    )
    number, cells = next(lines)
    with blaming(f"{path}:{number}"):
        if len(cells) not in (3, 4):
            raise ValueError("this is not the counts; begin with: nodes switches links")
        nodes, switches, *_, links = (whole_number(cell, "a count") for cell in cells)
        refuse_if_huge(switches, nodes - switches)
    ids = set(switch_ids(lines, switches, nodes, path, number))
    for node in range(nodes):
        (draft.add_switch if node in ids else draft.add_host)(str(node))
    for line in link_lines(lines, links, path, number):
        with blaming(f"{path}:{line.number}"):
            add_link(draft, line.cells)
    return draft
