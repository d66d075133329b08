"""The control plane's half of p4src/rack/: IPv6, tags, MTUs, and what goes to the controller."""

from collections.abc import Mapping

from flowloom.base.errors import BadInputError
from flowloom.control.addresses import EMBEDDING_PREFIX, GATEWAY, GATEWAY6, own_ipv4, switch_ipv4
from flowloom.control.dataplane import HANDED_OVER, REPORTED_DROPS
from flowloom.control.entries.tables import Action, Entries, Key, Tables
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Paths

PUNTS: Entries = {
    **{((reason,), 0): ("report_drop", ()) for reason in REPORTED_DROPS},
    **{((reason,), 0): ("hand_over", ()) for reason in HANDED_OVER},
}


def ipv6_entries(fabric: Fabric, table_sizes: Mapping[str, int]) -> Tables:
    """Each IPv6 address stands for its node's IPv4 address. Every switch has the same."""
    hosts = fabric.host_by_name
    stands_for = {GATEWAY6: GATEWAY} | {
        address: hosts[name].address if name in hosts else switch_ipv4(fabric, name)
        for name, address in fabric.ipv6.items()
    }
    for name, address in fabric.ipv6.items():
        other = fabric.host_by_address.get(address ^ EMBEDDING_PREFIX[0])
        if other is not None and other.name not in fabric.ipv6:
            raise BadInputError(
                f"{name}'s IPv6 address is the one that {other.name} has by default; change it, "
                f"or give {other.name} its own"
            )
    if len(stands_for) >= (size := table_sizes["ipv6_destinations"]):
        raise BadInputError(
            f"the topology gives {len(fabric.ipv6):,} IPv6 addresses, and a switch holds "
            f"{size - 2:,}; leave some out, so that they follow from their IPv4 addresses"
        )
    return {
        f"ipv6_{end}s": {
            ((EMBEDDING_PREFIX,), 0): (f"{end}_is_embedded", ()),
            **{(((six, 128),), 0): (f"{end}_is", (four,)) for six, four in stands_for.items()},
        }
        for end in ("source", "destination")
    }


def link_entries(fabric: Fabric, switch: str) -> Tables:
    ports = fabric.ports[switch]
    vlans = {n: fabric.vlans[port.peer] for n, port in ports.items() if port.peer in fabric.vlans}
    return {
        "port_mtus": {((port,), 0): ("set_mtu", (fabric.mtu,)) for port in ports},
        "ingress_tags": {((port,), 0): ("expect_tag", (vlan,)) for port, vlan in vlans.items()},
        "egress_tags": {((port,), 0): ("add_tag", (vlan,)) for port, vlan in vlans.items()},
    }


def routes_to_switches(paths: Paths, switch: str) -> Entries:
    """Its own addresses, and then the others'. Pings need no balancing, so each takes one port."""
    fabric = paths.fabric
    routes: dict[Key, Action] = {
        (((address, 32),), 0): ("to_this_switch", ()) for address in own_ipv4(fabric, switch)
    }
    for other in fabric.switches:
        if ports := paths.next_hops(switch, other):
            routes[((switch_ipv4(fabric, other), 32),), 0] = ("to_port", ports[:1])
    return routes
