"""The deparser. It works in place, and in the usual case writes only the fields that changed."""

from flowloom.switch.codegen.expressions import bytes_of
from flowloom.switch.codegen.primitives import Statements, header_length
from flowloom.switch.program import Field, Header, UnsupportedError

HEADROOM = 512  # as in c/packet.h

# The headers are to start `first` bytes later. A quick build moves the rest of the packet instead.
_MAKE_WAY = """PLAIN(packet->data = out += first;)
QUICK(GIVE_UP_IF(length - first > packet->room || (is_early && first)); moved = 1;)
PLAIN(if (moved) original = memcpy(alloca(parsed + 1), data, parsed);)
QUICK(GIVE_UP_IF(parsed > sizeof aside); original = set_aside(aside, data, parsed);)
QUICK(if (length > parsed) memmove(data + parsed - first, data + parsed, length - parsed);)"""


def _store(field: Field) -> str:
    name, place = field.variable, f"out + {field.offset // 8}"
    if field.varbit:
        return f"memcpy({place}, {name}, {name}_length);"
    function = "store_bits" if field.offset % 8 + field.width <= 64 else "store_wide_bits"
    stored = f"{function}({place}, {field.offset % 8}, {field.width}, READ({name}));"
    return f"{stored} TRACKING(used |= {bytes_of(field, 'out - data')});" if field.width else ""


def _runs(header: Header) -> list[list[Field]]:
    """Fields that share a byte go together, as long as they fit a word."""
    runs: list[list[Field]] = []
    for field in header.fields:
        if field.offset % 8 and field.offset + field.width - runs[-1][0].offset // 8 * 8 <= 64:
            runs[-1].append(field)
        else:
            runs.append([field])
    return runs


def _store_together(run: list[Field]) -> str:
    """One by one, each would wait to read the byte that the last has written."""
    start, end = run[0].offset, run[-1].offset + run[-1].width
    if len(run) == 1:
        return _store(run[0])
    parts = (f"{one.variable} << {end - one.offset - one.width}" for one in run if one.width)
    return f"store_bits(out + {start // 8}, {start % 8}, {end - start}, {' | '.join(parts)});"


def _most_bytes(headers: list[Header]) -> int:
    return sum(field.width for header in headers for field in header.fields) // 8


def write_deparser(statements: Statements) -> str:
    program = statements.program
    (deparser,) = program.json["deparsers"]
    if deparser.get("primitives"):
        raise UnsupportedError("statements in the deparser")
    emitted = [program.headers[name] for name in deparser["order"]]
    grown = [h for n, h in enumerate(emitted) if h in statements.rebuilt or h in emitted[:n]]
    if _most_bytes(grown) > HEADROOM:
        raise UnsupportedError(f"adding over {HEADROOM} bytes of headers")

    lines = ["int first = parsed, moved = 0;"]
    for header in reversed(emitted):
        moved = "" if header in statements.rebuilt else f"moved |= first != start{header.index};"
        lines.append(
            f"if ({header.valid.variable}) {{ first -= {header_length(header)}; {moved} }}"
        )
    lines.append(f"if (first || moved || {int(bool(statements.rebuilt))}) {{ UNREPEATABLE; }}")
    lines.append("u8 *original = 0, *out = data; QUICK(u8 aside[MOST_SET_ASIDE];)")
    lines.append(statements.either("unlikely(first || moved)", _MAKE_WAY))
    for header in emitted:
        size = header_length(header)
        if header in statements.rebuilt:
            writes = list(map(_store_together, _runs(header)))
        else:
            writes = [f"if (moved) memcpy(out, original + start{header.index}, {size});"]
            writes += [_store(field) for field in header.fields if field in statements.written]
        lines.append(f"if ({header.valid.variable}) {{ {' '.join(writes)} out += {size}; }}")
    lines.append("packet->length -= first; packet->wire_length -= first;")
    return "\n".join(lines)
