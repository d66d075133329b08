"""How a switch's shared buffer is divided: headroom for each input, and a pool for the rest."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.base.units import format_size
from flowloom.engines.interface import Conditions
from flowloom.topo.failures import LinkChange

_SIZES = np.dtype([(name, "u4") for name in ("headroom", "first_mark", "last_mark")])
_RESERVED_FRAMES = 2
# The one that sets off a pause, the one that the pause waits for, and the one that it finds begun.
_FRAMES_OF_HEADROOM = 3
_LONGEST_HEADERS, _PAUSE_BYTES = 92, 64  # as in the packet engine's C


class Buffers(NamedTuple):
    """As `struct buffer_policy`."""

    pools: NDArray[np.int64]
    sizes: NDArray[Any]
    pauses: bool = False
    reserved: int = 0
    input_share: float = 0.0
    mark_chance: float = 0.0
    records_hops: bool = False


def lossy_buffers(conditions: Conditions) -> Buffers:
    wiring, size = conditions.fabric.wiring, conditions.buffer or 0
    if size < (least := _RESERVED_FRAMES * conditions.fabric.frame_bytes):
        raise BadInputError(f"a buffer must hold two frames; give --buffer {least} or more")
    return Buffers(np.full(wiring.switches, size, np.int64), np.zeros(len(wiring.rates), _SIZES))


def lossless_buffers(
    conditions: Conditions, changes: Sequence[LinkChange], input_share: float
) -> Buffers:
    """An input's headroom holds all that can arrive once the switch has decided to pause it."""
    fabric, wiring, (pools, sizes, *_) = (
        *(conditions.fabric, conditions.fabric.wiring),
        lossy_buffers(conditions),
    )
    rates, frame = wiring.rates.copy(), fabric.frame_bytes + _LONGEST_HEADERS
    for link, rate in (item for change in changes for item in change.rates.items()):
        rates[2 * link : 2 * link + 2] = max(rates[2 * link], rate)
    both_ways = conditions.delays + conditions.delays[np.arange(len(rates)) ^ 1]
    headroom = np.ceil(rates * both_ways / 8) + _FRAMES_OF_HEADROOM * frame + _PAUSE_BYTES
    reserved, is_input = _RESERVED_FRAMES * fabric.frame_bytes, wiring.targets < wiring.switches
    kept = np.bincount(wiring.targets[is_input], headroom[is_input] + reserved, wiring.switches)
    if kept.max() > pools[0]:
        raise BadInputError(
            f"PFC needs {format_size(kept.max())} of {fabric.switches[kept.argmax()]}'s buffer for "
            f"headroom, and it has {format_size(pools[0])}; give --buffer "
            f"{math.ceil(kept.max() / 1000)}KB or more, or pfc=false"
        )
    sizes["headroom"] = headroom
    return Buffers(pools - kept.astype(np.int64), sizes, True, reserved, input_share)
