"""The statements of an action."""

import itertools
from collections.abc import Callable, Hashable, Sequence

from flowloom.switch.codegen.expressions import (
    Scope,
    Value,
    arithmetic,
    constant,
    packed,
    storage_bits,
    truth,
    unsigned,
)
from flowloom.switch.codegen.hashes import hash_value
from flowloom.switch.program import Array, Field, Header, Json, Program, UnsupportedError

_Arguments = Sequence[Json]
Branch = tuple[Hashable, Hashable]  # what is decided, and which way


def cell_bits(register: Array) -> int:
    return 32 if register.width <= 32 else storage_bits(register.width)


def register_cell(program: Program, reference: Json) -> tuple[Array, str]:
    register = program.registers[reference["value"]]
    return register, f"((u{cell_bits(register)} *)pipeline->arrays[{register.index}])[at]"


def _for_one(index: Value, statements: Sequence[str]) -> str:
    """An index that is out of bounds does nothing."""
    cases = " ".join(f"case {n}: {{ {code} }} break;" for n, code in enumerate(statements))
    return f"switch ({index.cut_to(32)}) {{ {cases} }}"


def _copy_field(into: Field, out_of: Field) -> str:
    if (into.width, into.varbit) != (out_of.width, out_of.varbit):
        raise ValueError("a field is assigned from one of another type")
    if not into.varbit:
        return f"{into.variable} = {out_of.variable};"
    moved = f"memmove({into.variable}, {out_of.variable}, {into.width // 8});"
    return f"{moved} {into.variable}_length = {out_of.variable}_length;"


