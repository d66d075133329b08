"""The start of the generated function: plain, or one that can pause. See c/interleaving.h."""

import graphlib
import re

from flowloom.switch.codegen.controls import is_exact, is_plain_call
from flowloom.switch.codegen.state import Variable, declarations, variables
from flowloom.switch.program import Program

_ANY_USE_BUT_AN_ASSIGNMENT = re.compile(r"(?<!SET\()\b\w+\b(?! = )")
_ANY_USE_BUT_A_READ = re.compile(r"(?<!READ\()\b\w+\b")
_LABEL = r"(node\d+_\d+|control\d+_end)"  # as controls.py writes them


def _gathered(own: dict[str, set[str]], sources: dict[str, list[str]]) -> dict[str, set[str]]:
    """Each block's own names, with those of all the blocks that `sources` lead to."""
    found: dict[str, set[str]] = {}
    for label in graphlib.TopologicalSorter(sources).static_order():
        found[label] = own[label].union(*(found[source] for source in sources[label]))
    return found


def _live_across_pauses(body: str) -> set[str]:
    """The names that may be written before some pause, and read after it. Only those need a place
    in the frame: the C compiler keeps the rest in registers, or finds that they are constant."""
    parts = ["start", *re.split(rf"(?m)^{_LABEL}:", body)]
    blocks = dict(zip(parts[::2], parts[1::2], strict=True))
    later = {label: re.findall(rf"goto {_LABEL};", code) for label, code in blocks.items()}
    earlier: dict[str, list[str]] = {label: [] for label in blocks}
    for label, successors in later.items():
        for successor in successors:
            earlier[successor].append(label)
    written, read = (
        _gathered({label: set(use.findall(code)) for label, code in blocks.items()}, sources)
        for use, sources in ((_ANY_USE_BUT_A_READ, earlier), (_ANY_USE_BUT_AN_ASSIGNMENT, later))
    )
    pausing = (label for label, code in blocks.items() if "PAUSE(" in code)
    return {name for label in pausing for name in written[label] & read[label]}


def _fetch_views(program: Program) -> str:
    calls = (
        f"fetch_view(pipeline, {table.index}, {bool(table.layout.words):d});"
        for table in program.tables.values()
        if not is_plain_call(table) and not (table.layout.words and is_exact(table))
    )
    return f"INLINE void fetch_views(const struct pipeline *pipeline) {{ {' '.join(calls)} }}"


def opening(program: Program, locals_: str, body: str, pauses: int) -> str:
    """All before `body`. `locals_` declares what is the same after any pause."""
    live = _live_across_pauses(body)
    every = [Variable("u32", "digest_id"), Variable("u32", "most_bytes"), *variables(program)]
    kept = [one for one in every if one.name in live]
    newline = "\n"
    return f"""#ifdef INTERLEAVED
struct frame {{ u32 resume; {" ".join(f"{one.declarator};" for one in kept)} }};
{_fetch_views(program)}
{newline.join(f"#define {one.name} frame->{one.name}" for one in kept)}
static int take_turn(struct pipeline *restrict pipeline, struct packet *restrict packet,
struct frame *restrict frame, struct put_off *restrict put_off) {{
{locals_}
{" ".join(one.definition for one in every if one.name not in live)}
switch (frame->resume) {{ {" ".join(f"case {n}: goto resume{n};" for n in range(1, pauses + 1))} }}
{" ".join(f"{one.name} = {one.first_value};" for one in kept if not one.size)}
#else
int PLAIN(pipeline_process) QUICK(pipeline_quick)(
struct pipeline *pipeline, struct packet *packet) {{
{locals_}
u32 digest_id = 0, most_bytes = 0;
{declarations(program)}
#endif"""
