"""Shortest-path routing: the entries for a switch's ports, routes and groups."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import GROUPS, VIRTUAL_PORTS, bitmap
from flowloom.control.entries.groups import (
    NO_GROUP,
    ByRack,
    bucket_ranges,
    in_turn,
    share_groups,
    shuffled,
    whole_group_tables,
)
from flowloom.control.entries.lags import lags_by_switch, member_entries
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.tables import Action, Entries, Key, Tables
from flowloom.control.plan import Plan
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

_bitmap = functools.lru_cache(maxsize=1024)(bitmap)


@functools.lru_cache(maxsize=4)
def weighted_group_numbers(fabric: Fabric, by_host: bool = False) -> Mapping[str, int]:
    """By rack, or by host."""
    return {name: n for n, name in enumerate(fabric.host_by_name if by_host else fabric.racks, 1)}


def require_a_route_per_host(fabric: Fabric, limits: Limits) -> None:
    """There are as many weighted groups as routes, and they count from 1."""
    if len(fabric.hosts) > (most := limits.table_sizes["routes"] - 1):
        raise BadInputError(
            f"mice that are grouped by host take a route for each of {len(fabric.hosts):,} hosts, "
            f"and a switch has room for {most:,}; group them by rack"
        )


@functools.lru_cache(maxsize=4)
def _route_keys(fabric: Fabric) -> Mapping[str, list[Key]]:
    """By rack. Every switch has the same, and a large fabric has no memory for copies."""
    return {rack: [((one,), 0) for one in own] for rack, own in fabric.rack_prefixes.items()}


def _host_keys(fabric: Fabric, rack: str) -> Mapping[str, list[Key]]:
    return {host.name: [(((host.address, 32),), 0)] for host in fabric.racks[rack]}


def port_entries(fabric: Fabric, switch: str) -> Tables:
    """A port that is down keeps its egress entry, and with it its counter; no route uses it.

    `fabric` has each member of a LAG at its own rate.
    """
    ingress: dict[Key, Action] = {}
    egress: dict[Key, Action] = {}
    for number, port in fabric.ports[switch].items():
        macs = (fabric.mac(switch, number), fabric.mac(port.peer, port.peer_port))
        ingress[(number,), 0] = ("from_host" if port.to_host else "from_switch", ())
        egress[(number,), 0] = ("to_host" if port.to_host else "to_switch", macs)
    tables = {"ingress_ports": ingress, "egress_ports": egress}
    if not (lags := lags_by_switch(fabric).get(switch)):
        return tables
    for first, *others in lags:
        ingress.update({((port,), 0): ("from_lag", (first,)) for port in others})
        egress[(first,), 0] = ("to_lag", egress[(first,), 0][1])
    return {**tables, "lag_ports": member_entries(fabric, switch)}


def host_port_entries(fabric: Fabric, switch: str) -> Entries:
    """Where a scheme's own header comes off."""
    hosts = fabric.racks.get(switch, ())
    return {((host.port,), 0): ("to_plain_ipv4", ()) for host in hosts}


def row_entries(groups: Mapping[int, bytes], limits: Limits) -> Entries:
    entries: dict[Key, Action] = {}
    for group, ports in groups.items():
        entries.update(_rows(group, ports, limits.row_length))
    return entries


@functools.lru_cache(maxsize=1024)
def _rows(group: int, ports: bytes, length: int) -> Entries:
    rows = enumerate(ports[first : first + length] for first in range(0, VIRTUAL_PORTS, length))
    return {((group, n), 0): ("set_row", (int.from_bytes(row, "little"),)) for n, row in rows}


def ecmp_groups(paths: Paths, switch: str) -> tuple[Mapping[int, bytes], NDArray[np.uint8]]:
    """The groups of a plan that brings none, and each rack's."""
    ports = paths.fabric.fabric_ports(switch)
    members, numbers = share_groups(ports, paths.extra_hops(switch) == 0)
    groups = {
        group: shuffled(ports, switch) if group == GROUPS - 1 else in_turn(ports)
        for group, ports in members.items()
    }
    return groups, numbers


def weighted_entries(paths: Paths, switch: str, plan: Plan, by_host: bool = False) -> Entries:
    """Ports that the route does not allow get no buckets."""
    entries: dict[Key, Action] = {}
    for target, weights in plan.weights.items():
        rack = paths.fabric.host_by_name[target].switch if by_host else target
        allowed = paths.detour_ports(switch, rack, plan.detours.get(rack, 0))
        usable = {port: weight for port, weight in weights.items() if port in allowed and weight}
        group = weighted_group_numbers(paths.fabric, by_host)[target]
        for port, buckets in bucket_ranges(usable).items():
            entries[(group, buckets), 1] = ("weighted_port", (port,))
    return entries


def route_entries(
    paths: Paths, switch: str, plan: Plan, count_mice: bool, limits: Limits, by_host: bool = False
) -> Tables:
    fabric = paths.fabric
    routes: dict[Key, Action] = {
        (((host.address, 32),), 0): ("to_port", (host.port,))
        for host in fabric.racks.get(switch, ())
        if fabric.access_rate(host.name)
    }
    groups, group_of = plan.groups, plan.group_of
    if not groups:
        groups, numbers = ecmp_groups(paths, switch)
        group_of = ByRack(fabric.rack_index, numbers, NO_GROUP)
    keys_of, actions = _route_keys(fabric), dict[Action, Action]()
    mice_groups = weighted_group_numbers(fabric, by_host)
    for rack in fabric.racks:
        if not (shortest := paths.next_hops(switch, rack)):
            continue
        keys = keys_of[rack]
        if len(shortest) == 1 and rack not in group_of:
            action: Action = ("to_port", shortest)
            routes.update(dict.fromkeys(keys, actions.setdefault(action, action)))
            continue
        extra_hops = plan.detours.get(rack, 0)
        wider = paths.detour_ports(switch, rack, extra_hops) if extra_hops else shortest
        bitmaps = (_bitmap(shortest), _bitmap(wider), int(extra_hops > 0))
        for target, own in (_host_keys(fabric, rack) if by_host else {rack: keys}).items():
            mice_group = mice_groups[target] if count_mice or target in plan.weights else 0
            action = ("to_group", (group_of.get(rack, 0), *bitmaps, mice_group))
            routes.update(dict.fromkeys(own, actions.setdefault(action, action)))
    rows = dict.fromkeys(limits.row_tables, row_entries(groups, limits))
    return {"routes": routes, **rows, **whole_group_tables(groups, limits.table_sizes)}
