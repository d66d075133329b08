"""What a target's build of the program can hold, read from its P4Info."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

from google.protobuf import text_format
from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters, parse_options
from flowloom.base.text import read_text
from flowloom.control.dataplane import RACK_TABLES, VIRTUAL_PORTS
from flowloom.control.entries.p4info import p4i
from flowloom.control.entries.steering import STEERING_TABLES
from flowloom.p4src.build import CompiledProgram
from flowloom.topo.fabric import Fabric

# What every program has. Each action is with the number of arguments that it is given.
_ROUTING_TABLES = ("settings", "ingress_ports", "egress_ports", "routes")
_ROUTING_ACTIONS = {
    **{"configure": 9, "from_host": 0, "from_switch": 0, "to_host": 2, "to_switch": 2},
    **{"to_port": 1, "to_group": 5},
}
# What p4src/flowloom.p4 has beside that, and a program made of slots has not.
_RULE_TABLES = ("first_rows", "flows", "subflows", "metaflows", "weighted_groups")
_RULE_COUNTERS = ("group_counter", "mice_counter")
_RULE_ACTIONS = {
    **{"weighted_port": 1, "watch_flow": 1, "pin_flow": 1, "split_flow": 2, "pin_subflow": 1},
    **{"watch_metaflow": 0, "pin_metaflow": 2, "set_row": 1},
}
# The tables that the control plane or the lab fills for itself.
SHARED_TABLES = (
    *(*_ROUTING_TABLES, *_RULE_TABLES, *STEERING_TABLES),
    *("virtual_ports", "host_ports", "small_frames", "lag_ports", "hashed_headers", *RACK_TABLES),
)
_Entries = Annotated[int, Field(ge=0)] | None


class _TableSizes(Parameters):
    routes: _Entries = None
    flows: _Entries = None
    subflows: _Entries = None
    metaflows: _Entries = None
    weighted_groups: _Entries = None


def parse_table_sizes(text: str | None) -> dict[str, int]:
    """Reads `flows=512,subflows=64`."""
    sizes = _TableSizes.checked("tables", parse_options("tables", text or ""))
    return sizes.model_dump(exclude_none=True)


def read_p4info(path: Path) -> p4i.P4Info:
    try:
        return text_format.Parse(read_text(path), p4i.P4Info(), allow_unknown_field=True)
    except text_format.ParseError as error:
        raise BadInputError(f"{path}: {error}; give the P4Info that p4c wrote") from None


@dataclass(frozen=True)
class Limits:
    table_sizes: Mapping[str, int]
    ports: int  # the width of a bitmap
    row_tables: tuple[str, ...]  # each holds all the port groups, a row to an entry
    row_length: int  # virtual ports in an entry
    info: p4i.P4Info = field(default_factory=p4i.P4Info, compare=False, repr=False)
    probe_fields: Mapping[str, int] = field(default_factory=dict)  # their widths, in order

    @property
    def has_rules(self) -> bool:
        """Whether it has flow rules, port groups and weighted groups."""
        return "first_rows" in self.table_sizes

    @property
    def holds_queues(self) -> bool:
        """Whether it picks, holds and releases queues, which not every target can."""
        return any(register.preamble.alias == "queue_orders" for register in self.info.registers)

    @classmethod
    def of(cls, info: p4i.P4Info, probe_fields: Mapping[str, int] | None = None) -> "Limits":
        tables = {table.preamble.alias: table for table in info.tables}
        actions = {action.preamble.alias: action.params for action in info.actions}
        present = {*tables, *actions, *(counter.preamble.alias for counter in info.counters)}
        has_rules = not present.isdisjoint(("first_rows", "set_row", "group_counter"))
        wanted = _ROUTING_ACTIONS | (_RULE_ACTIONS if has_rules else {})
        for name in (
            *_ROUTING_TABLES,
            "drops",
            *(_RULE_TABLES + _RULE_COUNTERS) * has_rules,
            *wanted,
        ):
            if name not in present or (name in wanted and len(actions[name]) != wanted[name]):
                raise BadInputError(
                    f"the P4 program's {name} is missing or has other parameters; keep it as it "
                    "is in p4src/, and add what you need beside it"
                )
        row_length = actions["set_row"][0].bitwidth // 8 if has_rules else VIRTUAL_PORTS
        if not 0 < row_length <= VIRTUAL_PORTS:
            raise BadInputError("the P4 program's set_row holds no whole port; give it 8 bits each")
        return cls(
            {name: table.size for name, table in tables.items()},
            actions["to_group"][1].bitwidth,
            tuple(name for name in tables if name.endswith("_rows") and has_rules),
            row_length,
            info,
            probe_fields or {},
        )

    def within(self, sizes: Mapping[str, int]) -> "Limits":
        """With so many entries in these tables. One that the program lacks holds nothing anyway."""
        own = {name: size for name, size in sizes.items() if name in self.table_sizes}
        for name, size in own.items():
            if size > self.table_sizes[name]:
                raise BadInputError(
                    f"the P4 program's {name} table holds {self.table_sizes[name]:,} entries, not "
                    f"{size:,}; ask for fewer, or raise it in p4src/shared/sizes.p4"
                )
        return replace(self, table_sizes={**self.table_sizes, **own}) if own else self

    def check(self, fabric: Fabric) -> None:
        prefixes = sum(map(len, fabric.rack_prefixes.values()))
        routes = prefixes + max(map(len, fabric.racks.values()))
        if routes > self.table_sizes["routes"]:
            raise BadInputError(
                f"the fabric needs {routes:,} routes and a switch holds "
                f"{self.table_sizes['routes']:,}; use fewer racks, or a larger table"
            )
        if (highest := int(fabric.wiring.ports.max())) > self.ports:
            raise BadInputError(
                f"the fabric has a port {highest} and this build of the program has {self.ports}; "
                "use switches with fewer ports"
            )


@functools.lru_cache(maxsize=8)
def limits_of(p4info_path: Path) -> Limits:
    return Limits.of(read_p4info(p4info_path))


def _probe_fields(program: CompiledProgram) -> dict[str, int]:
    """P4Info does not describe headers, so this comes from BMv2's JSON."""
    try:
        compiled = json.loads(program.json_path.read_bytes())
        kinds = {header["name"]: header["header_type"] for header in compiled["headers"]}
        types = {declared["name"]: declared["fields"] for declared in compiled["header_types"]}
        return {name: int(width) for name, width, *_ in types[kinds["probe"]]}
    except (ValueError, LookupError, TypeError):
        return {}


def limits_for(program: CompiledProgram) -> Limits:
    return _limits_for(program, program.p4info_path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=8)
def _limits_for(program: CompiledProgram, changed_at: int) -> Limits:
    return Limits.of(read_p4info(program.p4info_path), _probe_fields(program))
