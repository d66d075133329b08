"""The order in which switches follow a drain, so that no packet loops or meets a dead end.

It is RFC 6976's ordered convergence. While traffic is moved off a link, the switches furthest from
it change first: a packet that reaches an unchanged switch only gets nearer from there, and so stays
among unchanged ones. When the link comes back, the nearest change first.
"""

from collections.abc import Collection

import numpy as np

from flowloom.topo.paths import Paths


def drain_order(with_links: Paths, links: Collection[int]) -> list[list[str]]:
    """The switches by rank, furthest first. `links` are one switch's, or parallel ones."""
    fabric = with_links.fabric
    ends = [{fabric.links[link].a, fabric.links[link].b} for link in links]
    centre = [fabric.switch_index[name] for name in set.intersection(*ends) or set.union(*ends)]
    away, names = with_links.distances[centre].min(axis=0), np.array(fabric.switches)
    return [names[away == rank].tolist() for rank in np.unique(away)[::-1]]
