"""LAGs: each is one next hop, named by its first port, whose live members share hash buckets."""

import functools
from collections import defaultdict
from collections.abc import Mapping

from flowloom.control.entries.groups import bucket_ranges
from flowloom.control.entries.tables import Entries
from flowloom.topo.fabric import Fabric

Lag = tuple[int, ...]  # its ports at one switch


@functools.lru_cache(maxsize=4)
def lags_by_switch(fabric: Fabric) -> Mapping[str, list[Lag]]:
    found = defaultdict(list)
    for lag in fabric.lags:
        links = [fabric.links[index] for index in lag]
        for end in (links[0].a, links[0].b):
            found[end].append(tuple(one.a_port if one.a == end else one.b_port for one in links))
    return dict(found)


def member_buckets(fabric: Fabric, switch: str) -> dict[int, dict[int, tuple[int, int]]]:
    """By a LAG's first port, each live member's lowest and highest bucket. They follow its rate."""
    ports = fabric.ports[switch]
    return {
        lag[0]: bucket_ranges({port: ports[port].rate for port in lag if ports[port].rate})
        for lag in lags_by_switch(fabric).get(switch, ())
    }


def member_entries(fabric: Fabric, switch: str) -> Entries:
    return {
        ((first, buckets), 1): ("to_member", (port,))
        for first, members in member_buckets(fabric, switch).items()
        for port, buckets in members.items()
    }
