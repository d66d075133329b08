"""Traffic matrices as square tables, one below the other, or each on a line of its own. A row is
what one rack or host sends."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import blaming, has_decimal_commas, plain_number, plain_size
from flowloom.base.units import RATE_UNITS
from flowloom.topo.fabric import Fabric
from flowloom.traffic.readers.columns import split_cells
from flowloom.traffic.readers.matrix_series import (
    Between,
    Series,
    in_bits_per_second,
    places_in_order,
    places_of,
    unit_of_rates,
)

_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:e[+-]?\d+)? ?([a-z/]*)", re.I)
_BLANKS = ("", "-", "\N{EN DASH}", "\N{EM DASH}", "x", "n/a", "na", "nan")
_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)|all", re.I)
_WIDEST_FLOW_ROW = 7


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Cell(NamedTuple):
    matrix: int
    src: str
    dst: str
    text: str
    line: int


def _is_number(cell: str) -> bool:
    if cell.count(".") == 3:
        return False  # an address
    return (found := _NUMBER.fullmatch(cell)) is not None and found[1].lower() in RATE_UNITS


def _is_value(cell: str) -> bool:
    return cell.lower() in _BLANKS or _is_number(cell)


def _is_zero(cell: str) -> bool:
    return cell.lower() in _BLANKS or not re.search("[1-9]", cell.lower().partition("e")[0])


def _rows(text: str) -> list[_Row]:
    """Without the empty columns that a spreadsheet leaves on either side."""
    lines = [re.sub(r"(^|\s)#(?![A-Z/0]+[!?A]).*", "", line) for line in text.split("\n")]
    sample = [line for line in lines[:200] if re.search(r"\d", line)]
    separator = next((s for s in ";\t|," if 2 * sum(s in one for one in sample) > len(sample)), " ")
    rows = [_Row(n, split_cells(line, separator)) for n, line in enumerate(lines, 1)]
    rows = [row for row in rows if any(row.cells)]
    filled = [[at for at, cell in enumerate(row.cells) if cell] for row in rows]
    wide = [own for own in filled if len(own) > 1] or [[0]]
    first, end = min(own[0] for own in wide), max(own[-1] for own in wide) + 1
    return [_Row(row.line, row.cells[first:end]) for row in rows]


def _is_data(row: _Row) -> bool:
    return any(map(_is_number, row.cells[1:])) and all(map(_is_value, row.cells[1:]))


def _column_names(rows: Sequence[_Row], at: int) -> list[str] | None:
    """If this row heads a table whose rows have names too."""
    cells = rows[at].cells
    if at + 1 == len(rows) or len(below := rows[at + 1].cells) < 3:
        return None
    # Between spaces, an empty corner leaves no cell.
    names = cells[len(cells) - len(below) + 1 :] if len(cells) >= len(below) - 1 else []
    senders = [row.cells[0] for row in rows[at + 1 : at + 1 + len(names)] if row.cells]
    if _is_data(rows[at]):
        return names if senders == names and len(set(names)) == len(names) else None
    known = {name.lower() for name in names if not _is_value(name) or name.isdecimal()}
    return names if sum(name.lower() in known for name in senders if name) >= 2 else None


def _has_zero_diagonals(values: Sequence[str], side: int) -> bool:
    starts = range(0, len(values) - side**2 + 1, side**2)
    diagonals = [cell for at in starts for cell in values[at : at + side**2 : side + 1]]
    return bool(diagonals) and all(map(_is_zero, diagonals))


def is_matrix(text: str) -> bool:
    """Bare numbers in a few columns might be flows without their header, unless each rack sends
    itself nothing."""
    rows = _rows(text[: 2**18])
    if any(_column_names(rows, at) for at in range(min(len(rows), 20))):
        return True
    data = [row.cells for row in rows if _is_data(row)]
    if not data:
        return False
    bare = [cells[not _is_value(data[0][0]) :] for cells in data]
    width, values = len(bare[0]), list(itertools.chain(*bare))
    sides = [width] + [side for side in [math.isqrt(width)] if side > 2 and side**2 == width]
    return width > _WIDEST_FLOW_ROW or any(_has_zero_diagonals(values, side) for side in sides)


def _named_cells(rows: Sequence[_Row], first: int, path: Path) -> list[_Cell]:
    cells, names, seen, matrix = list[_Cell](), list[str](), set[str](), -1
    for at, row in enumerate(rows[first:], first):
        if sum(map(bool, row.cells)) < 2 and not (row.cells and row.cells[0] in names):
            continue
        is_header = not names or row.cells[-len(names) :] == names or not _is_data(row)
        if is_header and (heading := _column_names(rows, at)):
            names, seen, matrix = heading, set(), matrix + 1
            continue
        sender, *values = row.cells
        if not any(map(_is_number, values)) and sender not in names:
            continue  # a remark
        if len(values) != len(names) or not sender or sender in seen:
            fault = "is there twice" if sender in seen else f"needs a name and {len(names)} rates"
            raise BadInputError(f"{path}:{row.line}: the row {fault}; fix it")
        seen.add(sender)
        cells += [
            _Cell(matrix, sender, name, value, row.line)
            for name, value in zip(names, values, strict=True)
            if not (_TOTAL.fullmatch(sender) or _TOTAL.fullmatch(name))
        ]
    return cells


def _side(width: int, height: int, fabric: Fabric, between: Between | None) -> int:
    """A line is a row of a matrix, or a whole one."""
    counts = [
        n
        for kind, n in (("racks", len(fabric.leaves)), ("hosts", len(fabric.hosts)))
        if between in (None, kind)
    ]
    root = math.isqrt(width)
    is_whole = root**2 == width and (height % width or (root in counts and width not in counts))
    return root if is_whole else width


def _bare_cells(
    rows: Sequence[_Row], path: Path, fabric: Fabric, between: Between | None
) -> tuple[list[_Cell], bool]:
    """Of a table with names on one side or on none, and whether it has any."""
    first = next((at for at, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise BadInputError(f"{path} has no matrix; give rows of rates, or the header src,dst,rate")
    data = [row for row in rows[first:] if sum(map(_is_number, row.cells)) > 1 or _is_data(row)]
    has_labels = not _is_value(data[0].cells[0])
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0] - has_labels
    for row in (row for row in data if len(row.cells) != width + has_labels):
        raise BadInputError(f"{path}:{row.line}: the other rows have {width} rates; fix this one")
    side = _side(width, len(data), fabric, between)
    if len(data) * width % side**2:
        raise BadInputError(f"{path}: {len(data):,} rows of {width:,} rates are not square; fix it")
    above = rows[first - 1].cells if first else []
    names = [row.cells[0] for row in data[:side]] if has_labels and side == width else []
    if not names and side == len(set(above)) == len(above) and " " not in "".join(above):
        known = {name.lower() for name in (*fabric.switches, *fabric.host_by_name)}
        names = above if any(one.lower() in known or one.count(".") == 3 for one in above) else []
    with blaming(path):
        labels = names or places_in_order(side, fabric, between)
    values = ((cell, row.line) for row in data for cell in row.cells[has_labels:])
    return [
        _Cell(n // side**2, labels[n // side % side], labels[n % side], *value)
        for n, value in enumerate(values)
    ], bool(names)


def read(text: str, path: Path, fabric: Fabric, between: Between | None, unit: str) -> Series:
    rows = _rows(text)
    first = next((at for at in range(min(len(rows), 20)) if _column_names(rows, at)), None)
    cells, has_names = (
        _bare_cells(rows, path, fabric, between)
        if first is None
        else (_named_cells(rows, first, path), True)
    )
    plain, numbers = plain_size if has_decimal_commas(text) else plain_number, []
    for cell in cells:
        with blaming(f"{path}:{cell.line}"):
            if not _is_value(cell.text) or re.match(r"-[\d.,]", cell.text):
                raise ValueError(f"{cell.text[:40]!r} is not a rate; write it like 40 or 40Gbps")
            numbers.append("0" if cell.text.lower() in _BLANKS else plain(cell.text))
        if cell.text.lower() in _BLANKS and cell.src != cell.dst:
            assume(f"{path}: a cell without a number is read as no traffic")
    if not cells:
        raise BadInputError(f"{path} has no rates; add a row for each rack")
    remarks = "\n".join(text.split("\n")[: cells[0].line - 1])
    labels = dict.fromkeys([*(cell.dst for cell in cells), *(cell.src for cell in cells)])
    with blaming(path):
        place = places_of(labels, fabric, between, path) if has_names else {n: n for n in labels}
        values = in_bits_per_second(numbers, unit or unit_of_rates(remarks), path)
    pairs: dict[tuple[str, str], int] = {}
    pair_of = [pairs.setdefault((place[cell.src], place[cell.dst]), len(pairs)) for cell in cells]
    table = np.zeros((cells[-1].matrix + 1, len(pairs)))
    np.add.at(table, ([cell.matrix for cell in cells], pair_of), values)
    return Series(list(pairs), table, np.ones(len(table)))
