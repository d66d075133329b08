"""The statements of an action."""

import itertools
from collections.abc import Callable, Sequence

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

_P4_NAMES = {
    "clone_ingress_pkt_to_egress": "clone",
    "clone_egress_pkt_to_egress": "clone",
    "execute_meter": "meters",
}
_Arguments = Sequence[Json]


def cell_bits(register: Array) -> int:
    return 32 if register.width <= 32 else storage_bits(register.width)


class Statements:
    """Also notes what the program changes, so that the deparser can leave the rest in place."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.written: set[Field] = set()
        self.rebuilt: set[Header] = set()
        self._labels = itertools.count()
        self._handlers: dict[str, Callable[[Scope, _Arguments], str]] = {
            "assign": self._assign,
            "modify_field": self._assign,
            "add_header": self._add_header,
            "remove_header": self._remove_header,
            "assign_header": self._assign_header,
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

    def body(self, primitives: Sequence[Json], scope: Scope, exit_label: str) -> str:
        label, lines = f"step{next(self._labels)}_", []
        for position, primitive in enumerate(primitives):
            name, arguments = primitive["op"], primitive["parameters"]
            if name == "exit":
                code = f"goto {exit_label};"
            elif name in ("_jump", "_jump_if_zero"):
                target = scope.value(arguments[-1]).low
                if not position < target <= len(primitives):
                    raise UnsupportedError("a loop inside an action")
                taken = "1" if name == "_jump" else f"!({truth(scope.value(arguments[0]))})"
                code = f"if ({taken}) goto {label}{target};"
            elif name in self._handlers:
                code = self._handlers[name](scope, arguments)
            else:
                raise UnsupportedError(_P4_NAMES.get(name, f"the primitive {name!r}"))
            lines.append(f"{label}{position}: {{ {code} }}")
        return "\n".join([*lines, f"{label}{len(primitives)}: ;"])

    def store(self, target: Json, value: Value) -> str:
        if target["type"] != "field":
            raise UnsupportedError(f"assignment to a {target['type']!r}")
        field = self.program.field(target["value"])
        if field == self.program.standard("mcast_grp"):
            raise UnsupportedError("multicast")
        if field.varbit or target["value"][1] == "$valid$":
            raise UnsupportedError("assignment to a varbit field or a validity bit")
        self.written.add(field)
        return f"{field.variable} = {value.cut_to(field.width)};"

    def _assign(self, scope: Scope, arguments: _Arguments) -> str:
        return self.store(arguments[0], scope.value(arguments[1]))

    def _add_header(self, scope: Scope, arguments: _Arguments) -> str:
        header = self.program.headers[arguments[0]["value"]]
        self.rebuilt.add(header)
        cleared = " ".join(
            f"{field.variable}{'_length' if field.varbit else ''} = 0;" for field in header.fields
        )
        valid = header.valid.variable
        return f"if (!{valid}) {{ {cleared} {valid} = 1; added_bytes += {header.fixed_bytes}; }}"

    def _remove_header(self, scope: Scope, arguments: _Arguments) -> str:
        header = self.program.headers[arguments[0]["value"]]
        valid = header.valid.variable
        return f"if ({valid}) {{ {valid} = 0; added_bytes -= {header_length(header)}; }}"

    def _assign_header(self, scope: Scope, arguments: _Arguments) -> str:
        target, source = (self.program.headers[argument["value"]] for argument in arguments)
        self.rebuilt.add(target)
        lines = [f"{target.valid.variable} = {source.valid.variable};"]
        for into, out_of in zip(target.fields, source.fields, strict=True):
            if (into.width, into.varbit) != (out_of.width, out_of.varbit):
                raise ValueError("a header is assigned from one of another type")
            if into.varbit:
                lines.append(f"memmove({into.variable}, {out_of.variable}, {into.width // 8});")
                lines.append(f"{into.variable}_length = {out_of.variable}_length;")
            else:
                lines.append(f"{into.variable} = {out_of.variable};")
        return " ".join(lines)

    def _mark_to_drop(self, scope: Scope, arguments: _Arguments) -> str:
        return f"{self.program.standard('egress_spec').variable} = pipeline->drop_port;"

    def _indexed(self, array: Array, index: Value, statement: str) -> str:
        """BMv2 ignores an access out of bounds."""
        return f"u64 at = {index.cut_to(32)}; if (at < {array.size}) {{ {statement} }}"

    def _count(self, scope: Scope, arguments: _Arguments) -> str:
        counter = self.program.counters[arguments[0]["value"]]
        cell = f"(struct count *)pipeline->arrays[{counter.index}] + at"
        return self._indexed(counter, scope.value(arguments[1]), f"count({cell}, wire_length);")

    def _register_cell(self, reference: Json) -> tuple[Array, str]:
        register = self.program.registers[reference["value"]]
        return register, f"((u{cell_bits(register)} *)pipeline->arrays[{register.index}])[at]"

    def _register_read(self, scope: Scope, arguments: _Arguments) -> str:
        register, cell = self._register_cell(arguments[1])
        statement = self.store(arguments[0], unsigned(cell, register.width))
        return self._indexed(register, scope.value(arguments[2]), statement)

    def _register_write(self, scope: Scope, arguments: _Arguments) -> str:
        register, cell = self._register_cell(arguments[0])
        statement = f"{cell} = {scope.value(arguments[2]).cut_to(register.width)};"
        return self._indexed(register, scope.value(arguments[1]), statement)

    def _generate_digest(self, scope: Scope, arguments: _Arguments) -> str:
        return f"digest_id = {scope.value(arguments[1]).cut_to(16)};"

    def _hash(self, scope: Scope, arguments: _Arguments) -> str:
        target, base, calculation, size = arguments
        hashed = hash_value(self.program, calculation["value"]).wrapped(64)
        reduced = unsigned(f"{hashed} % ({scope.value(size).cut_to(64)} ?: 1)", 64)
        return self.store(target, arithmetic("+", scope.value(base), reduced))

    def _random(self, scope: Scope, arguments: _Arguments) -> str:
        low, high = (scope.value(argument).cut_to(64) for argument in arguments[1:])
        return self.store(arguments[0], unsigned(f"random_between(pipeline, {low}, {high})", 64))

    def send_digests(self) -> str:
        """As in BMv2, a digest takes its fields' values at the end of ingress."""
        scope, lines = Scope(self.program), []
        for learned in self.program.learn_lists.values():
            sample = packed([scope.value(item) for item in learned.elements], learned.layout)
            lines.append(
                f"if (unlikely(digest_id == {constant(learned.id).cut_to(16)})) "
                f"digest_note(pipeline, {learned.index}, (const u64[]){sample});"
            )
        return "\n".join(lines)


def header_length(header: Header) -> str:
    return f"({header.fixed_bytes}{f' + {header.varbit.variable}_length' if header.varbit else ''})"
