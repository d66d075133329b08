"""The rules that keep traffic from an entry which was added by hand."""

from collections.abc import Iterator
from typing import Any

from flowloom.control.entries.descriptions import describe_action, describe_match
from flowloom.control.entries.tables import Action, Key, Tables
from flowloom.topo.fabric import Fabric

_MOST_SHOWN = 4
_DESTINATION_FIELD = {"flows": 1, "metaflows": 0}
_KINDS = {"flows": "flow rule", "metaflows": "metaflow rule", "routes": "longer route"}
_Rule = tuple[str, Key, Action]


def _rules(installed: Tables, *tables: str) -> Iterator[tuple[str, Any, Action]]:
    return ((table, *entry) for table in tables for entry in installed.get(table, {}).items())


def _over_route(installed: Tables, address: int, length: int) -> Iterator[_Rule]:
    def is_within(other: int) -> bool:
        return not (other ^ address) >> 32 - length

    for table, key, action in _rules(installed, "flows", "metaflows"):
        # One that only counts leaves its packets to the route.
        if is_within(key[0][_DESTINATION_FIELD[table]]) and not action[0].startswith("watch"):
            yield table, key, action
    for table, key, action in _rules(installed, "routes"):
        if key[0] and key[0][0][1] > length and is_within(key[0][0][0]):
            yield table, key, action


def _over_metaflow(installed: Tables, own: Any) -> Iterator[_Rule]:
    """A flow with any rule of its own, even one that only counts, skips the metaflows."""
    (dst, (value, mask)), priority = own
    for table, key, action in _rules(installed, "flows"):
        if key[0][1] == dst and key[0][3] & mask == value:
            yield table, key, action
    for table, key, action in _rules(installed, "metaflows"):
        other, (other_value, other_mask) = key[0]
        if other == dst and key[1] > priority and not (value ^ other_value) & mask & other_mask:
            yield table, key, action


def outranking_notes(
    fabric: Fabric, switch: str, installed: Tables, table: str, key: Key, action: Action
) -> Iterator[str]:
    match: Any = key[0]
    if table == "subflows" and match:
        if installed.get("flows", {}).get((match[:5], 0), ("",))[0] != "split_flow":
            yield "it has no effect until its flow's own rule is split_flow"
        return
    if table not in ("routes", "metaflows") or not match:
        return
    over = (
        _over_route(installed, *match[0]) if table == "routes" else _over_metaflow(installed, key)
    )
    if not (rules := [rule for rule in over if rule[2] != action]):
        return
    for kind, other, own in rules[:_MOST_SHOWN]:
        rule = f"{describe_match(fabric, kind, other)}: {describe_action(fabric, switch, own)}"
        yield f"it is outranked by the {_KINDS[kind]} {rule}"
    if more := len(rules[_MOST_SHOWN:]):
        yield f"and by {more:,} more, which `rules {switch}` shows"
    if any(kind != "routes" for kind, _, _ in rules):
        yield (
            "those flows do not move; give each a rule with `table_add SWITCH flows pin_flow ...`, "
            "or end the scheduler's rules with `scheduler ecmp`"
        )
