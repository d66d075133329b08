"""One C function that takes a packet through v1model, as simple_switch does.

Every field is a local variable and every action is inlined, so the C compiler keeps what it can
in registers and drops what the program never reads.
"""

import functools
from collections import defaultdict

from flowloom.switch.codegen.controls import ControlWriter, is_exact, trie_forms
from flowloom.switch.codegen.deparser import write_deparser
from flowloom.switch.codegen.expressions import Scope, truth
from flowloom.switch.codegen.frame import opening
from flowloom.switch.codegen.hashes import hash_value
from flowloom.switch.codegen.leaving import finish_early, leave_function, multicast_early, state_of
from flowloom.switch.codegen.parser import ParserWriter, start_of_ingress
from flowloom.switch.codegen.primitives import Branch, Statements
from flowloom.switch.codegen.state import Copies, from_queue
from flowloom.switch.program import Program, UnsupportedError
from flowloom.switch.queue_fields import queue_fields_in

_PLAIN_END = "REPORT_ORIGINS; return 1; dropped: return 0;"
_QUICK_END = """if (is_early) packet->stage = PARKED;
FINISH(1); dropped: FINISH(0); give_up: return undo(effects, next_effect);"""

_TRUNCATE = """if (packet->wire_length > most_bytes) packet->wire_length = most_bytes;
if (packet->length > most_bytes) packet->length = most_bytes;"""

_CLOCKS = ("ingress_global_timestamp", "enq_timestamp", "egress_global_timestamp")


def _checksums(statements: Statements, purpose: str) -> str:
    program, lines = statements.program, []
    for checksum in program.json["checksums"]:
        if checksum["type"] != "generic":
            raise UnsupportedError(f"checksums of type {checksum['type']!r}")
        if not checksum.get(purpose, True):
            continue
        target = {"type": "field", "value": checksum["target"]}
        value = hash_value(program, checksum["calculation"], statements.as_parsed())
        if purpose == "update":
            code = statements.store(target, value)
        else:
            wrong = f"READ({program.field(checksum['target']).variable}) != {value.wrapped(64)}"
            code = f"{program.standard('checksum_error').variable} |= {wrong};"
        condition = checksum.get("if_cond") or {"type": "bool", "value": True}
        lines.append(statements.either(truth(Scope(program).value(condition)), code))
    return "\n".join(lines)


def _with_copies(program: Program, later_code: str) -> dict[str, str]:
    copies, group = Copies(program, later_code), program.standard("mcast_grp").variable

    def clone(kind: str) -> str:
        return f"if (wants_clone) {{ wants_clone = 0; {copies.make(kind, 'clone_session')} }}"

    is_ingress_clone = "copies.current && copies.current->kind == INGRESS_CLONE"
    return {
        "start": copies.prologue(),
        "parsed": f"PLAIN(if ({is_ingress_clone}) goto cloned;)",
        "ingress": clone("INGRESS_CLONE"),
        "multicast": f"GIVE_UP; {copies.make('REPLICA', group)} goto dropped;",
        "queue": copies.wait_in_queue(),
        "egress": clone("EGRESS_CLONE"),
        "end": copies.recirculate() + copies.epilogue(),
    }


def translate(program: Program) -> tuple[str, bool]:
    """The C, and whether it works on copies: to send several, or to let one wait in a queue."""
    return _translation(program)[:2]


def branches_of(program: Program) -> list[Branch]:
    """In the order of their numbers."""
    return _translation(program)[2]


@functools.lru_cache(maxsize=8)
def _translation(program: Program) -> tuple[str, bool, list[Branch]]:
    statements = Statements(program)

    def standard(name: str) -> str:
        return program.standard(name).variable

    parser, verify = ParserWriter(statements).write(), _checksums(statements, "verify")
    ingress = ControlWriter(statements, 0).write()
    if statements.truncates:
        raise UnsupportedError("truncate in ingress")
    egress = ControlWriter(statements, 1).write()
    if statements.truncates and statements.recirculates:
        raise UnsupportedError("truncate beside recirculate")
    # These come last: they depend on what the rest writes.
    update, deparser = _checksums(statements, "update"), write_deparser(statements)
    has_copies = statements.replicates or bool(queue_fields_in(program.json))
    entry = start_of_ingress(program)
    egress_entry = f"""{from_queue(program) * has_copies}
{standard("egress_port")} = packet->port;
{standard("egress_spec")} = (drop_port + 1) & 511;
{standard("packet_length")} = wire_length + added_bytes;
{standard("egress_global_timestamp")} = packet->time & 0xffffffffffffu;
{"most_bytes = ~0u;" * statements.truncates}"""
    drop = f"if (READ({standard('egress_spec')}) == drop_port) goto dropped;"
    finish = f"{update}\n{{ {deparser} }}\n{_TRUNCATE * statements.truncates}"
    at = defaultdict(str, end=_PLAIN_END)
    if has_copies:
        at |= _with_copies(program, egress_entry + egress + finish)
        before = entry + parser + verify + ingress
        state = state_of(program, before, egress_entry, egress, finish)
        if state is not None and not statements.truncates:
            at["start"] = "GIVE_UP_IF(packet->stage == PARKED);" + at["start"]
            at["early"] = statements.either("packet->stage == ARRIVING", finish_early(state))
            at["multicast"] = multicast_early(program, state, egress) + at["multicast"]
            at["leave"] = leave_function(program, state, egress_entry + egress + drop)
        at["ingress"] += statements.either(standard("mcast_grp"), at["multicast"])
    tables = sorted([*program.tables.values(), *program.choice_tables], key=lambda one: one.index)
    arrays = len(program.counters) + len(program.registers) + len(program.meters)
    locals_ = f"""START({statements.effects});
u8 *data = packet->data;
u32 length = packet->length, wire_length = packet->wire_length;
u32 wants_clone = 0, clone_session = 0, clone_list = 0;
u32 wants_recirculation = 0, recirculate_list = 0;"""
    body = f"""TRACKING(u64 used = 0; int is_unrepeatable = 0; u32 counters = 0;)
TRACKING({" ".join(f"origin_{standard(name)} = EVERYTHING;" for name in _CLOCKS)})
{at["start"]}
{entry}
parse: {{ {parser} }}
{at["parsed"]}
{verify}
{ingress}
{statements.send_digests()}
{at["ingress"]}
{drop}
packet->port = {standard("egress_spec")};
{at["early"]}
egress:
{at["queue"]}
{egress_entry}
{egress}
{at["egress"]}
{drop}
finish:
{finish}
#ifdef FORESEEN
{_QUICK_END}
#else
{at["end"]}
#endif"""
    code = f"""#include "copies.h"

const int pipeline_array_count = {arrays};
int pipeline_branch_count(void) {{ return {len(statements.branches)}; }}
const u8 pipeline_table_is_exact[] = {{{"".join(f"{is_exact(one):d}, " for one in tables)}0}};
{trie_forms(program)}

{opening(program, locals_)}
{body}
}}
#ifdef FORESEEN
{at["leave"]}
void pipeline_adopt(struct pipeline *pipeline) {{
pipeline->quick = pipeline_quick;
pipeline->fetch[0] = fetcher0.fetch, pipeline->fetching_gates[0] = fetcher0.gates;
pipeline->fetch[1] = fetcher1.fetch, pipeline->fetching_gates[1] = fetcher1.gates;
pipeline->leave = {"pipeline_leave" if at["leave"] else 0};
}}
#endif
"""
    return code, has_copies, statements.branches
