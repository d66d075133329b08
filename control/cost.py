"""What a scheduler costs the control plane and the switches."""

from dataclasses import dataclass

from flowloom.control.tables import Tables

_RULE_TABLES = ("flows", "subflows", "metaflows", "weighted_groups")


@dataclass
class ControlCost:
    steps: int = 0
    overruns: int = 0  # steps that took longer than their interval
    updates: int = 0  # table entries written after the start
    failed_updates: int = 0
    peak_rules: int = 0  # flow, subflow, metaflow and weighted-group entries, on all switches


def rule_count(tables: Tables) -> int:
    return sum(len(tables.get(table, ())) for table in _RULE_TABLES)
