"""The start of the generated function."""

from flowloom.switch.codegen.state import declarations
from flowloom.switch.program import Program


def opening(program: Program, locals_: str, body: str = "", pauses: int = 0) -> str:
    """The last two are for callers of an earlier release: no build pauses."""
    return f"""int PLAIN(pipeline_process) QUICK(pipeline_quick)(
struct pipeline *pipeline, struct packet *packet) {{
{locals_}
u32 digest_id = 0, most_bytes = 0;
{declarations(program)}"""
