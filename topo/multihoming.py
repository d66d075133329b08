"""Hosts with several links: to two leaves, or to several planes.

Such a host's NIC is a small switch, as the one inside a real NIC is. It runs the fabric's program
and scheduler, so whatever chooses among a switch's ports chooses among the host's links too. It
never carries another host's traffic.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from flowloom.base.errors import BadInputError
from flowloom.topo.fabric import MAX_PORTS, MAX_SWITCHES, Fabric, Link

HOST_PORT = 1  # of a NIC; its links have the ports after this


def nic_name(host: str) -> str:
    return f"{host}nic"


def _with_nics(fabric: Fabric) -> Fabric:
    """Each host's link keeps its index and its far end, and now begins at the NIC."""
    nics = {host.name: nic_name(host.name) for host in fabric.hosts}
    links = [
        link._replace(a=nics[link.a], a_port=HOST_PORT + 1) if link.a in nics else link
        for link in fabric.links
    ]
    links += [Link(host, 0, nic, HOST_PORT, fabric.access_rate(host)) for host, nic in nics.items()]
    return replace(
        fabric,
        hosts=tuple(host._replace(switch=nics[host.name], port=HOST_PORT) for host in fabric.hosts),
        switches=(*fabric.switches, *nics.values()),
        links=tuple(links),
        nics=frozenset(nics.values()),
    )


def _copied(fabric: Fabric, switches: Collection[str], suffixes: Sequence[str]) -> Fabric:
    """With a copy of these switches for each suffix. The copies of a link share out its rate."""
    shared = {
        index: link._replace(rate=link.rate / (1 + len(suffixes)))
        for index, link in enumerate(fabric.links)
        if link.a in switches or link.b in switches
    }
    links = [shared.get(index, link) for index, link in enumerate(fabric.links)]
    used, lags = Counter({name: len(own) for name, own in fabric.ports.items()}), list(fabric.lags)

    def end(node: str, port: int, suffix: str) -> tuple[str, int]:
        if node in switches:
            return node + suffix, port
        used[node] += 1
        if used[node] > MAX_PORTS:
            raise BadInputError(
                f"{node} needs over {MAX_PORTS} ports, the most that the data plane has; use "
                "fewer leaves or planes"
            )
        return node, used[node]

    for suffix in suffixes:
        places = dict(zip(shared, itertools.count(len(links))))
        lags += [tuple(map(places.__getitem__, lag)) for lag in fabric.lags if lag[0] in places]
        links += [
            Link(*end(a, a_port, suffix), *end(b, b_port, suffix), rate)
            for a, a_port, b, b_port, rate in shared.values()
        ]
    own = [name for name in fabric.switches if name not in fabric.nics]
    copies = [name + suffix for suffix in suffixes for name in own if name in switches]
    names = (*own, *copies, *fabric.switches[len(own) :])
    return replace(fabric, switches=names, links=tuple(links), lags=tuple(lags))


def multihomed(fabric: Fabric, planes: int, dual_tor: bool) -> Fabric:
    """A generated fabric with each rack's switch twice, and then all of it in so many planes. Its
    capacity stays the same, and so does each host's."""
    if planes == 1 and not dual_tor:
        return fabric
    leaves = set(fabric.racks)
    count = planes * (len(fabric.switches) + dual_tor * len(leaves)) + len(fabric.hosts)
    if count > MAX_SWITCHES:
        raise BadInputError(
            f"a NIC with several links counts as a switch, which makes {count:,}; keep them "
            f"within {MAX_SWITCHES:,}, with fewer hosts or planes"
        )
    fabric = _with_nics(fabric)
    if dual_tor:
        fabric = _copied(fabric, leaves, ["b"])
    suffixes = [f"p{plane}" for plane in range(1, planes)]
    return _copied(fabric, set(fabric.switches) - fabric.nics, suffixes)
