"""The entries for a switch's settings, and for its flow, subflow and metaflow rules."""

import functools
import hashlib
from collections.abc import Container, Iterable, Mapping

from flowloom.control.dataplane import FlowKey, Metaflow
from flowloom.control.entries.subflows import SubflowEntries
from flowloom.control.entries.tables import DEFAULT_ENTRY, Action, Key, Tables
from flowloom.control.plan import FlowRule, MetaflowRule, Needs, Subflow

_LARGEST_32 = 2**32 - 1
_PORT_NUMBERS = 2**9


def hash_seed(switch: str, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{switch}".encode()).digest()[:4], "big")


def settings_entries(needs: Needs, seed: int) -> Tables:
    arguments = (
        seed,
        needs.deroute_threshold,
        needs.selection,
        min(round(needs.flowlet_gap * 1e6), _LARGEST_32),
        needs.learn,
        int(needs.marking is not None),
        needs.marking.dscp if needs.marking else 0,
        min(round(needs.fast_rate * needs.fast_window / 8), _LARGEST_32),
        min(round(needs.fast_window * 1e6), _LARGEST_32),
    )
    return {"settings": {DEFAULT_ENTRY: ("configure", arguments)}}


def flow_entries(rules: Mapping[FlowKey, FlowRule], live_ports: Container[int]) -> Tables:
    """A rule for a port that is down still counts its flow, and leaves it to the route."""
    flows: dict[Key, Action] = {}
    splits: dict[FlowKey, tuple[Subflow, ...]] = {}
    ports = live_ports if isinstance(live_ports, Iterable) else range(_PORT_NUMBERS)
    live = frozenset(filter(live_ports.__contains__, ports))
    for key, rule in rules.items():
        if type(rule.subflows) is not tuple:  # a list cannot be looked up
            rule = rule._replace(subflows=tuple(rule.subflows))
        flows[key, 0], subflows = _flow_action(rule, live)
        if subflows:
            splits[key] = subflows
    return {"flows": flows, "subflows": SubflowEntries(splits)}


@functools.lru_cache(maxsize=4096)
def _flow_action(rule: FlowRule, live_ports: frozenset[int]) -> tuple[Action, tuple[Subflow, ...]]:
    """Flows with one rule share these."""
    if rule.port is None or rule.port not in live_ports:
        return ("watch_flow", (int(rule.elephant),)), ()
    if not rule.subflows:
        return ("pin_flow", (rule.port,)), ()
    by_pattern = {one[:2]: one for one in rule.subflows if one[2] in live_ports}
    return ("split_flow", (rule.port, int(rule.by_count))), tuple(by_pattern.values())


def metaflow_entries(rules: Mapping[Metaflow, MetaflowRule], live_ports: Container[int]) -> Tables:
    entries: dict[Key, Action] = {}
    for (dst, value, mask), (port, escalate) in rules.items():
        key = ((dst, (value, mask)), 1 + mask.bit_count())
        if port is None or port not in live_ports:
            entries[key] = ("watch_metaflow", ())
        else:
            entries[key] = ("pin_metaflow", (port, int(escalate)))
    return {"metaflows": entries}
