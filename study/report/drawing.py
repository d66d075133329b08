"""The fabric as the page draws it: where its nodes stand, and its links' loads over time."""

import base64
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.study.measuring.arrow import codes_of, numbers_in
from flowloom.study.measuring.metrics import Row
from flowloom.study.report.contenders import Contender

# More would be a blur, and would make the page large.
_MOST_LINKS = 2100
_MOST_HOSTS = 64
_MOST_ON_A_RING = 64
_MOST_SAMPLES = 1_500_000


def _tiers(ends: NDArray[Any], racks: NDArray[Any], count: int) -> NDArray[np.int64]:
    """Each node's distance from the nearest rack; -1 where there is no way."""
    tiers = np.full(count, -1)
    tiers[racks], tier = 0, 0
    while len(reached := ends[(tiers[ends[:, 0]] == tier) & (tiers[ends[:, 1]] < 0), 1]):
        tiers[reached] = tier = tier + 1
    return tiers


def _natural(name: str) -> tuple[str, int, str]:
    return name.rstrip("0123456789"), len(name), name


def _in_rows(rows: Sequence[Sequence[int]]) -> dict[int, tuple[float, float]]:
    return {
        node: ((place + 0.5) / len(row), 1 - (level + 0.5) / len(rows))
        for level, row in enumerate(rows)
        for place, node in enumerate(row)
    }


def _places(
    names: list[str], tiers: NDArray[np.int64], switches: list[int], racks: dict[int, list[int]]
) -> dict[int, tuple[float, float]]:
    """A Clos stands in tiers. Any other fabric is a ring, or a grid if it is large."""
    switches = sorted(switches, key=lambda node: _natural(names[node]))
    if tiers.max() > 0 or len(switches) == 1:
        rows = [
            [node for node in switches if tiers[node] == tier]
            for tier in np.unique(tiers[switches])
        ]
        hosts = [host for node in switches for host in racks.get(node, ())]
        return _in_rows([hosts, *rows] if hosts else rows)
    if len(switches) > _MOST_ON_A_RING:
        width = math.ceil(math.sqrt(len(switches)))
        return {
            n: ((i % width + 0.5) / width, (i // width + 0.5) / width)
            for i, n in enumerate(switches)
        }
    places = {}
    for index, node in enumerate(switches):
        own = racks.get(node, [])
        spots = [
            (node, 0.35, 0.0),
            *((h, 0.46, (i + 0.5) / len(own) - 0.5) for i, h in enumerate(own)),
        ]
        for drawn, radius, turn in spots:
            angle = 2 * math.pi * (index + 0.8 * turn) / len(switches)
            places[drawn] = (0.5 + radius * math.sin(angle), 0.5 - radius * math.cos(angle))
    return places


def _loads(one: Contender) -> NDArray[Any]:
    if one.loads.size:
        return one.loads
    return np.asarray(np.nan_to_num(numbers_in(one.links["utilisation"])))[:, None]


def drawing(of_a_run: Sequence[Contender], share: float = 1.0) -> Row:
    """`share` is this run's part of the page."""
    links = of_a_run[0].links
    names, sources = codes_of(links["src"])
    # Rows 2n and 2n + 1 are the two directions of one link.
    ends, is_access = sources.reshape(-1, 2), numbers_in(links["port"])[::2] == 0
    inner = np.concatenate([ends[~is_access], ends[~is_access, ::-1]])
    tiers = _tiers(inner, ends[is_access, 1], len(names))
    racks: dict[int, list[int]] = defaultdict(list)
    with_hosts = is_access.sum() <= _MOST_HOSTS
    for host, switch in ends[is_access].tolist() if with_hosts else ():
        racks[switch].append(host)
    switches = np.setdiff1d(ends, ends[is_access, 0]).tolist()
    places = _places(names, tiers, switches, racks)

    loads = [_loads(one).reshape(len(ends), 2, -1) for one in of_a_run]
    candidates = np.flatnonzero(~is_access | with_hosts)
    most = min(_MOST_LINKS, int(share * _MOST_SAMPLES / sum(2 * load.shape[2] for load in loads)))
    busiest = np.max([load.mean(axis=2).max(axis=1) for load in loads], axis=0)[candidates]
    drawn = np.sort(candidates[np.argsort(-busiest, kind="stable")[:most]])
    number = {node: index for index, node in enumerate(places)}
    return {
        "nodes": [[names[node], round(x, 4), round(y, 4)] for node, (x, y) in places.items()],
        "links": [[number[a], number[b]] for a, b in ends[drawn].tolist()],
        "of": len(candidates),
        "views": [
            {
                "name": one.name,
                "times": one.result.get("periods_s") or [one.result["elapsed_s"]],
                # Per cent, by link, direction and period.
                "loads": base64.b64encode(
                    np.rint(100 * load[drawn].clip(0, 2)).astype(np.uint8).tobytes()
                ).decode(),
            }
            for one, load in zip(of_a_run, loads, strict=True)
        ],
    }
