"""A file of flow sizes: `size share`, or ns-2's `size count share`, perhaps after the mean."""

import math
from pathlib import Path
from typing import Literal

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.text import MAX_SMALL_FILE_BYTES, plain_number, read_text, table_lines
from flowloom.traffic.sizes import PACKET_BYTES, Empirical

Unit = Literal["bytes", "packets"]
_Rows = dict[int, list[float]]  # by line


def _number(cell: str) -> float:
    try:
        value = float(plain_number(cell.removesuffix("%")))
    except ValueError as error:
        raise ValueError(
            error if "," in cell else f"{cell[:40]!r} is not a number; mend it"
        ) from None
    if not 0 <= value < 1e15:
        raise ValueError(f"{cell} is no size or share; give a number from 0")
    return value


def _rows(path: Path) -> _Rows:
    rows: _Rows = {}
    for number, cells in table_lines(read_text(path, MAX_SMALL_FILE_BYTES)):
        if not rows and sum(cell[0].isalpha() for cell in cells) * 2 > len(cells):
            continue  # a title or a header
        try:
            rows[number] = list(map(_number, cells))
        except ValueError as error:
            raise BadInputError(f"{path}:{number}: {error}") from None
    return rows


def _points(rows: _Rows, path: Path) -> list[tuple[float, float]]:
    """Sizes, and shares from 0 to 1."""
    if not rows:
        raise BadInputError(f"{path} has no sizes; write a size and a share on each line")
    points, width = [(0.0, 0.0)], len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width or width not in (2, 3):
            raise BadInputError(f"{path}:{number}: give a size and a share, as on the other lines")
        if row[0] < points[-1][0] or row[-1] < points[-1][1]:
            raise BadInputError(f"{path}:{number}: a size or share falls; make them cumulative")
        points.append((row[0], row[-1]))
    largest, whole = points[-1]
    if not (largest and any(math.isclose(whole, end, rel_tol=1e-4) for end in (1, 100))):
        raise BadInputError(f"{path}:{number}: the shares end at {whole:g}; end them at 1 or 100")
    return [(points[1][0], 0.0), *((size, share / whole) for size, share in points[1:])]


def read_distribution(path: Path, unit: Unit | None) -> Empirical:
    rows, stated_mean = _rows(path), None
    if rows and len(rows[min(rows)]) == 1:
        (stated_mean,) = rows.pop(min(rows))
    sizes, shares = zip(*_points(rows, path), strict=True)
    if unit is None:
        unit, other = ("packets", "bytes") if len(rows[min(rows)]) == 3 else ("bytes", "packets")
        assume(f"{path}: sizes are read as {unit}; add unit={other} if they are {other}")
    scale = PACKET_BYTES if unit == "packets" else 1
    linear = Empirical(tuple(scale * size for size in sizes), shares)
    if stated_mean is None:
        return linear
    # Homa's files begin with their mean, and have only the sizes that they list.
    found = min(linear.stepped(), linear, key=lambda one: abs(one.mean / scale - stated_mean))
    if not math.isclose(found.mean / scale, stated_mean, rel_tol=0.01):
        assume(f"{path}: it gives the mean {stated_mean:g}, and its rows {found.mean / scale:g}")
    return found
