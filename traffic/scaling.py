"""More or less of a list of flows. Traffic that keeps arriving scales its own rate instead."""

import random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.traffic.patterns import refuse_if_huge

_LARGEST_FLOW = 2**61


def scaled_rows(rows: NDArray[Any], scale: float, seed: str) -> NDArray[Any]:
    """With `scale` times the load. Flows that start at various times come that much sooner, and
    others are that much larger. Of endless ones, UDP is faster, and TCP more numerous."""
    if scale == 1 or not len(rows):
        return rows
    rows, is_sized = rows.copy(), rows["size"] > 0
    starts = rows["start"][is_sized]
    if len(starts) and np.ptp(starts) and not rows["trigger"].any():
        rows["start"][is_sized] = starts.min() + (starts - starts.min()) / scale
    else:
        sizes = np.rint(rows["size"][is_sized] * scale)
        rows["size"][is_sized] = np.clip(sizes, 1, _LARGEST_FLOW)
        rows["rate"][is_sized] *= scale
    rows["rate"][~is_sized] *= scale
    if not len(endless := np.flatnonzero(~is_sized & (rows["rate"] == 0))):
        return rows
    refuse_if_huge(len(endless) * scale)
    if not (wanted := round(len(endless) * scale)):
        raise BadInputError(f"a scale of {scale:g} leaves none of {len(endless):,} flows; raise it")
    copies = np.ones(len(rows), np.intp)
    copies[endless], more = divmod(wanted, len(endless))
    # The same order at every scale, so that a larger one only adds flows.
    copies[random.Random(f"{seed}/scale").sample(endless.tolist(), len(endless))[:more]] += 1
    return np.repeat(rows, copies)
