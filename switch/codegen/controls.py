"""Ingress and egress: a label per table and per condition."""

import graphlib

from flowloom.switch.codegen.expressions import (
    Scope,
    arithmetic,
    bits_of,
    constant,
    packed,
    truth,
    unpacked,
)
from flowloom.switch.codegen.hashes import calculated
from flowloom.switch.codegen.primitives import Statements
from flowloom.switch.program import Json, Layout, Program, Table, is_fixed, number

_MOST_TRIE_ACTIONS, _MOST_TRIE_WORDS, _MOST_TRIE_KEY_BITS = 14, 8, 32
_MOST_NOTED = 4


def is_plain_call(table: Table) -> bool:
    """p4c wraps each run of statements in a table that nothing can change."""
    return is_fixed(table.json)


def is_exact(table: Table) -> bool:
    return all(part.kind == "exact" for part in table.key)


def has_trie(table: Table) -> bool:
    """Whether it may have one: see c/tries.h."""
    if len(table.key) != 1 or table.choices or table.json["support_timeout"]:
        return False
    (part,) = table.key
    is_plain = part.kind in ("exact", "lpm") and part.mask == (1 << part.field.width) - 1
    is_small = len(table.actions) <= _MOST_TRIE_ACTIONS and table.data_words <= _MOST_TRIE_WORDS
    return is_plain and is_small and 0 < part.field.width <= _MOST_TRIE_KEY_BITS


def trie_forms(program: Program) -> str:
    def form(table: Table) -> str:
        words = ", ".join(str(action.parameters.words) for action in table.actions)
        return f"{{{table.index}, {table.key[0].field.width}, {{{words}}}}}, "

    forms = "".join(map(form, filter(has_trie, program.tables.values())))
    return f"const struct trie_form pipeline_trie_forms[] = {{{forms}{{0}}}};"


def _form(table: Table) -> str:
    is_ranged = any(part.kind == "range" for part in table.key)
    form = f"{table.layout.words}, {table.data_words}, {is_exact(table):d}, {is_ranged:d}"
    return f"(struct form){{{form}}}"


def _lookup(table: Table, key: str) -> str:
    """The arguments of `find`."""
    return f"pipeline, {table.index}, {key}, {_form(table)}"


def lookup_of(table: Table) -> str:
    values = [arithmetic("&", bits_of(part.field), constant(part.mask)) for part in table.key]
    key = f"(const u64[]){packed(values, table.layout)}" if table.layout.words else "0"
    return _lookup(table, key)


def plain_call(program: Program, table: Table) -> tuple[int, Scope]:
    """Its action's index, and that action's parameters."""
    default = table.json["default_entry"]
    scope = Scope(program, [constant(number(value)) for value in default["action_data"]])
    return table.action_index(default["action_id"]), scope


def _take_default(table: Table) -> str:
    """One that nothing can change need not be read from memory."""
    default = table.json.get("default_entry") or {}
    if table.choices or not default.get("action_entry_const"):
        return f"found = or_default(pipeline, {table.index}, found, {_form(table)});"
    index = table.action_index(default["action_id"])
    values = [constant(number(value)) for value in default["action_data"]]
    return (
        f"static const u64 fixed[] = {packed(values, table.actions[index].parameters)};"
        f"if (!found.entry) found = (struct found){{0, {index}, fixed}};"
    )


