"""Table contents by name, and the ordered difference between two of them."""

from abc import abstractmethod
from collections.abc import Container, Mapping
from enum import Enum
from typing import NamedTuple

# A field is a value, or a pair: value and prefix length, value and mask, or a range's two ends.
Match = tuple[int | tuple[int, int], ...]
Key = tuple[Match, int]  # with its priority
Action = tuple[str, tuple[int, ...]]
Entries = Mapping[Key, Action]
Tables = Mapping[str, Entries]

DEFAULT_ENTRY: Key = ((), 0)
# These two stand among the tables, so that they are compared and read back like them. An entry's
# match is the group's number, and its arguments are the ports. No P4 name has a space.
MULTICAST_GROUPS, CLONE_SESSIONS = "multicast groups", "clone sessions"
# Entries of the tables whose names end so are reached only through entries of the others.
_SUPPORTING = ("_ports", "_rows", "weighted_groups", "subflows", MULTICAST_GROUPS, CLONE_SESSIONS)
STAGES = 5


class Grouped(Entries):
    """Entries that are held in groups, and so can be compared a group at a time."""

    @abstractmethod
    def apart_from(self, other: Entries) -> dict[Key, Action]:
        """All but the groups that `other` holds too, if it is of the same kind."""


class Change(Enum):
    INSERT = 1
    MODIFY = 2
    DELETE = 3


class Update(NamedTuple):
    change: Change
    table: str
    key: Key
    action: Action | None


def diff(
    installed: Tables, wanted: Tables, local_addresses: Container[object] = ()
) -> list[list[Update]]:
    """Batches to write in turn, so that no packet meets a rule that points at nothing.

    A switch may reorder a batch, so what must come first has a batch of its own. Rules for the
    flows of `local_addresses` have one too: written stage by stage across the fabric, a path is
    whole before its first hop sends a packet down it.
    """
    stages: list[list[Update]] = [[] for _ in range(STAGES)]
    for table in dict.fromkeys([*wanted, *installed]):
        old, new = installed.get(table, {}), wanted.get(table, {})
        old, new = (
            own.apart_from(other) if isinstance(own, Grouped) else own
            for own, other in ((old, new), (new, old))
        )
        if old is new or old == new:
            continue
        supporting = table.endswith(_SUPPORTING)
        for key, action in new.items():
            if old.get(key) != action:
                exists = key in old or key == DEFAULT_ENTRY
                entering = table == "flows" and key[0][0] in local_addresses
                stages[0 if supporting else 2 if entering else 1].append(
                    Update(Change.MODIFY if exists else Change.INSERT, table, key, action)
                )
        stages[4 if supporting else 3] += [
            # A default entry cannot be deleted, but goes back to the program's own.
            Update(Change.MODIFY if key == DEFAULT_ENTRY else Change.DELETE, table, key, None)
            for key in old
            if key not in new
        ]
    return stages


def applied(installed: Tables, updates: list[Update]) -> Tables:
    """The tables once these updates have succeeded."""
    touched = {table: dict(installed.get(table, {})) for table in {u.table for u in updates}}
    for _, table, key, action in updates:
        if action is None:
            del touched[table][key]
        else:
            touched[table][key] = action
    return {**installed, **touched}
