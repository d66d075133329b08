"""A program without the parts that some traffic never reaches, which then cost it nothing.

Merely having a header that is added, or a meter, slows every packet down: see codegen/deparser.py
and c/origins.h.
"""

import json
from collections.abc import Collection, Iterator

from flowloom.switch.program import Json


def _nodes(node: Json) -> Iterator[Json]:
    """Every object in it."""
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _nodes(child)


def _names(node: Json, *kinds: str) -> set[str]:
    return {one["value"] for one in _nodes(node) if one.get("type") in kinds}


def _truth(node: Json, absent: Collection[str]) -> bool | None:
    """A condition's value, if it follows from these headers being invalid."""
    if node.get("type") == "expression":
        return _truth(node["value"], absent)
    if node.get("type") == "field":
        header, field = node["value"]
        return False if field == "$valid$" and header in absent else None
    operator = node.get("op")
    if operator in ("d2b", "b2d", "not"):
        value = _truth(node["right"], absent)
        return None if value is None else value != (operator == "not")
    if operator in ("and", "or"):
        sides = {_truth(node[side], absent) for side in ("left", "right")}
        decisive = operator == "or"
        return decisive if decisive in sides else None if None in sides else not decisive
    return None


def _prune_parser(parser: Json, states: Collection[str]) -> None:
    by_name, reached = {one["name"]: one for one in parser["parse_states"]}, [parser["init_state"]]
    for name in reached:
        state = by_name[name]
        state["transitions"] = [t for t in state["transitions"] if t["next_state"] not in states]
        onward = dict.fromkeys(transition["next_state"] for transition in state["transitions"])
        reached += [one for one in onward if one is not None and one not in reached]
    parser["parse_states"] = [state for name, state in by_name.items() if name in reached]


def _always_miss(table: Json) -> None:
    """It becomes a plain call of its default action."""
    place = table["action_ids"].index(table["default_entry"]["action_id"])
    name, following = table["actions"][place], table["next_tables"]
    table["default_entry"]["action_entry_const"] = True
    table["next_tables"] = {name: following.get("__MISS__", following.get(name))}
    table |= {"key": [], "actions": [name], "action_ids": [table["action_ids"][place]]}
    table["base_default_next"] = table["next_tables"][name]


def _reached(control: Json, absent: Collection[str]) -> dict[str, Json]:
    """Its tables and conditions that a packet can reach, by name."""
    nodes = {one["name"]: one for one in (*control["tables"], *control["conditionals"])}
    reached, waiting = {}, [control["init_table"]]
    while waiting:
        if (name := waiting.pop()) is None or name in reached:
            continue
        node = reached[name] = dict(nodes[name])
        if "expression" not in node:
            waiting += [*node["next_tables"].values(), node["base_default_next"]]
            continue
        if (value := _truth(node["expression"], absent)) is not None:
            node["true_next"] = node["false_next"] = node["true_next" if value else "false_next"]
        waiting += [node["true_next"], node["false_next"]]
    return reached


def pruned(text: bytes, states: Collection[str], tables: Collection[str]) -> bytes:
    """The BMv2 JSON for packets that never enter these parser states, while these tables stay
    empty. It does to those packets just what the whole program does."""
    program = json.loads(text)
    for parser in program["parsers"]:
        _prune_parser(parser, states)
    controls = program["pipelines"]
    for table in (table for control in controls for table in control["tables"]):
        if table["name"] in tables:
            _always_miss(table)
    primitives = {action["id"]: action["primitives"] for action in program["actions"]}
    stacked = {number for stack in program["header_stacks"] for number in stack["header_ids"]}
    absent = {h["name"] for h in program["headers"] if not (h["metadata"] or h["id"] in stacked)}
    absent -= _names(program["parsers"], "regular", "header")
    # A header is absent until some action that can be reached is found to make it valid.
    while True:
        reached = [_reached(control, absent) for control in controls]
        ids = (n for nodes in reached for one in nodes.values() for n in one.get("action_ids", ()))
        steps = [step for number in ids for step in primitives[number]]
        added = _names([step for step in steps if step["op"] != "remove_header"], "header")
        if absent.isdisjoint(added):
            break
        absent -= added
    for control, nodes in zip(controls, reached, strict=True):
        for kind in ("tables", "conditionals"):
            control[kind] = [nodes[one["name"]] for one in control[kind] if one["name"] in nodes]
    for deparser in program["deparsers"]:
        deparser["order"] = [name for name in deparser["order"] if name not in absent]
    used = _names(steps, "meter_array")
    program["meter_arrays"] = [
        meter for meter in program["meter_arrays"] if meter["is_direct"] or meter["name"] in used
    ]
    return json.dumps(program).encode()
