"""Functions that ask memory, some packets ahead, for the entries and cells that one will read.

Among hundreds of switches, most of those are out of the cache. Each function parses the packet, and
runs each foreseen assignment of ingress that needs nothing from a table or a register, with no
branch between them. It fetches by each key and index that is then known, if the last packet by the
same port came to that lookup. A wrong guess costs only time.
"""

import graphlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from flowloom.switch.codegen.controls import has_trie, is_plain_call, lookup_of, plain_call
from flowloom.switch.codegen.expressions import Scope, unsigned
from flowloom.switch.codegen.parser import ParserWriter, start_of_ingress
from flowloom.switch.codegen.primitives import Branch, Statements, register_cell
from flowloom.switch.codegen.state import declarations, names_in
from flowloom.switch.program import Action, Json, Program, Table

_GATES = 7  # the bits of a byte of FORESEEN, after the first: see c/branches.h
_COMPUTING = ("assign", "modify_field", "modify_field_with_hash_based_offset")
_REGISTER_AT = {"register_read": 1, "register_write": 0}  # among the arguments; the index is next
_TARGET = re.compile(r"SET\((\w+),")


class FetchWriter:
    def __init__(self, program: Program, foreseen: Collection[Branch]) -> None:
        self._program, self._foreseen = program, foreseen
        self._statements = Statements(program)
        self._fetched: set[str] = set()
        self._unknown: set[str] = set()
        self._reads_registers, self._bits = False, 0
        self._gates: dict[frozenset[Branch], int] = {}

    def gates_of(self, branch: Branch) -> int:
        """The bits that a packet sets by taking it, once the function has been written."""
        return sum({bit for branches, bit in self._gates.items() if branch in branches})

    def write(self) -> str:
        stages = [self._stage(number) for number in range(2)]
        return f'#include "fetching.h"\n{"".join(stages)}'

    def _stage(self, number: int) -> str:
        """The second reads the cells that the first has fetched, and fetches what they lead to."""
        self._unknown, self._reads_registers, self._bits = {"unknown"}, number > 0, 0
        parser = ParserWriter(Statements(self._program)).write()
        lines = [line for table, ways_in in self._tables() for line in self._table(table, ways_in)]
        self._fetched.update(lines)
        newline = "\n"
        return f"""static void fetch{number}(
struct pipeline *pipeline, u8 *data, u32 length, u32 wire_length, u32 port) {{
const struct packet *packet = &(struct packet){{.port = port}};
START_FETCHING;
{declarations(self._program)}
{start_of_ingress(self._program)}
{{ {parser} }}
{newline.join(lines)}
give_up: ;
}}
const struct fetcher fetcher{number} = {{fetch{number}, {self._bits >> 1}}};
"""

    def _ways_on(self, node: Json) -> Iterator[tuple[Branch | None, str | None]]:
        """Each branch out of a table or a condition, and where it leads."""
        name = node["name"]
        if "expression" in node:
            yield from (((name, True), node["true_next"]), ((name, False), node["false_next"]))
            return
        table, following = self._program.tables[name], node["next_tables"]
        if is_plain_call(table):
            action = table.actions[plain_call(self._program, table)[0]]
            yield None, following.get("__MISS__", following.get(action.name))
        elif "__HIT__" in following or "__MISS__" in following:
            yield ((name, "hit"), True), following.get("__HIT__")
            yield ((name, "hit"), False), following.get("__MISS__")
        else:
            for action in (table.choices or table).actions:
                yield (name, action.name), following[action.name]
            yield (name, None), node["base_default_next"]

    def _tables(self) -> Iterator[tuple[Table, frozenset[Branch]]]:
        """Those that are foreseen, in order, each with the last branches on the ways to it."""
        ingress = self._program.json["pipelines"][0]
        nodes = {one["name"]: one for one in (*ingress["tables"], *ingress["conditionals"])}
        ways_in: dict[str | None, set[Branch]] = defaultdict(set)
        ways_in[ingress["init_table"]] = set(self._foreseen)
        onward = {name: list(self._ways_on(node)) for name, node in nodes.items()}
        later = {name: [to for _, to in ways if to] for name, ways in onward.items()}
        for name in reversed([*graphlib.TopologicalSorter(later).static_order()]):
            if name not in ways_in:
                continue
            for branch, to in onward[name]:
                if branch is None or branch in self._foreseen:
                    ways_in[to] |= {branch} if branch else ways_in[name]
            if name in self._program.tables:
                yield self._program.tables[name], frozenset(ways_in[name])

    def _is_known(self, code: str) -> bool:
        return self._unknown.isdisjoint(names_in(code))

    def _fetch(self, code: str, ways_in: frozenset[Branch]) -> str:
        if not self._is_known(code):
            return ""
        bit = self._gates.setdefault(ways_in, 2 << len(self._gates) % _GATES)
        if (line := f"if (gates & {bit}) {code}") in self._fetched:
            return ""
        self._bits |= bit
        return line

    def _table(self, table: Table, ways_in: frozenset[Branch]) -> Iterator[str]:
        if is_plain_call(table):
            index, scope = plain_call(self._program, table)
            yield from self._action(table.actions[index], scope, ways_in)
            return
        has_entries = ((table.name, "has entries"), True)
        if has_entries in self._foreseen and not has_trie(table):
            yield self._fetch(f"fetch_slots({lookup_of(table)});", frozenset([has_entries]))
        for action in (table.choices or table).actions:
            if (branch := (table.name, action.name)) in self._foreseen:
                values = [unsigned("unknown", width) for width in action.parameters.widths]
                yield from self._action(action, Scope(self._program, values), frozenset([branch]))

    def _action(self, action: Action, scope: Scope, ways_in: frozenset[Branch]) -> Iterator[str]:
        for primitive in action.primitives:
            name, arguments = primitive["op"], primitive["parameters"]
            if name.startswith("_jump"):
                continue
            if name in _REGISTER_AT:
                reference, index = arguments[_REGISTER_AT[name] :][:2]
                register, cell = register_cell(self._program, reference)
                at = f"u64 at = {scope.value(index).cut_to(32)} % {register.size or 1};"
                yield self._fetch(f"{{ {at} __builtin_prefetch(&{cell}, 1); }}", ways_in)
            code = self._statements.body([primitive], scope, "")
            is_run = name in _COMPUTING or (name == "register_read" and self._reads_registers)
            if is_run and self._is_known(code):
                yield code
            else:
                self._unknown.update(_TARGET.findall(code))