class Statements:
    """Also notes what the program changes, so that the deparser can leave the rest in place."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.written: set[Field] = set()
        self.rebuilt: set[Header] = set()
        self.clones = self.recirculates = self.truncates = False
        self.branches: list[Branch] = []  # see c/branches.h
        self.effects = 0  # the most words that a packet may change
        self._labels = itertools.count()
        self._handlers: dict[str, Callable[[Scope, _Arguments], str]] = {
            "assign": self._assign,
            "modify_field": self._assign,
            "add_header": self._add_header,
            "remove_header": self._remove_header,
            "assign_header": self._assign_header,
            "assign_header_stack": self._assign_stack,
            "assign_VL": self._assign_varbit,
            "push": self._push,
            "pop": self._pop,
            "clone_ingress_pkt_to_egress": self._clone,
            "clone_egress_pkt_to_egress": self._clone,
            "recirculate": self._recirculate,
            "truncate": self._truncate,
            "execute_meter": self._execute_meter,
            "mark_to_drop": self._mark_to_drop,
            "drop": self._mark_to_drop,
            "count": self._count,
            "register_read": self._register_read,
            "register_write": self._register_write,
            "generate_digest": self._generate_digest,
            "modify_field_with_hash_based_offset": self._hash,
            "modify_field_rng_uniform": self._random,
            "no_op": lambda scope, arguments: "",
            "log_msg": lambda scope, arguments: "",
        }

    @property
    def replicates(self) -> bool:
        multicasts = self.program.standard("mcast_grp") in self.written
        return self.clones or self.recirculates or multicasts

    def as_parsed(self) -> set[Field]:
        """The fields of headers that no statement so far can have changed."""
        headers = (one for one in self.program.headers.values() if one not in self.rebuilt)
        return {field for header in headers for field in header.fields} - self.written

    def take(self, name: Branch | None = None) -> str:
        """The start of a branch. One without a name is known by its number."""
        self.branches.append(name or (len(self.branches), None))
        return f"TAKE({len(self.branches) - 1});"

    def either(self, condition: str, yes: str = "", no: str = "", name: Hashable = None) -> str:
        if_so, if_not = (self.take((name, side) if name else None) for side in (True, False))
        return f"if ({condition}) {{ {if_so} {yes} }} else {{ {if_not} {no} }}"

    def is_read(self, key: str, name: str) -> str:
        """Of the counter whose declaration has `name` at `key`."""
        declared = enumerate(self.program.json["counter_arrays"])
        number = next((n for n, counter in declared if counter.get(key) == name), None)
        return "1" if number is None else f"IS_READ({number})"

    def count(self, cell: str, key: str, name: str) -> str:
        return f"if ({self.is_read(key, name)}) COUNT({cell});"

    def remember(self, cell: str, most_words: int = 2) -> str:
        """Before a write to it."""
        self.effects += most_words
        return f"REMEMBER({cell});"

    def pause(self, is_needed: str) -> str:
        """For callers of an earlier release, as is `may_pause`: no build pauses."""
        return ""

    def body(
        self, primitives: Sequence[Json], scope: Scope, exit_label: str, may_pause: bool = False
    ) -> str:
        label, lines = f"step{next(self._labels)}_", []
        for position, primitive in enumerate(primitives):
            name, arguments = primitive["op"], primitive["parameters"]
            if name == "exit":
                code = f"goto {exit_label};"
            elif name in ("_jump", "_jump_if_zero"):
                target = scope.value(arguments[-1]).low
                if not position < target <= len(primitives):
                    raise UnsupportedError("a loop inside an action")
                code = f"goto {label}{target};"
                if name == "_jump_if_zero":
                    code = self.either(f"!({truth(scope.value(arguments[0]))})", code)
            elif name in self._handlers:
                code = self._handlers[name](scope, arguments)
            else:
                raise UnsupportedError(f"the primitive {name!r}")
            lines.append(f"{label}{position}: {{ {code} }}")
        return "\n".join([*lines, f"{label}{len(primitives)}: ;"])

    def store(self, target: Json, value: Value, scope: Scope | None = None) -> str:
        while target.get("type") == "expression":
            target = target["value"]
        if target.get("op") == "access_field":
            index, headers = (scope or Scope(self.program)).headers(target["left"])
            return _for_one(
                index, [self._set(h.fields[int(target["right"])], value) for h in headers]
            )
        if target.get("type") != "field":
            raise UnsupportedError(f"assignment to a {target.get('op') or target.get('type')!r}")
        if target["value"][1] == "$valid$":
            raise UnsupportedError("assignment to a validity bit")
        return self._set(self.program.field(target["value"]), value)

    def _set(self, field: Field, value: Value) -> str:
        if field.varbit:
            raise UnsupportedError("assignment of a number to a varbit field")
        self.written.add(field)
        return f"SET({field.variable}, {value.cut_to(field.width)});"

    def _assign(self, scope: Scope, arguments: _Arguments) -> str:
        return self.store(arguments[0], scope.value(arguments[1]), scope)

    def _add_header(self, scope: Scope, arguments: _Arguments) -> str:
        def added(header: Header) -> str:
            cleared = " ".join(
                f"{field.variable}{'_length' if field.varbit else ''} = 0;"
                for field in header.fields
            )
            valid = header.valid.variable
            return (
                f"if (!{valid}) {{ {cleared} {valid} = 1; added_bytes += {header.fixed_bytes}; }}"
            )

        index, headers = scope.headers(arguments[0])
        self.rebuilt.update(headers)
        return _for_one(index, list(map(added, headers)))

    def _remove_header(self, scope: Scope, arguments: _Arguments) -> str:
        def removed(header: Header) -> str:
            valid = header.valid.variable
            return f"if ({valid}) {{ {valid} = 0; added_bytes -= {header_length(header)}; }}"

        index, headers = scope.headers(arguments[0])
        return _for_one(index, list(map(removed, headers)))

    def _copy(self, target: Header, source: Header) -> str:
        self.rebuilt.add(target)
        fields = zip((target.valid, *target.fields), (source.valid, *source.fields), strict=True)
        return " ".join(itertools.starmap(_copy_field, fields))

    def _assign_header(self, scope: Scope, arguments: _Arguments) -> str:
        (into, targets), (out_of, sources) = map(scope.headers, arguments)
        return _for_one(
            into, [_for_one(out_of, [self._copy(t, s) for s in sources]) for t in targets]
        )

    def _assign_varbit(self, scope: Scope, arguments: _Arguments) -> str:
        self.rebuilt.add(self.program.headers[arguments[0]["value"][0]])
        return _copy_field(*(self.program.field(argument["value"]) for argument in arguments))

    def _assign_stack(self, scope: Scope, arguments: _Arguments) -> str:
        target, source = (self.program.stacks[argument["value"]] for argument in arguments)
        copies = itertools.starmap(self._copy, zip(target.headers, source.headers, strict=True))
        return f"{' '.join(copies)} {target.next} = {source.next};"

    def _shift(self, headers: Sequence[Header], by: Value) -> tuple[str, int]:
        """Moves each header `by` places towards the first, and leaves the rest invalid."""
        if by.low != by.high or by.low < 0:
            raise UnsupportedError("pushing or popping a variable number of headers")
        count = min(by.low, len(headers))
        moves = [self._copy(*pair) for pair in zip(headers, headers[count:], strict=False)]
        emptied = [f"{header.valid.variable} = 0;" for header in headers[len(headers) - count :]]
        return " ".join([*moves, *emptied]), count

    def _push(self, scope: Scope, arguments: _Arguments) -> str:
        stack = self.program.stacks[arguments[0]["value"]]
        code, count = self._shift(stack.headers[::-1], scope.value(arguments[1]))
        size = len(stack.headers)
        pushed = f"{stack.next} + {count}"
        return f"{code} {stack.next} = {pushed} < {size} ? {pushed} : {size};"

    def _pop(self, scope: Scope, arguments: _Arguments) -> str:
        stack = self.program.stacks[arguments[0]["value"]]
        code, count = self._shift(stack.headers, scope.value(arguments[1]))
        return f"{code} {stack.next} = {stack.next} > {count} ? {stack.next} - {count} : 0;"

    def _clone(self, scope: Scope, arguments: _Arguments) -> str:
        self.clones = True
        session, fields = scope.value(arguments[0]).cut_to(15), scope.value(arguments[1]).cut_to(16)
        return f"GIVE_UP; clone_session = {session}; clone_list = {fields}; wants_clone = 1;"

    def _recirculate(self, scope: Scope, arguments: _Arguments) -> str:
        self.recirculates = True
        fields = scope.value(arguments[0]).cut_to(16)
        return f"GIVE_UP; recirculate_list = {fields}; wants_recirculation = 1;"

    def _truncate(self, scope: Scope, arguments: _Arguments) -> str:
        self.truncates = True
        most = scope.value(arguments[0]).cut_to(32)
        return f"UNREPEATABLE; if ({most} < most_bytes) most_bytes = {most};"

    def _mark_to_drop(self, scope: Scope, arguments: _Arguments) -> str:
        port, group = (
            self.program.standard(name).variable for name in ("egress_spec", "mcast_grp")
        )
        return f"{port} = drop_port; {group} = 0;"

    def _execute_meter(self, scope: Scope, arguments: _Arguments) -> str:
        meter = self.program.meters[arguments[0]["value"]]
        cell = f"(struct meter *)pipeline->arrays[{meter.index}] + at"
        colour = (
            f"meter_colour({cell}, {1 if meter.counts_packets else 'wire_length'}, packet->time)"
        )
        statement = (
            f"u64 colour = {colour}; {self.store(arguments[2], unsigned('colour', 2), scope)}"
        )
        statement = self.remember(f"*({cell})", 8) + statement
        return "UNREPEATABLE;" + self._indexed(meter, scope.value(arguments[1]), statement)

    def _indexed(self, array: Array, index: Value, statement: str) -> str:
        """BMv2 ignores an access out of bounds."""
        return f"u64 at = {index.cut_to(32)}; if (at < {array.size}) {{ {statement} }}"

    def _count(self, scope: Scope, arguments: _Arguments) -> str:
        counter = self.program.counters[arguments[0]["value"]]
        cell = f"(struct count *)pipeline->arrays[{counter.index}] + at"
        statement = self.count(cell, "name", arguments[0]["value"])
        return self._indexed(counter, scope.value(arguments[1]), statement)

    def _register_read(self, scope: Scope, arguments: _Arguments) -> str:
        register, cell = register_cell(self.program, arguments[1])
        statement = self.store(arguments[0], unsigned(cell, register.width), scope)
        return "UNREPEATABLE;" + self._indexed(register, scope.value(arguments[2]), statement)

    def _register_write(self, scope: Scope, arguments: _Arguments) -> str:
        register, cell = register_cell(self.program, arguments[0])
        value = scope.value(arguments[2]).cut_to(register.width)
        statement = f"{self.remember(cell)} {cell} = {value};"
        return "UNREPEATABLE;" + self._indexed(register, scope.value(arguments[1]), statement)

    def _generate_digest(self, scope: Scope, arguments: _Arguments) -> str:
        return f"UNREPEATABLE; digest_id = {scope.value(arguments[1]).cut_to(16)};"

    def _hash(self, scope: Scope, arguments: _Arguments) -> str:
        target, base, calculation, size = arguments
        hashed = hash_value(self.program, calculation["value"]).wrapped(64)
        reduced = unsigned(f"{hashed} % ({scope.value(size).cut_to(64)} ?: 1)", 64)
        return self.store(target, arithmetic("+", scope.value(base), reduced))

    def _random(self, scope: Scope, arguments: _Arguments) -> str:
        low, high = (scope.value(argument).cut_to(64) for argument in arguments[1:])
        drawn = unsigned(f"random_between(pipeline, {low}, {high})", 64)
        remembered = self.remember("pipeline->random_state")
        return "UNREPEATABLE;" + remembered + self.store(arguments[0], drawn)

    def send_digests(self) -> str:
        """As in BMv2, a digest takes its fields' values at the end of ingress. It needs no
        undoing, since a repeat is held back."""
        scope, lines = Scope(self.program), []
        for learned in self.program.learn_lists.values():
            sample = packed([scope.value(item) for item in learned.elements], learned.layout)
            lines.append(
                f"if (unlikely(digest_id == {constant(learned.id).cut_to(16)})) "
                f"pipeline->digests[{learned.index}].note(pipeline, {learned.index}, "
                f"(const u64[]){sample});"
            )
        return "\n".join(lines)


def header_length(header: Header) -> str:
    return f"({header.fixed_bytes}{f' + {header.varbit.variable}_length' if header.varbit else ''})"
