"""Traffic matrices as rows of `src,dst,rate`, with a `time` where they are a series."""

from pathlib import Path

import numpy as np

from flowloom.base.dates import parse_date
from flowloom.base.errors import BadInputError
from flowloom.base.labels import with_unit
from flowloom.base.notes import assume, name_unused
from flowloom.base.text import blaming, has_decimal_commas, plain_number, plain_size
from flowloom.base.units import parse_rate, parse_time
from flowloom.topo.fabric import Fabric
from flowloom.traffic.readers.columns import Header, assign_columns, find_header, split_cells
from flowloom.traffic.readers.matrix_series import (
    Between,
    Series,
    in_bits_per_second,
    places_of,
    unit_of_rates,
)

_REQUIRED = ("src", "dst", "rate")
_MOST_CELLS = 50_000_000


def header_in(text: str) -> Header | None:
    return find_header(text[: 2**16].split("\n"), _REQUIRED)


def _time(cell: str, unit: str) -> float:
    date = parse_date(cell)
    return parse_time(with_unit(plain_number(cell), unit)) if date is None else date


def read(
    text: str, path: Path, header: Header, fabric: Fabric, between: Between | None, unit: str
) -> Series:
    with blaming(f"{path}:{header.line}"):
        columns, unused = assign_columns(header)
    unused += [header.names[columns.pop("protocol").position]] if "protocol" in columns else []
    name_unused(path, (f"the column {name}" for name in unused))
    lines, rows = text.split("\n"), list[tuple[str, str, str, float]]()
    plain = plain_size if has_decimal_commas(text) else plain_number
    for number, line in enumerate(lines[header.line :], header.line + 1):
        cells = split_cells(line.partition("#")[0], header.separator)
        if not any(cells) or cells == header.names:
            continue
        with blaming(f"{path}:{number}"):
            row = {
                r: cells[one.position] for r, one in columns.items() if one.position < len(cells)
            }
            if not all(map(row.get, columns)) or any(cells[len(header.names) :]):
                names = header.separator.join(filter(None, header.names))
                raise ValueError(f"the row does not fit the header; give {names}")
            parse_rate(rate := plain(row["rate"]))
            time = _time(row["start"], columns["start"].unit) if "start" in row else 0.0
        rows.append((row["src"], row["dst"], rate, time))
    if not rows:
        raise BadInputError(f"{path} has no rates; add a row like l0,l1,40Gbps")
    senders, receivers, rates, times = zip(*rows, strict=True)
    unit = unit or columns["rate"].unit or unit_of_rates("\n".join(lines[: header.line - 1]))
    with blaming(path):
        place = places_of((*senders, *receivers), fabric, between, path)
        values = in_bits_per_second(rates, unit, path)
    numbers: dict[tuple[str, str], int] = {}
    pair_of = [numbers.setdefault((place[row[0]], place[row[1]]), len(numbers)) for row in rows]
    moments, matrix_of = np.unique(times, return_inverse=True)
    if len(moments) * len(numbers) > _MOST_CELLS:
        raise BadInputError(f"{path} has {len(moments):,} different times; round them to its steps")
    table = np.zeros((len(moments), len(numbers)))
    np.add.at(table, (matrix_of, np.array(pair_of)), values)
    if len(set(zip(matrix_of.tolist(), pair_of, strict=True))) < len(rows):
        assume(f"{path}: rows for one pair at one time are added up")
    gaps = np.diff(moments)
    return Series(list(numbers), table, np.append(gaps, gaps[-1] if len(gaps) else 1.0))
