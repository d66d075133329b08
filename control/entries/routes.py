"""Shortest-path routing: the entries for a switch's ports, routes and groups."""

import functools
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import GROUPS, VIRTUAL_PORTS, bitmap
from flowloom.control.entries.groups import (
    NO_GROUP,
    ByRack,
    bucket_ranges,
    in_rack_order,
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
from flowloom.topo.paths import NEVER, Paths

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


def _rack_actions(
    paths: Paths, switch: str, group_of: Mapping[str, int], detours: Mapping[str, int]
) -> Iterable[Action | None]:
    """By rack, with no weighted group; None where there is no way. Most racks share theirs."""
    ports, racks = tuple(paths.fabric.fabric_ports(switch)), paths.fabric.rack_index

    @functools.cache
    def action(extra_by_port: bytes, group: int, extra_hops: int) -> Action | None:
        shortest, wider = (
            tuple([port for port, extra in zip(ports, extra_by_port, strict=True) if extra <= most])
            for most in (0, min(extra_hops, NEVER - 1))
        )
        if not shortest:
            return None
        if len(shortest) == 1 and group == NO_GROUP:
            return "to_port", shortest
        bitmaps = (_bitmap(shortest), _bitmap(wider), int(extra_hops > 0))
        return "to_group", (0 if group == NO_GROUP else group, *bitmaps, 0)

    if not ports:
        return [None] * len(racks)
    rows = paths.extra_hops(switch).view(f"V{len(ports)}").ravel().tolist()
    by_rack = in_rack_order(group_of, racks, NO_GROUP), in_rack_order(detours, racks, 0)
    return map(action, rows, *(array.tolist() for array in by_rack))


def _with_mice_group(action: Action, group: int) -> Action:
    return action[0], (*action[1][:-1], group)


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
    keys_of, mice_groups = _route_keys(fabric), weighted_group_numbers(fabric, by_host)
    has_mice = by_host or count_mice or plan.weights
    actions = _rack_actions(paths, switch, group_of, plan.detours)
    for (rack, keys), action in zip(keys_of.items(), actions, strict=True):
        if action and has_mice and action[0] == "to_group":
            for target, own in (_host_keys(fabric, rack) if by_host else {rack: keys}).items():
                is_named = count_mice or target in plan.weights
                named = _with_mice_group(action, mice_groups[target]) if is_named else action
                routes.update(dict.fromkeys(own, named))
        elif action:
            for key in keys:
                routes[key] = action
    rows = dict.fromkeys(limits.row_tables, row_entries(groups, limits))
    return {"routes": routes, **rows, **whole_group_tables(groups, limits.table_sizes)}
