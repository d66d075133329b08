"""Regular rows, a column at a time. Whatever is not plain is left to a reader's own rules, and
raises ValueError or BadInputError here."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from flowloom.base.units import TIME_UNITS
from flowloom.topo.fabric import Fabric
from flowloom.traffic.table import FLOW

_Cell = TypeVar("_Cell", bound=Hashable)
_BLOCK_CHARACTERS = 2**19
_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]{1,2})?"


def blocks(text: str, start: int) -> Iterator[str]:
    """Of whole lines, each with its end."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:end].removesuffix("\n") + "\n"
        start = end


def columns_of(block: str, separator: str, count: int) -> list[list[str]]:
    cells = block.replace("\n", f"{separator}\n{separator}").split(separator)[:-1]
    rows = block.count("\n")
    if len(cells) != rows * (count + 1) or cells[count :: count + 1].count("\n") != rows:
        raise ValueError("the rows are not alike")
    return [cells[at :: count + 1] for at in range(count)]


def by_value(cells: Iterable[_Cell], read: Callable[[_Cell], float], kind: type) -> NDArray[Any]:
    """Reads each distinct cell once."""
    listed = list(cells)
    values = {cell: read(cell) for cell in set(listed)}
    return np.fromiter(map(values.__getitem__, listed), kind, len(listed))


def _all_like(cells: Sequence[str], pattern: str) -> bool:
    return re.fullmatch(rf"(?: ?{pattern}\n)*", "\n".join(cells) + "\n") is not None


def whole_numbers(cells: Sequence[str]) -> NDArray[np.int64] | None:
    """Of 1 or more, or None if any cell is something else."""
    if not _all_like(cells, "[1-9][0-9]{0,14}"):
        return None
    return np.fromiter(map(int, cells), np.int64, len(cells))


def seconds(cells: Sequence[str], unit: str) -> NDArray[np.float64] | None:
    """Likewise, of times that all have the first one's unit, or else `unit`."""
    own = re.sub(rf"^ ?{_NUMBER}", "", cells[0])
    if (own or unit).lower() not in TIME_UNITS or not _all_like(cells, _NUMBER + re.escape(own)):
        return None
    numbers = [cell[: -len(own)] for cell in cells] if own else cells
    values = np.fromiter(map(float, numbers), float, len(cells)) * TIME_UNITS[(own or unit).lower()]
    return values if np.isfinite(values).all() else None


def rows_between(
    fabric: Fabric, senders: Sequence[str], receivers: Sequence[str], name: Callable[[str], str]
) -> NDArray[Any]:
    """With only their ends filled in. `name` makes a host's name or number of a cell."""
    rows = np.zeros(len(senders), FLOW)
    for end, cells in (("src", senders), ("dst", receivers)):
        rows[end] = by_value(
            cells, lambda cell: fabric.host_index[fabric.find_host(name(cell)).name], int
        )
    if np.any(rows["src"] == rows["dst"]):
        raise ValueError("a host sends to itself")
    rows["firings"] = 1
    return rows
