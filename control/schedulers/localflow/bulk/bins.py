"""BINPACK for many destinations in step: at each turn, each of them places one flow."""

from typing import NamedTuple

import numpy as np

from flowloom.control.schedulers.localflow.bins import SIGNS, Policy
from flowloom.control.schedulers.localflow.bulk.flows import Bools, Floats, Flows, Ints


class Turns(NamedTuple):
    """Each flow or piece that went into a bin. A destination's are in the order of their going."""

    rows: Ints
    flows: Ints
    bins: Ints
    rates: Floats
    is_cut: Bools  # the rest of the flow has a later turn

    def where(self, chosen: Bools) -> "Turns":
        turns = chosen.nonzero()[0]
        return Turns._make(column[turns] for column in self)


def binpack(
    flows: Flows, waiting: Ints, over: Floats, policy: Policy, delta: float, slacks: Floats
) -> tuple[Turns, Floats]:
    """A row of `waiting` has one destination's flows, or -1. Adds them to its row of `over`, and
    returns the turns, with that row as it was before each.

    Of two bins with the same room, the first is filled first.
    """
    count, bins = over.shape
    # Each bin cuts at most one flow. The rests stand before the flows, and the latest first, since
    # that is their order among equals.
    owners = np.hstack([np.full((count, bins), -1), waiting])
    rates = flows.rates[owners]
    priorities = np.where(owners < 0, -np.inf, SIGNS[policy] * rates)
    width, to_place = owners.shape[1], np.count_nonzero(waiting >= 0, axis=1)
    last_rest, log = np.arange(count) * width + bins, []
    while True:
        rows = to_place.nonzero()[0]
        cell = rows * width + priorities.take(rows, axis=0).argmax(axis=1)
        before = over.take(rows, axis=0)
        roomiest = before.argmin(axis=1)
        flow, rate, held = (
            owners.take(cell),
            rates.take(cell),
            over.take(at := rows * bins + roomiest),
        )
        is_cut = ((rest := rate + held) > slacks[rows]) & (rate > delta)
        if is_cut.any():
            is_cut &= (held < 0) & flows.splits[flow]
            cut = is_cut.nonzero()[0]
            rate[cut], rest, cut_rows = -held[cut], rest[cut], rows[cut]
            last_rest[cut_rows] = free = last_rest[cut_rows] - 1
            owners.put(free, flow[cut])
            rates.put(free, rest)
            priorities.put(free, SIGNS[policy] * rest)
        priorities.put(cell, -np.inf)
        over.put(at, held + rate)
        to_place[rows] -= ~is_cut
        log.append((rows, flow, roomiest, rate, is_cut, before))
        if not len(rows):
            *turns, befores = map(np.concatenate, zip(*log, strict=True))
            return Turns._make(turns), befores
