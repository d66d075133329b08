"""A packet's variables, and how a copy of the packet takes them over."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from flowloom.switch.codegen.expressions import storage_bits
from flowloom.switch.program import Program


class Variable(NamedTuple):
    c_type: str
    name: str
    first_value: int = 0
    size: int = 0  # of an array
    is_metadata: bool = False

    @property
    def declarator(self) -> str:
        return f"{self.c_type} {self.name}{f'[{self.size}]' if self.size else ''}"

    @property
    def definition(self) -> str:
        return f"{self.declarator}{'' if self.size else f' = {self.first_value}'};"


def variables(program: Program) -> Iterator[Variable]:
    yield from (Variable("u32", name) for name in ("parsed", "added_bytes"))
    yield from (Variable("u32", stack.next) for stack in program.stacks.values())
    for header in program.headers.values():
        yield Variable("u64", header.valid.variable, int(header.is_metadata))
        yield Variable("int", f"start{header.index}")
        for field in header.fields:
            if field.varbit:
                yield Variable("u8", field.variable, size=field.width // 8)
                yield Variable("u32", f"{field.variable}_length")
            else:
                c_type = f"u{storage_bits(field.width)}"
                yield Variable(c_type, field.variable, is_metadata=header.is_metadata)


def declarations(program: Program) -> str:
    return "\n".join(
        f"{one.definition}TRACKING(u64 origin_{one.name} = 0;)" for one in variables(program)
    )


def names_in(code: str) -> set[str]:
    return set(re.findall(r"\w+", code))


def from_queue(program: Program) -> str:
    def standard(name: str) -> str:
        return program.standard(name).variable

    return f"""const struct parked unqueued = {{.queued_at = packet->time}};
const struct parked *parked = packet->stage == PARKED ? (struct parked *)packet : &unqueued;
{standard("enq_timestamp")} = (u32)parked->queued_at;
{standard("deq_timedelta")} = (u32)(packet->time - parked->queued_at);
{standard("enq_qdepth")} = parked->enq_depth;
{standard("deq_qdepth")} = parked->deq_depth;"""


class Copies:
    """Copies wait in a queue, each with the bytes that came in and the variables as they were."""

    def __init__(self, program: Program, later_code: str | None = None) -> None:
        """Given all the code from egress on, they keep only the variables that it has use for."""
        self._program, self._variables = program, list(variables(program))
        self._saved = self._variables
        if later_code is not None:
            used = names_in(" ".join([later_code, *self._preserved()]))
            used.add(program.standard("ingress_port").variable)
            self._saved = [variable for variable in self._variables if variable.name in used]

    def _moves(self, into: str, out_of: str) -> str:
        return " ".join(
            f"memcpy(&{into}{v.name}, &{out_of}{v.name}, sizeof {v.name});" for v in self._saved
        )

    def prologue(self) -> str:
        members = " ".join(f"{variable.declarator};" for variable in self._saved)
        return f"""struct {{ {members} }} saved; struct copies copies = {{packet}};
if (packet->stage == PARKED) {{
GIVE_UP_IF(((struct copy *)packet)->cut);
QUICK(gates_passed = *gates << 1;)
memcpy(&saved, ((struct copy *)packet)->state, sizeof saved);
{self._moves("", "saved.")}
goto dequeued;
}}"""

    def wait_in_queue(self) -> str:
        return f"""if (copies.first->stage != WHOLE) {{
{self._moves("saved.", "")} park(&copies, packet, &saved, sizeof saved); goto dropped;
}}
dequeued: ;"""

    def recirculate(self) -> str:
        return f"""if (wants_recirculation) {{
{self._moves("saved.", "")}
recirculate(&copies, packet, recirculate_list, &saved, sizeof saved); goto dropped;
}}"""

    def make(self, kind: str, group: str) -> str:
        growth = 0 if kind == "INGRESS_CLONE" else "(int)added_bytes"
        return (
            f"{self._moves('saved.', '')} "
            f"make_copies(pipeline, &copies, packet, {kind}, {group}, "
            f"clone_list, {growth}, &saved, sizeof saved);"
        )

    def _preserved(self) -> Iterator[str]:
        for listed in self._program.json["field_lists"]:
            fields = [
                self._program.field(e["value"]) for e in listed["elements"] if e["type"] == "field"
            ]
            kept = " ".join(f"{f.variable} = saved.{f.variable};" for f in fields if not f.varbit)
            yield f"if (copies.current->field_list == {int(listed['id']) % 2**16}) {{ {kept} }}"

    def epilogue(self) -> str:
        """A clone from ingress is parsed again, as is a recirculated packet. Those and a clone from
        egress keep only the metadata on their list."""
        standard, scalars = self._program.standard, [v for v in self._variables if not v.size]
        reset = " ".join(f"{variable.name} = {variable.first_value};" for variable in scalars)
        return f"""keep_packet(&copies);
dropped:
if (!next_copy(&copies)) return copies.first_is_sent;
packet = &copies.current->packet; data = packet->data;
length = packet->length; wire_length = packet->wire_length;
digest_id = wants_clone = wants_recirculation = 0;
memcpy(&saved, copies.current->state, sizeof saved);
if (copies.current->kind == INGRESS_CLONE) {{
{reset}
{standard("ingress_port").variable} = saved.{standard("ingress_port").variable};
goto parse;
}}
if (copies.current->kind == RECIRCULATED) {{
{reset}
{" ".join(self._preserved())}
{standard("instance_type").variable} = RECIRCULATED;
{standard("packet_length").variable} = wire_length;
{standard("parser_error").variable} = {self._program.errors["NoError"]};
goto parse;
}}
{self._moves("", "saved.")}
if (copies.current->kind != REPLICA) {{
cloned:
{" ".join(f"{variable.name} = 0;" for variable in scalars if variable.is_metadata)}
{" ".join(self._preserved())}
}}
{standard("instance_type").variable} = copies.current->kind;
{standard("egress_rid").variable} = copies.current->instance;
goto egress;"""
