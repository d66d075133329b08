"""A BMv2 JSON program's declarations: headers, actions, tables and their memory layouts."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from operator import lshift
from typing import Any

from flowloom.base.errors import BadInputError

Json = Any
MAX_FIELD_BITS = 128
MAX_KEY_WORDS = 16  # as in c/runtime.h
MAX_ARRAY_CELLS = 2**26

_UNSUPPORTED_SECTIONS = {
    "header_unions": "header unions",
    "header_union_stacks": "header union stacks",
    "parse_vsets": "parser value sets",
    "extern_instances": "custom externs",
}


class UnsupportedError(BadInputError):
    def __init__(self, construct: str) -> None:
        super().__init__(f"the embedded switch does not support {construct}; use BMv2")


def number(text: Json) -> int:
    return int(text, 16) if isinstance(text, str) else int(text)


@dataclass(frozen=True)
class Field:
    variable: str  # its name in C
    width: int  # of a varbit field, the most that it holds
    offset: int = 0  # bits from the start of its header
    signed: bool = False
    varbit: bool = False


@dataclass(frozen=True)
class Header:
    index: int
    fields: tuple[Field, ...]
    is_metadata: bool

    @property
    def valid(self) -> Field:
        return Field(f"valid{self.index}", 1)

    @property
    def fixed_bytes(self) -> int:
        return sum(field.width for field in self.fields if not field.varbit) // 8

    @property
    def varbit(self) -> Field | None:
        return self.fields[-1] if self.fields and self.fields[-1].varbit else None


@dataclass(frozen=True)
class Stack:
    next: str  # the C variable that counts the headers extracted
    headers: tuple[Header, ...]


@dataclass(frozen=True)
class Layout:
    """Values packed into 64-bit words. One that fits a word never straddles two."""

    widths: tuple[int, ...]
    offsets: tuple[int, ...]
    words: int

    @classmethod
    def of(cls, widths: Iterable[int]) -> "Layout":
        sizes, offsets, end = tuple(map(_checked_width, widths)), [], 0
        for width in sizes:
            if end % 64 + width > 64:
                end += -end % 64
            offsets.append(end)
            end += width
        return cls(sizes, tuple(offsets), -(-end // 64))

    def pack(self, values: Iterable[int]) -> int:
        return sum(starmap(lshift, zip(values, self.offsets, strict=True)))

    def unpack(self, packed: int) -> tuple[int, ...]:
        return tuple([packed >> offset & mask for offset, mask in self._places])

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        return [(at, (1 << width) - 1) for at, width in zip(self.offsets, self.widths, strict=True)]


@dataclass(frozen=True)
class Action:
    name: str
    parameter_names: tuple[str, ...]
    parameters: Layout
    primitives: Sequence[Json]


@dataclass(frozen=True)
class KeyField:
    name: str
    kind: str  # exact, lpm, ternary or range
    field: Field
    mask: int


@dataclass(frozen=True)
class Table:
    index: int
    name: str
    key: tuple[KeyField, ...]
    layout: Layout
    actions: tuple[Action, ...]
    json: Json
    # With an action profile, an entry's action is the last, and names a set of calls in here.
    choices: "Table | None" = None

    @cached_property
    def data_words(self) -> int:
        return max(action.parameters.words for action in self.actions)

    def action_index(self, action_id: int) -> int:
        return int(self.json["action_ids"].index(action_id))


@dataclass(frozen=True)
class Array:
    """An indexed counter or meter, or a register."""

    index: int
    size: int
    width: int
    counts_packets: bool = False  # a meter may, rather than bytes


@dataclass(frozen=True)
class LearnList:
    index: int
    id: int
    elements: Sequence[Json]
    layout: Layout


def _checked_width(width: Json) -> int:
    if not 0 <= int(width) <= MAX_FIELD_BITS:
        raise UnsupportedError(f"values of {int(width)} bits (the most is {MAX_FIELD_BITS})")
    return int(width)


def _array(index: int, declaration: Json) -> Array:
    size = int(declaration["size"])
    if not 0 <= size <= MAX_ARRAY_CELLS:
        raise UnsupportedError(f"counters and registers of over {MAX_ARRAY_CELLS:,} cells")
    width = _checked_width(declaration.get("bitwidth", MAX_FIELD_BITS))
    return Array(index, size, width, declaration.get("type") == "packets")


def is_fixed(table: Json) -> bool:
    """It has no key, and nothing can change its action."""
    default = table.get("default_entry") or {}
    return not table["key"] and bool(default.get("action_entry_const"))


class Program:
    """Faults in the JSON's shape surface as ordinary exceptions: see `pipeline.compile_json`."""

    def __init__(self, text: bytes) -> None:
        self.json: Json = json.loads(text)
        for section, construct in _UNSUPPORTED_SECTIONS.items():
            if self.json.get(section):
                raise UnsupportedError(construct)
        if [pipeline["name"] for pipeline in self.json["pipelines"]] != ["ingress", "egress"]:
            raise UnsupportedError("architectures other than v1model")
        self.errors = {name: int(code) for name, code in self.json["errors"]}
        self.headers: dict[str, Header] = {}
        self.fields: dict[tuple[str, str], Field] = {}
        types = {declared["name"]: declared for declared in self.json["header_types"]}
        for header in self.json["headers"]:
            self._add_header(header, types[header["header_type"]])
        self.stacks = {
            stack["name"]: self._stack(index, stack)
            for index, stack in enumerate(self.json["header_stacks"])
        }
        self._actions = {action["id"]: self._action(action) for action in self.json["actions"]}
        tables = [table for pipeline in self.json["pipelines"] for table in pipeline["tables"]]
        # Those that a packet looks up are numbered first, so that their state lies together.
        order = sorted(range(len(tables)), key=lambda n: is_fixed(tables[n]))
        index = {place: number for number, place in enumerate(order)}
        self.tables = {one["name"]: self._table(index[n], one) for n, one in enumerate(tables)}
        if len(self.tables) < len(tables):
            raise ValueError("two tables share a name")
        self.choice_tables: list[Table] = []
        for table in list(self.tables.values()):
            if table.json["type"] != "simple":
                self.tables[table.name] = self._with_choices(table)
        counters = [array for array in self.json["counter_arrays"] if not array["is_direct"]]
        self.counters = self._arrays(counters, 0)
        self.registers = self._arrays(self.json["register_arrays"], len(counters))
        if any(meter["is_direct"] for meter in self.json["meter_arrays"]):
            raise UnsupportedError("direct meters")
        self.meters = self._arrays(self.json["meter_arrays"], len(counters) + len(self.registers))
        self.learn_lists = {
            declared["name"]: self._learn_list(index, declared)
            for index, declared in enumerate(self.json["learn_lists"])
        }
        if len(self.learn_lists) < len(self.json["learn_lists"]):
            raise UnsupportedError("two digest calls with one type")

    def field(self, reference: Json) -> Field:
        header, name = reference
        return self.fields[header, name]

    def standard(self, name: str) -> Field:
        return self.fields["standard_metadata", name]

    def _add_header(self, declared: Json, header_type: Json) -> None:
        index, offset, fields = len(self.headers), 0, []
        if declared["name"] in self.headers:
            raise ValueError("two headers share a name")
        for position, (name, width, *signed) in enumerate(header_type["fields"]):
            variable = f"field{index}_{position}"
            if width != "*":
                field = Field(variable, _checked_width(width), offset, any(signed))
            elif offset % 8 or position < len(header_type["fields"]) - 1 or declared["metadata"]:
                raise UnsupportedError("a varbit field other than the last bytes of a header")
            else:
                most = int(header_type["max_length"]) * 8 - offset
                if not 0 < most <= 8 * 2**16:
                    raise ValueError("a varbit field has an impossible size")
                field = Field(variable, most, offset, varbit=True)
            fields.append(field)
            self.fields[declared["name"], name] = field
            offset += field.width
        if offset > 8 * 2**17:
            raise ValueError("a header has an impossible size")
        if offset % 8 and not declared["metadata"]:
            raise UnsupportedError("a header that is not a whole number of bytes")
        header = Header(index, tuple(fields), bool(declared["metadata"]))
        self.headers[declared["name"]] = header
        self.fields[declared["name"], "$valid$"] = header.valid

    def _stack(self, index: int, declared: Json) -> Stack:
        names = {header["id"]: header["name"] for header in self.json["headers"]}
        headers = tuple(self.headers[names[number]] for number in declared["header_ids"])
        shapes = {tuple((field.width, field.varbit) for field in h.fields) for h in headers}
        if len(shapes) != 1:
            raise ValueError("a stack is empty, or has headers of two types")
        return Stack(f"next{index}", headers)

    def _action(self, declared: Json) -> Action:
        parameters = declared["runtime_data"]
        return Action(
            declared["name"],
            tuple(parameter["name"] for parameter in parameters),
            Layout.of(parameter["bitwidth"] for parameter in parameters),
            declared["primitives"],
        )

    def _table(self, index: int, declared: Json) -> Table:
        if declared["type"] not in ("simple", "indirect", "indirect_ws"):
            raise UnsupportedError(f"tables of type {declared['type']!r}")
        key = tuple(map(self._key_field, declared["key"]))
        layout = Layout.of(part.field.width for part in key)
        if layout.words > MAX_KEY_WORDS:
            raise UnsupportedError(f"table keys of over {64 * MAX_KEY_WORDS} bits")
        actions = tuple(self._actions[action_id] for action_id in declared["action_ids"])
        return Table(index, declared["name"], key, layout, actions, declared)

    def _with_choices(self, table: Table) -> Table:
        """The hidden table holds each set of calls, by the set's number and a place in it."""
        pair, word = Layout.of([32, 32]), Field("", 32)
        key = tuple(KeyField(name, "exact", word, 2**32 - 1) for name in ("set", "place"))
        index = len(self.tables) + len(self.choice_tables)
        self.choice_tables.append(Table(index, table.name, key, pair, table.actions, {}))
        choose = Action("", ("set", "size"), pair, ())
        return replace(table, actions=(*table.actions, choose), choices=self.choice_tables[-1])

    def _key_field(self, declared: Json) -> KeyField:
        kind = declared["match_type"]
        if kind not in ("exact", "lpm", "ternary", "range"):
            raise UnsupportedError(f"the match kind {kind!r}")
        field = self.field(declared["target"])
        if field.varbit or (kind == "range" and field.width > 64):
            raise UnsupportedError("a varbit key, or a range key of over 64 bits")
        mask = (1 << field.width) - 1
        if declared.get("mask"):
            mask &= number(declared["mask"])
        return KeyField(declared.get("name", ".".join(declared["target"])), kind, field, mask)

    def _arrays(self, declared: Sequence[Json], first: int) -> Mapping[str, Array]:
        arrays = {array["name"]: _array(n, array) for n, array in enumerate(declared, first)}
        if len(arrays) < len(declared):
            raise ValueError("two arrays share a name")
        return arrays

    def _learn_list(self, index: int, declared: Json) -> LearnList:
        elements = declared["elements"]
        layout = Layout.of(
            self.field(element["value"]).width
            if element["type"] == "field"
            else element["bitwidth"]
            for element in elements
        )
        if not 0 < layout.words <= MAX_KEY_WORDS:
            raise UnsupportedError(f"digests that are empty or over {64 * MAX_KEY_WORDS} bits")
        return LearnList(index, int(declared["id"]), elements, layout)
