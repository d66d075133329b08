"""What a scheduler costs the control plane and the switches."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flowloom.control.entries.steering import STEERING_TABLES
from flowloom.control.entries.tables import Tables, Update

RULE_TABLES = ("flows", "subflows", "metaflows", "weighted_groups")
GROUPS = "groups"  # it stands among the tables' names, for the port groups


@dataclass
class SwitchCost:
    """Each figure is that of the switch where it is highest. Rates are means over the run."""

    peak_entries: dict[str, int] = field(default_factory=dict)  # by table
    peak_groups: int = 0
    updates_per_s: float = 0.0  # rules, routes and groups that were written
    counter_reads_per_s: float = 0.0


@dataclass
class ControlCost:
    steps: int = 0
    overruns: int = 0  # steps that took longer than their interval
    updates: int = 0  # table entries written after the start
    failed_updates: int = 0
    peak_rules: int = 0  # flow, subflow, metaflow and weighted-group entries, on all switches
    rules_left_out: int = 0  # the most that one full table had no room for
    faults: dict[str, int] = field(default_factory=dict)  # of a user's scheduler, with counts
    interval_s: float | None = None  # the shortest between a simulated controller's steps
    busiest_switch: SwitchCost = field(default_factory=SwitchCost)


def rule_count(tables: Tables) -> int:
    return sum(len(tables.get(table, ())) for table in RULE_TABLES)


def count_updates(updates: Iterable[Update]) -> int:
    """Without those that serve only our measurement."""
    return sum(update.table not in STEERING_TABLES for update in updates)


def _holds_groups(table: str) -> bool:
    return table.endswith("_rows") or table == "virtual_ports"


@dataclass
class RepeatedReads:
    cells: Mapping[str, int]  # by switch, in each reading
    times: int = 0


class SwitchLedger:
    """Each switch's costs. A group counts once, however many entries a target stores it in."""

    def __init__(self) -> None:
        self._peaks = defaultdict[str, int](int)
        self.updates, self.counter_reads = Counter[str](), Counter[str]()
        self.repeated_reads: list[RepeatedReads] = []  # beside `counter_reads`

    def note_sizes(self, sizes: Mapping[str, int]) -> None:
        """Of one switch's tables, or of its GROUPS."""
        peaks = self._peaks
        for table, size in sizes.items():
            if size > peaks[table]:
                peaks[table] = size

    def note_updates(self, switch: str, updates: Iterable[Update]) -> None:
        groups, others = set(), 0
        for update in updates:
            if _holds_groups(update.table):
                groups.add(update.key[0][0])
            else:
                others += update.table not in STEERING_TABLES
        self.updates[switch] += len(groups) + others

    def busiest(self, seconds: float) -> SwitchCost:
        entries = {table: size for table, size in self._peaks.items() if size}
        groups = entries.pop(GROUPS, 0)
        all_reads = self.counter_reads.copy()
        for one in self.repeated_reads:
            all_reads.update({switch: cells * one.times for switch, cells in one.cells.items()})
        updates, reads = (
            max(counts.values(), default=0) / seconds if seconds > 0 else 0.0
            for counts in (self.updates, all_reads)
        )
        return SwitchCost(dict(sorted(entries.items())), groups, updates, reads)
