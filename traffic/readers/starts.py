"""A file's times, where they are dates or count from 1970."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flowloom.base.dates import epoch_unit, format_date
from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume

_LATER_THAN_ANY_RUN = 3e8  # seconds; as a date, it is in 1979
_LAST_DATE = 2.5e11


def from_the_first(times: NDArray[np.float64], has_unit: bool, path: Path) -> NDArray[np.float64]:
    """Seconds from the first, if they are on the calendar; and otherwise as they are."""
    first, last = float(times.min(initial=np.inf)), float(times.max(initial=0.0))
    if has_unit and first < _LATER_THAN_ANY_RUN <= last:
        raise BadInputError(f"{path} has both dates and times from 0; write all of them one way")
    is_date = _LATER_THAN_ANY_RUN <= first < _LAST_DATE
    if (unit := (1.0 if is_date else None) if has_unit else epoch_unit(first, last)) is None:
        return times
    assume(f"{path}: its times are counted from its first, which is {format_date(first * unit)}")
    return (times - first) * unit
