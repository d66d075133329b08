"""What a file of traffic matrices holds, whichever way it is laid out."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.labels import unit_in_remarks, with_unit
from flowloom.base.notes import assume
from flowloom.base.units import RATE_UNITS, likely_rate_unit, parse_rate
from flowloom.topo.fabric import Fabric

Between = Literal["racks", "hosts"]


class Series(NamedTuple):
    pairs: Sequence[tuple[str, str]]  # each end is the name of a host, or of a rack's switch
    rates: NDArray[np.float64]  # bits per second on the wire, by matrix and pair
    lengths: NDArray[np.float64]  # of the matrices, in proportion


def places_in_order(count: int, fabric: Fabric, between: Between | None) -> list[str]:
    """For a matrix that has no names."""
    kinds = {"racks": list(fabric.leaves), "hosts": list(fabric.host_by_name)}
    for kind, names in kinds.items():
        if between in (None, kind) and len(names) == count:
            return names
    raise BadInputError(
        f"its matrix has {count:,} rows, and the fabric {len(fabric.leaves):,} racks and "
        f"{len(fabric.hosts):,} hosts; give the --topo that it was measured on, or name its rows"
    )


def _place(label: str, fabric: Fabric, between: Between | None) -> str:
    if between != "hosts":
        for spelling in (label, label.lower(), label.upper()):
            if spelling in fabric.leaves:
                return spelling
    if label in fabric.switch_index and label not in fabric.leaves:
        raise BadInputError(f"the switch {label} has no hosts; name racks, or hosts")
    try:
        return fabric.find_host(label).name
    except BadInputError:
        if label[:1].isdecimal():
            raise
        raise unknown("rack or host", label, [*fabric.leaves, *fabric.host_by_name]) from None


def places_of(
    labels: Iterable[str], fabric: Fabric, between: Between | None, path: Path
) -> dict[str, str]:
    """The rack or host of each label."""
    listed, racks = list(dict.fromkeys(labels)), list(fabric.leaves)
    names = {name.lower() for name in (*fabric.switches, *fabric.host_by_name)}
    is_foreign = not any(label.lower() in names or label.count(".") == 3 for label in listed)
    if is_foreign and all(label.isascii() and label.isdecimal() for label in listed):
        numbers = {label: int(label[:18]) for label in listed}
        first = int(
            min(numbers.values()) == 1 and max(numbers.values()) in (len(racks), len(fabric.hosts))
        )
        if between is None:
            between = "racks" if max(numbers.values()) - first < len(racks) else "hosts"
            assume(f"{path}: its numbers are read as {between}, from {first}; between= sets which")
        places = racks if between == "racks" else list(fabric.host_by_name)
        if max(numbers.values()) - first >= len(places):
            raise BadInputError(
                f"it names number {max(numbers.values()):,} of {len(places):,} {between}; "
                "give the --topo that it was measured on"
            )
        return {label: places[number - first] for label, number in numbers.items()}
    if is_foreign and between != "hosts" and len(listed) == len(racks):
        assume(
            f"{path}: the fabric has none of its names, so they are taken for the racks in order"
        )
        return dict(zip(listed, racks, strict=True))
    return {label: _place(label, fabric, between) for label in listed}


def unit_of_rates(remarks: str) -> str:
    """That a title or a heading gives, as in `Traffic (Gbps)` or `rates in Mbit/s`."""
    stated = set(RATE_UNITS) - set("kmgt") - {""}
    return unit_in_remarks(
        remarks.replace("bit/s", "bps").replace("b/s", "bps"), r"\w", stated
    ) or next((word for word in remarks.replace(",", " ").split() if word.lower() in stated), "")


def in_bits_per_second(cells: Sequence[str], unit: str, path: Path) -> NDArray[np.float64]:
    """`cells` are numbers with decimal points, and perhaps units of their own."""
    bare = [float(cell) for cell in set(cells) if not cell[-1].isalpha()]
    if not unit and any(bare):
        unit = likely_rate_unit(max(bare))
        assume(f"{path}: its rates are read in {unit}; set that with {path.name}:rate_unit=Gbps")
    values = {cell: parse_rate(with_unit(cell, unit)) for cell in set(cells)}
    return np.fromiter(map(values.__getitem__, cells), float, len(cells))