class ControlWriter:
    def __init__(self, statements: Statements, index: int) -> None:
        self._statements = statements
        self._program = statements.program
        self._control = self._program.json["pipelines"][index]
        nodes = [*self._control["tables"], *self._control["conditionals"]]
        self._labels = {node["name"]: f"node{index}_{n}" for n, node in enumerate(nodes)}
        if len(self._labels) < len(nodes):
            raise ValueError("two tables or conditions share a name")
        self._end = self._labels[None] = f"control{index}_end"
        self._successors: dict[str, set[str]] = {}

    def write(self) -> str:
        lines = [f"goto {self._labels[self._control['init_table']]};"]
        for declared in self._control["tables"]:
            table = self._program.tables[declared["name"]]
            lines.append(f"{self._labels[table.name]}: {{ {self._table(table)} }}")
        for declared in self._control["conditionals"]:
            condition = truth(Scope(self._program).value(declared["expression"]))
            yes, no = (self._go(declared, declared[side]) for side in ("true_next", "false_next"))
            decision = self._statements.either(condition, yes, no, declared["name"])
            lines.append(f"{self._labels[declared['name']]}: {decision}")
        # Raises on a cycle, which would hang the switch.
        graphlib.TopologicalSorter(self._successors).prepare()
        return "\n".join([*lines, f"{self._end}: ;"])

    def _go(self, node: Json, successor: str | None) -> str:
        self._successors.setdefault(self._labels[node["name"]], set()).add(self._labels[successor])
        return f"goto {self._labels[successor]};"

    def _run(self, table: Table, index: int, scope: Scope) -> str:
        action, following = table.actions[index], table.json["next_tables"]
        body = self._statements.body(action.primitives, scope, self._end)
        if "__HIT__" in following or "__MISS__" in following:
            hit, miss = (
                self._go(table.json, following.get(key)) for key in ("__HIT__", "__MISS__")
            )
            return f"{body}\nif (hit) {hit} else {miss}"
        return f"{body}\n{self._go(table.json, following[action.name])}"

    def _table(self, table: Table) -> str:
        if is_plain_call(table):
            return "enum { hit };" + self._run(table, *plain_call(self._program, table))
        counts, times_out = table.json["with_counters"], table.json["support_timeout"]
        lookup = lookup_of(table)
        missed = f"&pipeline->tables[{table.index}].fallback->count"
        statements, name, on_hit, on_miss = self._statements, table.name, "", ""
        if counts:
            on_hit = statements.count("&found.entry->count", "binding", table.name)
            on_miss = f"if (counts_misses) {statements.count(missed, 'binding', table.name)}"
        if times_out:
            on_hit += statements.remember("found.entry->last_hit")
            on_hit += "found.entry->last_hit = packet->time;"
        has_entries = f"{table.layout.words} && view_of(pipeline, {table.index})->shape_count"
        lines = [
            "struct found found = {0};",
            self._in_trie(table) if has_trie(table) else "",
            statements.either(has_entries, f"found = find({lookup});", "", (name, "has entries")),
            "const int hit = found.entry != 0;",
            statements.either("hit", on_hit, on_miss, (name, "hit")),
            _take_default(table),
            "UNREPEATABLE;" if times_out else "",
            "const u64 *arguments = found.arguments; u32 action = found.action;",
            self._choose(table, table.choices) if table.choices else "",
            "switch (action) {",
        ]
        for index, action in enumerate((table.choices or table).actions):
            scope = Scope(self._program, unpacked("arguments", action.parameters))
            taken = statements.take((name, action.name))
            taken += self._note_narrow_arguments(action.parameters)
            lines.append(f"case {index}: {taken} {self._run(table, index, scope)}")
        no_action = table.json["next_tables"].get("__MISS__", table.json["base_default_next"])
        return "\n".join(
            [*lines, "}", statements.take((name, None)), self._go(table.json, no_action)]
        )

    def _note_narrow_arguments(self, parameters: Layout) -> str:
        """A bitmap of ports seldom needs its upper word, and a quick build then knows that is 0."""
        places = zip(parameters.offsets, parameters.widths, strict=True)
        upper = [f"arguments[{offset // 64 + 1}]" for offset, width in places if width > 64]
        return "" if len(upper) > _MOST_NOTED else "".join(map(self._statements.either, upper))

    def _in_trie(self, table: Table) -> str:
        """It ends in `else`."""
        trie, field = f"view_of(pipeline, {table.index})->trie", table.key[0].field
        counts = (
            self._statements.is_read("binding", table.name) if table.json["with_counters"] else 0
        )
        found = f"find_in_trie({trie}, {field.variable}, {field.width})"
        return f"QUICK(if (!({counts}) && likely({trie})) found = {found}; else)"

    def _choose(self, table: Table, choices: Table) -> str:
        """As in BMv2, a selector takes its hash modulo the size of the set."""
        profiles = {profile["name"]: profile for profile in self._control["action_profiles"]}
        selector = profiles[table.json["action_profile"]].get("selector")
        hashed = calculated(self._program, selector).wrapped(64) if selector else "0"
        key = f"(const u64[]){{(u32)arguments[0] | {hashed} % (arguments[0] >> 32 ?: 1) << 32}}"
        return (
            f"if (action == {len(choices.actions)}) {{ const struct found chosen = "
            f"or_default(pipeline, {choices.index}, find({_lookup(choices, key)}), "
            f"{_form(choices)}); "
            "action = chosen.action; arguments = chosen.arguments; }"
        )
