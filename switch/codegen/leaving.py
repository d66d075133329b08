"""An egress that cannot change a packet, as a function of its own. See c/packet.h.

A packet then waits in its queue with a few bits, and not with a copy of its variables.
"""

import re

from flowloom.switch.codegen.state import declarations, names_in, variables
from flowloom.switch.program import Field, Program

_STATE_BITS = 32
_ANY_USE_BUT_A_READ = re.compile(r"(?<!READ\()\b\w+\b")
_ASSIGNED = re.compile(r"(\w+) = ")
_NEED_THE_PACKET = {"data", "wants_clone", "wants_recirculation", "most_bytes"}


def state_of(
    program: Program, before: str, start: str, egress: str, after: str
) -> list[tuple[Field, int]] | None:
    """Each field that egress takes over, and its shift. None if egress needs more than that.

    The arguments are all of the generated code, in order.
    """
    own = {variable.name for variable in variables(program)}
    if (own & names_in(after) | _NEED_THE_PACKET) & set(_ANY_USE_BUT_A_READ.findall(egress)):
        return None
    needed = own & names_in(before) & names_in(egress) - set(_ASSIGNED.findall(start))
    fields = [one for one in program.fields.values() if one.variable in needed and not one.varbit]
    if len(fields) < len(needed) or sum(field.width for field in fields) > _STATE_BITS:
        return None
    return [(field, sum(one.width for one in fields[:n])) for n, field in enumerate(fields)]


def finish_early(state: list[tuple[Field, int]]) -> str:
    """In place of egress."""
    packed = " | ".join(["0", *(f"{field.variable} << {shift}" for field, shift in state)])
    return f"QUICK(GIVE_UP_IF(added_bytes); packet->state = {packed}; is_early = 1; goto finish;)"


def multicast_early(program: Program, state: list[tuple[Field, int]], egress: str) -> str:
    """In place of making copies, unless egress can tell them from the packet."""
    if names_in(egress) & {program.standard(n).variable for n in ("instance_type", "egress_rid")}:
        return ""
    return f"""QUICK(GIVE_UP_IF(packet->stage != ARRIVING || !packet->takes_groups);
packet->group = multicast_group(pipeline, {program.standard("mcast_grp").variable});
GIVE_UP_IF(!packet->group); packet->port = drop_port;) {finish_early(state)}"""


def leave_function(program: Program, state: list[tuple[Field, int]], body: str) -> str:
    unpacked = (
        f"{field.variable} = packet->state >> {shift} & {(1 << field.width) - 1}u;"
        for field, shift in state
    )
    return f"""int pipeline_leave(struct pipeline *pipeline, struct packet *packet) {{
START_LEAVING;
const u32 wire_length = packet->wire_length;
u32 digest_id;
{declarations(program)}
{" ".join(unpacked)}
{body}
return 1; dropped: give_up: return 0;
}}"""
