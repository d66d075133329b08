"""One C function that takes a packet through v1model, as simple_switch does.

Every field is a local variable and every action is inlined, so the C compiler keeps what it can
in registers and drops what the program never reads.
"""

from flowloom.switch.codegen.controls import ControlWriter
from flowloom.switch.codegen.deparser import write_deparser
from flowloom.switch.codegen.expressions import Scope, storage_bits, truth
from flowloom.switch.codegen.hashes import hash_value
from flowloom.switch.codegen.parser import ParserWriter
from flowloom.switch.codegen.primitives import Statements
from flowloom.switch.program import Program, UnsupportedError


def _declarations(program: Program) -> str:
    lines = []
    for header in program.headers.values():
        lines.append(f"u64 {header.valid.variable} = {int(header.is_metadata)};")
        lines.append(f"int start{header.index} = 0;")
        for field in header.fields:
            if field.varbit:
                lines.append(f"u8 {field.variable}[{field.width // 8}];")
                lines.append(f"u32 {field.variable}_length = 0;")
            else:
                lines.append(f"u{storage_bits(field.width)} {field.variable} = 0;")
    return "\n".join(lines)


def _checksums(statements: Statements, purpose: str) -> str:
    program, lines = statements.program, []
    for checksum in program.json["checksums"]:
        if checksum["type"] != "generic":
            raise UnsupportedError(f"checksums of type {checksum['type']!r}")
        if not checksum.get(purpose, True):
            continue
        target = {"type": "field", "value": checksum["target"]}
        value = hash_value(program, checksum["calculation"])
        if purpose == "update":
            code = statements.store(target, value)
        else:
            wrong = f"{program.field(checksum['target']).variable} != {value.wrapped(64)}"
            code = f"{program.standard('checksum_error').variable} |= {wrong};"
        condition = checksum.get("if_cond") or {"type": "bool", "value": True}
        lines.append(f"if ({truth(Scope(program).value(condition))}) {{ {code} }}")
    return "\n".join(lines)


def translate(program: Program) -> str:
    statements = Statements(program)

    def standard(name: str) -> str:
        return program.standard(name).variable

    # The deparser comes last: it depends on what the rest writes.
    return f"""#include "runtime.h"

int pipeline_process(struct pipeline *pipeline, struct packet *packet) {{
u8 *const data = packet->data;
const u32 length = packet->length, wire_length = packet->wire_length;
u32 parsed = 0, digest_id = 0, added_bytes = 0;
{_declarations(program)}
{standard("ingress_port")} = packet->port & 511;
{standard("packet_length")} = wire_length;
{standard("ingress_global_timestamp")} = packet->time & 0xffffffffffffu;
{standard("parser_error")} = {program.errors["NoError"]};
{ParserWriter(statements).write()}
{_checksums(statements, "verify")}
{ControlWriter(statements, 0).write()}
{statements.send_digests()}
if ({standard("egress_spec")} == pipeline->drop_port) return 0;
packet->port = {standard("egress_port")} = {standard("egress_spec")};
{standard("egress_spec")} = (pipeline->drop_port + 1) & 511;
{standard("packet_length")} = wire_length + added_bytes;
{standard("enq_timestamp")} = (u32)packet->time;
{standard("egress_global_timestamp")} = packet->time & 0xffffffffffffu;
{ControlWriter(statements, 1).write()}
if ({standard("egress_spec")} == pipeline->drop_port) return 0;
{_checksums(statements, "update")}
{write_deparser(statements)}
return 1;
}}
"""
