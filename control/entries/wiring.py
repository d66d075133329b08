"""The entries that follow from a switch's cables, whatever a scheduler plans."""

from flowloom.base.errors import BadInputError
from flowloom.control.dataplane import ROCE_PORT, VXLAN_PORT
from flowloom.control.entries.lags import lags_by_switch
from flowloom.control.entries.limits import Limits
from flowloom.control.entries.routes import port_entries
from flowloom.control.entries.tables import Entries, Tables
from flowloom.control.plan import Needs
from flowloom.topo.fabric import Fabric

# What the hash can take in beside the five-tuple: its UDP port, and its action.
_HASHABLE = {"queue_pair": (ROCE_PORT, "hash_queue_pair"), "vxlan": (VXLAN_PORT, "hash_inner_flow")}


def hashed_header_entries(needs: Needs, asked: frozenset[str] = frozenset()) -> Entries:
    names = asked | {"queue_pair"} if needs.hash_queue_pair else asked
    return {
        ((port,), 0): (action, ()) for port, action in map(_HASHABLE.__getitem__, sorted(names))
    }


def wiring_entries(cables: Fabric, switch: str, needs: Needs, limits: Limits) -> Tables:
    """`cables` has each member of a LAG at its own rate. A table is named even while it is empty,
    so that what an earlier controller left in it is found."""
    tables: dict[str, Entries] = {
        "lag_ports": {},
        "hashed_headers": hashed_header_entries(needs, cables.hashes),
        **port_entries(cables, switch),
    }
    for name, use in (
        ("lag_ports", "LAGs" if switch in lags_by_switch(cables) else ""),
        ("hashed_headers", "hashing beyond the five-tuple" if tables["hashed_headers"] else ""),
    ):
        if name not in limits.table_sizes:
            if use:
                raise BadInputError(
                    f"the P4 program has no table {name}, for {use}; compile it again with "
                    "this release's p4src/"
                )
            del tables[name]
    return tables
